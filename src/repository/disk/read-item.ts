import { closeSync, fstatSync } from 'node:fs';
import { DeploysyncError } from '../../base/errors.js';
import type { Placed } from '../index/placement.js';
import type { Item } from '../item.js';
import { modeToShip } from './local-modes.js';
import type { Finding, Observed } from './survey.js';
import type { Tree } from './tree.js';

/** Hashes an open file, and may store it, check it or refuse it. */
export type Digest = (fd: number, size: number, path: string) => Promise<string>;

/** Reads what a survey saw. Rejects with code `changed` if it is no longer that. */
export async function readItem(
  tree: Tree,
  { path, placed, changedAt }: Finding,
  observed: Observed,
  digest: Digest,
  node = '',
): Promise<Placed> {
  const { type, ino, mode, size, mtimeMs, ctimeMs } = observed;
  const signature = [ino, mode, mtimeMs, ctimeMs] as const;
  const item: Item = {
    relativePath: path,
    directory: type === 'directory',
    removed: false,
    timestamp: Math.round(changedAt),
    originatingNode: node,
  };
  const shipped = (bits: number) => modeToShip(tree.entry(path), bits, placed);
  if (type === 'directory') return { item: { ...item, mode: shipped(mode & 0o7777) }, signature };
  if (type === 'symlink') return { item: { ...item, linkTarget: tree.linkTarget(path) }, signature };

  const fd = tree.openFile(path);
  try {
    const hash = await digest(fd, size, path);
    const after = fstatSync(fd);
    if (after.ino !== ino || after.size !== size || after.ctimeMs !== ctimeMs)
      throw new DeploysyncError('changed', 'it changed while it was read');
    // A filesystem that could not store the mode or time exactly has not thereby edited them.
    const same = placed?.item.hash === hash ? placed : undefined;
    const mtime =
      (same?.signature[2] === mtimeMs ? same.item.mtime : undefined) ?? Math.round(mtimeMs * 1000) / 1000;
    const keptMode = same?.signature[1] === mode ? same.item.mode : undefined;
    return {
      item: Object.assign(item, { hash, size, mtime, mode: keptMode ?? shipped(mode & 0o1777) }),
      signature,
    };
  } finally {
    closeSync(fd);
  }
}
