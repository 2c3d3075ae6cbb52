import { z } from 'zod';
import { abridgePath } from '../base/abridge.js';
import { causeOf } from '../base/errors.js';
import { procedure, shape } from '../cluster/protocol.js';
import type { Everyone } from './everyone.js';
import type { InspectParts } from './parts.js';

const UNSCANNED = procedure('unscanned', shape(z.null()), shape(z.string().nullable()));

export const unscanned = z.object({
  differing: z
    .array(z.object({ node: z.string(), path: z.string() }))
    .describe('For each node that has local changes, one of them'),
  unanswered: z.array(z.object({ node: z.string(), reason: z.string() })),
});
export type Unscanned = z.infer<typeof unscanned>;

/** A write through a memory map, or through a hard link from outside, raises no watch event. */
export function serveUnscanned({ workspace, releases, signal }: InspectParts, everyone: Everyone): void {
  /** Those who ask before it has begun share one survey. */
  let next: Promise<string | null> | undefined;
  everyone.serve(UNSCANNED, async () => {
    if (releases.inMaintenance) return { body: null };
    const path = await (next ??= workspace.inTurn(() => {
      next = undefined;
      return workspace.findUnscanned();
    }, signal));
    return { body: path && abridgePath(path) };
  });
}

/** Has every node compare its directory with what it last recorded of it, and ship what differs. It reads no file. */
export async function findUnscanned(everyone: Everyone): Promise<Unscanned> {
  const found: Unscanned = { differing: [], unanswered: [] };
  await Promise.all(
    everyone.reachable().map(({ name: node, connection }) =>
      connection.request(UNSCANNED, { body: null }).then(
        ({ body: path }) => path !== null && found.differing.push({ node, path }),
        (error: unknown) => found.unanswered.push({ node, reason: causeOf(error) }),
      ),
    ),
  );
  return found;
}
