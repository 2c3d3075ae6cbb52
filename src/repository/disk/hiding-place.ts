import { chmodSync, mkdirSync, renameSync, rmdirSync } from 'node:fs';
import { DeploysyncError } from '../../base/errors.js';
import { childOf, isAtOrBelow, nameOf, parentOf, RESERVED_NAME } from '../path.js';
import type { Tree } from './tree.js';
import { ACCESS_ACL, getAttribute, setAttribute } from './xattrs.js';

// The directories that hold staging where it must lie inside the content directory.

/**
 * Anyone may list it, and only the agent may reach what is in it. At its start WildFly lists every
 * directory that it can reach, and deploys nothing if one refuses.
 */
const MODE = 0o744;

/** All that is in staging may be deleted, and a directory that is not ours by its name may hold a user's files. */
export const hidingPlaceIn = (hiddenName: string): string =>
  isAtOrBelow(hiddenName, RESERVED_NAME) ? hiddenName : childOf(hiddenName, RESERVED_NAME);

function openToListing(content: Tree, path: string, mode: number): void {
  try {
    // One that it has inherited may deny the listing.
    if (getAttribute(content.entry(path), ACCESS_ACL)) setAttribute(content.entry(path), ACCESS_ACL, null);
    chmodSync(content.directory(path), (mode & 0o2000) | MODE);
  } catch {
    // It is another user's, or the filesystem has no modes. Staging works all the same.
  }
}

/** Makes the directory and the one above it, or mends their modes. */
export function prepareHidingPlace(content: Tree, place: string, above = parentOf(place)): void {
  for (const path of above === '' ? [place] : [above, place]) {
    if (!content.stat(path)) mkdirSync(content.entry(path), 0o700);
    const stats = content.stat(path);
    if (!stats?.isDirectory())
      throw new DeploysyncError(
        'cannot-apply',
        `${content.root}/${path} is needed for staging, but is ${stats?.isSymbolicLink() ? 'a symlink' : 'no directory'}; remove it`,
      );
    const isOurs = () =>
      path === place || path === RESERVED_NAME || content.list(path).every((name) => name === nameOf(place));
    if ((stats.mode & 0o777) !== MODE && isOurs()) openToListing(content, path, stats.mode);
  }
}

/** Moves staging, with all that is under way in it, from where an earlier release had it. */
export function leaveHidingPlace(content: Tree, former: string, place: string): void {
  if (!content.stat(former)?.isDirectory()) return;
  prepareHidingPlace(content, former);
  if (content.stat(place)) return;
  if (parentOf(place) !== '') prepareHidingPlace(content, parentOf(place));
  renameSync(`${content.root}/${former}`, content.entry(place));
  if (content.list(parentOf(former)).length === 0) rmdirSync(content.entry(parentOf(former)));
}
