import { z } from 'zod';
import { nothing, procedure, shape } from '../../cluster/protocol.js';
import * as is from '../../cluster/schemas.js';
import type { Difference } from '../../repository/difference.js';
import { fromRowOrNull, toRowOrNull } from '../../repository/item-row.js';
import { LIMITS } from '../../base/limits.js';

/** Whichever member a dry run visits passes these on to the master. None of them changes anything. */
export function forDryRun<Given extends { name: string }>(given: Given): Given {
  return { ...given, name: `dry-run-${given.name}` };
}

const standing = z.object({
  master: is.identity,
  head: is.revision.nullable(),
  /** In cluster time. */
  now: is.time,
  foundedAgoMs: z.number(),
  /** Earlier releases tell none. */
  lineage: is.lineage.optional(),
  immutableSince: is.time.nullable(),
  /** Changes would have to wait. */
  holding: z.boolean(),
  running: z.array(is.identity),
});
export type Standing = z.infer<typeof standing>;
export const STANDING = procedure('standing', nothing, shape(standing));

const maybeItem = is.itemRow.nullable();
/** Both sides travel, since the cluster's side may be that of a merge that has not happened. */
const differenceRow = z.tuple([
  is.path,
  maybeItem,
  maybeItem,
  maybeItem,
  z.object({ oursNew: z.boolean(), theirsNew: z.boolean() }).catchall(z.boolean()),
]);
type DifferenceRow = z.infer<typeof differenceRow>;

export function toDifferenceRow({ path, ours, theirs, previous, ...flags }: Difference): DifferenceRow {
  return [path, toRowOrNull(ours), toRowOrNull(theirs), toRowOrNull(previous ?? null), flags];
}

export function fromDifferenceRow([path, ours, theirs, previous, flags]: DifferenceRow): Difference {
  return {
    ...flags,
    path,
    ours: fromRowOrNull(ours),
    theirs: fromRowOrNull(theirs),
    previous: fromRowOrNull(previous),
  };
}

const outcomeRow = z.discriminatedUnion('is', [
  z.object({ is: z.literal('change'), row: is.changeRow }),
  z.object({ is: z.literal('rejected'), path: is.path, reason: z.string() }),
  z.object({ is: z.literal('decision'), decision: is.decision.omit({ id: true, time: true }) }),
  z.object({
    is: z.literal('losers'),
    deployment: is.path,
    versions: z.array(z.string()),
    reason: z.string(),
  }),
]);
export type OutcomeRow = z.infer<typeof outcomeRow>;

export const PREVIEW = procedure(
  'preview',
  shape(
    z.object({
      node: is.nodeName,
      version: is.version,
      occasion: z.enum(['join', 'live', 'merge']),
      withoutRecords: z.boolean(),
    }),
    differenceRow,
  ),
  shape(z.object({ policyErrors: is.count }), outcomeRow),
  LIMITS.transferRequestMs,
);
