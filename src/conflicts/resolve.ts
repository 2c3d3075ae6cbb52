import { quoted, refusal } from '../deploy/entries.js';
import type { Order } from '../deploy/orders.js';
import { DeploysyncError } from '../base/errors.js';
import type { Conflict, ConflictLog } from '../repository/index/conflict-log.js';
import type { Item } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import type { OpenConflicts } from './open-conflicts.js';

export interface ResolveParts {
  readonly conflicts: ConflictLog;
  readonly openConflicts: OpenConflicts;
}

/** Those at a path, or on all that it stands or falls with, newest first. */
export function openAt({ conflicts }: ResolveParts, given: string): Conflict[] {
  const path = given.replace(/\/+$/, '');
  const { root } = conflicts.open.find((conflict) => [conflict.path, conflict.root].includes(path)) ?? {};
  if (root === undefined)
    throw refusal('not-found', `no conflict on ${quoted(path)} is open; "deploysync conflicts" lists them`);
  return conflicts.open.filter((conflict) => conflict.root === root);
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

export function close({ conflicts }: ResolveParts, open: readonly Conflict[], node?: string): void {
  for (const conflict of open) {
    const versions = conflict.versions.map((version) => ({
      ...version,
      won: node === undefined ? version.won : version.node === node,
    }));
    conflicts.shared.set(conflict.id, { ...conflict, state: 'resolved', versions });
  }
}
