import { lutimesSync } from 'node:fs';
import { repeatsMtime, stampAfter } from '../distinct-mtime.js';
import { isFile } from '../item.js';
import type { Edit } from '../workspace.js';
import { fileTime } from './file-times.js';
import type { Tree } from './tree.js';

/** An mtime that lies further before the ctime was set on purpose. */
const SET_MS = 2_000;

/**
 * Gives a new mtime to each file that was copied in with that of an earlier version, since this node's server would not
 * notice it either. Returns whether there was any; then the edits are out of date.
 */
export function restamp(edits: readonly Edit[], tree: Tree): boolean {
  let any = false;
  for (const { path, before, after } of edits) {
    if (!isFile(before) || !isFile(after?.item)) continue;
    const [, , mtimeMs, ctimeMs] = after.signature;
    const lastMs = before.mtime ?? 0;
    const isSame = before.hash === after.item.hash;
    if (ctimeMs - mtimeMs < SET_MS || !repeatsMtime(mtimeMs, before)) continue;
    if (isSame && Math.abs(mtimeMs - lastMs) < SET_MS) continue;
    try {
      const stats = tree.stat(path);
      if (stats?.ctimeMs !== ctimeMs) continue;
      // The same build again keeps the stamp that it was given.
      lutimesSync(
        tree.entry(path),
        fileTime(stats.atimeMs),
        fileTime(isSame ? lastMs : stampAfter(lastMs, Date.now())),
      );
      any ||= tree.stat(path)?.mtimeMs !== mtimeMs;
    } catch {
      // Only its owner may. It ships with the mtime that it has.
    }
  }
  return any;
}
