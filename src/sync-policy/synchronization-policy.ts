import type { RepositoryContentMetadata } from '../repository/content-metadata.js';
import type { RepositoryItemMetadata as Item } from '../repository/item.js';

/**
 * Rules on what a joining node or a merging partition brings. The master calls it, and it must
 * answer at once. A `null` argument means that the other side did not know the item.
 */
export interface SynchronizationPolicy {
  acceptJoinAddition(toAdd: Item, joinersPrevious: Item | null): boolean;
  acceptJoinUpdate(update: Item, current: Item): boolean;
  acceptJoinRemoval(current: Item, joinersItem: Item | null): boolean;
  acceptJoinReincarnation(reincarnation: Item, current: Item): boolean;
  acceptMergeAddition(toAdd: Item): boolean;
  acceptMergeUpdate(update: Item, current: Item): boolean;
  acceptMergeRemoval(current: Item, mergersView: Item | null): boolean;
  acceptMergeReincarnation(reincarnation: Item, current: Item): boolean;
  /** Deletes from `content` the tombstones that need not be remembered; true if there were any. */
  purgeRemovedItems(content: RepositoryContentMetadata): boolean;
}

export const POLICY_CALLS = [
  'acceptJoinAddition',
  'acceptJoinUpdate',
  'acceptJoinRemoval',
  'acceptJoinReincarnation',
  'acceptMergeAddition',
  'acceptMergeUpdate',
  'acceptMergeRemoval',
  'acceptMergeReincarnation',
  'purgeRemovedItems',
] as const satisfies readonly (keyof SynchronizationPolicy)[];
