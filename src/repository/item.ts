import type { Version } from './version.js';

/**
 * How an offered item relates to the cluster's, as far as history can prove it.
 *
 * - `successor`: new, or made on top of the cluster's current version.
 * - `concurrent`: each side changed it without having seen the other's change.
 * - `stale`: an untouched copy of something that the cluster has since removed.
 * - `unproven`: from a node with no records, in a deployment that the cluster does not know.
 * - `foreign`: from a node with no records, in a deployment that the cluster has or has removed.
 */
export type Order = 'successor' | 'concurrent' | 'stale' | 'unproven' | 'foreign';

/** A file, directory or symlink, or the tombstone of a removed one. */
export interface RepositoryItemMetadata {
  readonly relativePath: string;
  readonly directory: boolean;
  readonly removed: boolean;
  /** When the change happened, in milliseconds of cluster time. Not the file's mtime. */
  readonly timestamp: number;
  /** `NODE@SITE` if it was made at another site. */
  readonly originatingNode: string;
  /** A file's SHA-256, in hex. */
  readonly hash?: string;
  readonly size?: number;
  readonly mode?: number;
  /** A file's modification time in milliseconds, to the microsecond. */
  readonly mtime?: number;
  readonly linkTarget?: string;
  readonly version?: Version;
  /** When a removal was noticed. A tombstone ages from here, since an offline removal is dated earlier. */
  readonly recordedAt?: number;
  /** Set on the other side's item in a policy call. */
  readonly order?: Order;
  /** Set with `order: 'concurrent'`: the merge policy picked this side. */
  readonly winsConflict?: boolean;
}

export type Item = RepositoryItemMetadata;
export type FileItem = Item & { readonly hash: string; readonly size: number };
type MaybeItem = Item | null | undefined;

export const pathOfItem = (item: Item): string => item.relativePath;

export function isLive(item: MaybeItem): item is Item & { removed: false } {
  return !!item && !item.removed;
}

export function isDirectory(item: MaybeItem): boolean {
  return isLive(item) && item.directory;
}

export function isFile(item: MaybeItem): item is FileItem {
  return isLive(item) && item.hash !== undefined;
}

export function typeOf({ directory, linkTarget }: Item): 'file' | 'directory' | 'symlink' {
  if (directory) return 'directory';
  return linkTarget === undefined ? 'file' : 'symlink';
}

/** Equal but for the mtime. A tombstone equals no record. */
export function sameContent(a: MaybeItem, b: MaybeItem): boolean {
  if (!isLive(a) || !isLive(b)) return isLive(a) === isLive(b);
  return (
    a.directory === b.directory && a.hash === b.hash && a.linkTarget === b.linkTarget && a.mode === b.mode
  );
}

/** Both are there, and differ at most in mode and mtime. */
export function sameBytes(a: MaybeItem, b: MaybeItem): boolean {
  return isLive(a) && isLive(b) && sameContent(a, { ...b, mode: a.mode });
}

export function sameOnDisk(a: MaybeItem, b: MaybeItem): boolean {
  return sameContent(a, b) && (!isFile(a) || a.mtime === b?.mtime);
}

export function tombstoneOf(
  item: Item,
  originatingNode: string,
  timestamp: number,
  recordedAt = timestamp,
): Item {
  const { relativePath, directory } = item;
  return { relativePath, directory, removed: true, timestamp, originatingNode, recordedAt };
}
