import type { RepositoryItemMetadata as Item } from '../repository/item.js';

/** A file that a merge policy has made. */
export interface MergedContent {
  readonly content: string | Uint8Array;
  /** By default, that of the preferred version. */
  readonly mode?: number;
}

export interface MergeTools {
  /** The bytes of a version that is a file. */
  read(version: Item): Promise<Buffer>;
}

export type MergeResult = Item | MergedContent | null;

/**
 * Picks among concurrent versions of an item, of which a removed one is a tombstone. It returns the
 * one to use, new content, or `null` to remove the item.
 */
export interface MergePolicy {
  merge(
    path: string,
    preferred: Item,
    others: readonly Item[],
    tools: MergeTools,
  ): MergeResult | Promise<MergeResult>;
}

/** Takes the first that another version does not beat. */
const best = (beats: (other: Item, best: Item) => boolean) => ({
  merge: (_path: string, preferred: Item, others: readonly Item[]): Item =>
    others.reduce((leader, other) => (beats(other, leader) ? other : leader), preferred),
});

export const newest = best((other, leader) => other.timestamp > leader.timestamp);
const preferredAlways = best(() => false);
const contentFirst = best((other, leader) => leader.removed && !other.removed);
const removeAll = { merge: () => null };

/** Within a cluster, the preferred version is the deciding side's. */
export const MERGE_POLICIES = {
  newest,
  'preferred-always': preferredAlways,
  'preferred-non-null': contentFirst,
  'remove-all': removeAll,
  manual: preferredAlways,
} satisfies Record<string, MergePolicy>;

/** Between sites, the preferred version is that of the site with the lower name, at both ends. */
export const SITE_MERGE_POLICIES = {
  'site-name': preferredAlways,
  'prefer-non-null': contentFirst,
  'prefer-null': best((other, leader) => other.removed && !leader.removed),
  'always-remove': removeAll,
} satisfies Record<string, MergePolicy>;
