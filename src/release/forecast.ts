import { z } from 'zod';
import type { Draft } from '../master/commit-gate.js';
import type { RecordChanges } from '../repository/index/revision.js';
import { budgetOf, inTurnOrder } from './batches.js';
import { byName } from './evidence.js';
import type { Releases } from './releases.js';

export const forecast = z.object({
  batches: z.array(z.array(z.string())).describe('The nodes that would take it, in order'),
  canary: z.int().nullable().describe('It would wait for `promote` after this many nodes have passed'),
  unchecked: z.array(z.string()).describe('Those of them that have no check for it'),
  leftOut: z.array(z.object({ node: z.string(), reason: z.string() })).describe('They would take it later'),
});

/** How changes would go through the nodes, were the cluster to stay as it is. It throws what would refuse them. */
export function forecastFor(
  { gate, log, settings }: Releases,
  draft: Pick<Draft, 'cause' | 'checked' | 'canary' | 'origin'>,
  changes: RecordChanges,
): z.infer<typeof forecast> {
  const rolls = gate.needsRollout(draft, changes);
  const checkers = rolls ? gate.checkersOf([...changes.keys()], changes) : [];
  const canary = draft.canary ?? null;
  const nodes = gate.participants.map(({ identity: { name }, announcement }) => ({
    name,
    down: announcement.service.down,
  }));
  const names = inTurnOrder(nodes, { origin: draft.origin, checkers, canary }).map(({ name }) => name);
  const size = rolls ? budgetOf(settings.batchSize, names.length) : Infinity;
  const batches: string[][] = [];
  for (let next = 0; changes.size > 0 && next < names.length; next += batches.at(-1)?.length ?? 1)
    batches.push(
      names.slice(next, Math.min(next + size, canary !== null && next < canary ? canary : Infinity)),
    );
  return {
    batches,
    canary,
    unchecked: batches.flat().filter((name) => !checkers.includes(name)),
    leftOut: gate.members
      .filter((name) => !names.includes(name))
      .sort(byName)
      .map((node) => ({
        node,
        reason: log.maintenanceOf(node) ? 'it is in maintenance' : 'it is unreachable',
      })),
  };
}
