import type { RepositoryItemMetadata as Item } from '../repository/item.js';

/** Picks among concurrent versions: the one to use, or `null` to remove the item. */
export interface MergePolicy {
  merge(path: string, preferred: Item, others: readonly Item[]): Item | null | Promise<Item | null>;
}

/** Takes the later change. A tie keeps the preferred one, which is the cluster's. */
export const newest = {
  merge: (_path: string, preferred: Item, others: readonly Item[]): Item =>
    others.reduce((best, other) => (other.timestamp > best.timestamp ? other : best), preferred),
} satisfies MergePolicy;
