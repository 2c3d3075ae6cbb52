import { z } from 'zod';
import type { Draft } from '../master/commit-gate.js';
import { forecast, forecastFor } from '../release/forecast.js';
import type { Releases } from '../release/releases.js';
import { deploymentsIn } from '../repository/index/open-rollouts.js';
import type { Replica } from '../repository/index/replica.js';
import { isLive, sameContent } from '../repository/item.js';
import { inTreeOrder } from '../repository/path.js';

const MOST_LISTED = 1000;
/** Paths are long enough to fill a frame otherwise. */
const MOST_LISTED_CHARS = 500_000;

export const dryRun = forecast.extend({
  dryRun: z.literal(true),
  changed: z.boolean().describe('False if the cluster has this content'),
  counts: z.object({ added: z.int(), changed: z.int(), removed: z.int() }),
  changes: z
    .array(z.object({ path: z.string(), change: z.enum(['added', 'changed', 'removed']) }))
    .describe('The first 1,000, in path order'),
  waits: z.string().nullable().describe('Why it would have to wait first. The changes may differ afterwards'),
});
export type DryRun = z.infer<typeof dryRun>;

/** What committing the draft would do. */
export function rehearse(
  { replica, releases }: { replica: Replica; releases: Releases },
  draft: Draft,
): DryRun {
  const { changes } = draft.outcome;
  const counts = { added: 0, changed: 0, removed: 0 };
  const listed: DryRun['changes'] = [];
  let chars = 0;
  for (const [path, after] of inTreeOrder(changes, ([path]) => path)) {
    const before = replica.get(path);
    if (sameContent(before, after)) continue;
    const change = isLive(after) ? (isLive(before) ? 'changed' : 'added') : 'removed';
    counts[change] += 1;
    if (listed.length < MOST_LISTED && (chars += path.length) < MOST_LISTED_CHARS)
      listed.push({ path, change });
  }
  return {
    dryRun: true,
    changed: changes.size > 0,
    counts,
    changes: listed,
    waits:
      draft.cause === 'rollback' ? null : releases.gate.obstacleTo(draft.cause, [...deploymentsIn(changes)]),
    ...forecastFor(releases, draft, changes),
  };
}
