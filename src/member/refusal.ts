import type { Replica } from '../repository/index/replica.js';

/** Why a node's edits are reverted, or null if it offers them. Any node may found the cluster. */
export function refusalOf(
  replica: Replica,
  immutable: boolean,
  localChanges: 'publish' | 'revert',
): string | null {
  if (!replica.head) return null;
  if (immutable) return 'the cluster is immutable';
  return localChanges === 'revert' ? 'this node has localChanges: revert' : null;
}
