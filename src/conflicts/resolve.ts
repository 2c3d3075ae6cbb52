import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import { quoted, refusal } from '../deploy/entries.js';
import type { Order } from '../deploy/orders.js';
import { DeploysyncError } from '../base/errors.js';
import type { Conflict, ConflictLog } from '../repository/index/conflict-log.js';
import type { Item } from '../repository/item.js';
import { deploymentOf, isAtOrBelow } from '../repository/path.js';
import type { OpenConflicts } from './open-conflicts.js';

export interface ResolveParts {
  readonly conflicts: ConflictLog;
  readonly openConflicts: OpenConflicts;
  readonly time: ClusterTime;
}

const trimmed = (path: string) => path.replace(/\/+$/, '');

/**
 * Those at a path, or on all that it stands or falls with, newest first. Keeping what is live also
 * answers those that are settled and unacknowledged.
 */
export function openAt({ conflicts }: ResolveParts, given: string, keepLive: boolean): Conflict[] {
  const path = trimmed(given);
  const among = [...new Set([...conflicts.open, ...(keepLive ? conflicts.unacknowledged : [])])];
  const { root } = among.find((each) => [each.path, each.root, each.lost?.path].includes(path)) ?? {};
  if (root === undefined)
    throw refusal('not-found', `no conflict on ${quoted(path)} is open; "deploysync conflicts" lists them`);
  return among.filter((conflict) => conflict.root === root);
}

/** Ends the problem of the conflicts that took files off the servers: all, or those at or below a path. */
export function acknowledge({ conflicts, time }: ResolveParts, given?: string): Conflict[] {
  const path = given === undefined ? undefined : trimmed(given);
  const named = conflicts.unacknowledged.filter(
    (each) => path === undefined || [each.path, each.lost?.path ?? ''].some((at) => isAtOrBelow(at, path)),
  );
  if (path !== undefined && named.length === 0)
    throw refusal(
      'not-found',
      `no conflict on ${quoted(path)} awaits an acknowledgement; "deploysync conflicts --unacknowledged" lists those that do`,
    );
  const closed = named.map((conflict) => ({ ...conflict, closedAt: time.now() }));
  conflicts.update(closed);
  return closed;
}

/** The order that makes `node`'s latest version among the conflicts live, with its items. */
export async function orderToUse(
  { openConflicts }: ResolveParts,
  open: readonly Conflict[],
  node: string,
): Promise<{ order: Omit<Order, 'id' | 'checked'>; items: readonly Item[] }> {
  const conflict = open.find(({ versions }) => versions.some((version) => version.node === node));
  if (!conflict) {
    const nodes = new Set(open.flatMap(({ versions }) => versions.map((version) => version.node)));
    throw refusal(
      'not-found',
      `${quoted(node)} has no version in that conflict; use ${[...nodes].join(' or ')}`,
    );
  }
  const { id, root, versions } = conflict;
  // If one node made both, the one that stayed live needs no ruling.
  const items = (await openConflicts.sidesOf(id))?.[
    versions.findLastIndex((version) => version.node === node)
  ];
  if (!items)
    throw new DeploysyncError('not-here', `no node within reach holds the versions of ${quoted(root)}`);
  return { order: { cause: 'resolve', deployments: [deploymentOf(root)], root }, items };
}

export function close({ conflicts, time }: ResolveParts, open: readonly Conflict[], node?: string): void {
  conflicts.update(
    open.map((conflict) => ({
      ...conflict,
      state: conflict.state === 'open' ? 'resolved' : conflict.state,
      closedAt: time.now(),
      versions: conflict.versions.map((version) => ({
        ...version,
        won: node === undefined ? version.won : version.node === node,
      })),
    })),
  );
}
