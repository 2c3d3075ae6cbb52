import { chownSync, mkdirSync, renameSync, rmdirSync, statfsSync } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import type { Address } from './libc.js';
import type { Tree } from './tree.js';

// An overlay filesystem shows the layers of a container's image as one. What lies in a lower layer is
// copied to the top one at its first change, and a directory there cannot be renamed without `redirect_dir`.

const [OVERLAYFS, FUSE] = [0x794c7630, 0x65735546];

/** FUSE may be fuse-overlayfs, which rootless containers use. */
export const mayHaveLayers = (address: Address): boolean =>
  [OVERLAYFS, FUSE].includes(statfsSync(address).type);

/** Has a directory copied up now, since that gives it a new birth time. Returns whether it is on an overlay. */
export function copyUp(directory: string): boolean {
  try {
    if (statfsSync(directory).type !== OVERLAYFS) return false;
    chownSync(directory, -1, -1);
    return true;
  } catch {
    // It is read-only, and so stays as it is.
    return false;
  }
}

/**
 * Whether the layers keep the directory at `path` from being renamed. It is asked to go over one that is
 * not empty, made at `probe` for the purpose: that always fails, and the layers object first.
 */
export function isHeldByLayers(live: Tree, path: string, scratch: Tree, probe: string): boolean {
  const made: string[] = [];
  try {
    for (const directory of [probe, `${probe}/full`]) {
      mkdirSync(scratch.entry(directory), 0o700);
      made.unshift(directory);
    }
    renameSync(live.entry(path), scratch.entry(probe));
    return false;
  } catch (error) {
    if (made.length < 2) throw error;
    return codeOf(error) === 'EXDEV';
  } finally {
    for (const directory of made) rmdirSync(scratch.entry(directory));
  }
}
