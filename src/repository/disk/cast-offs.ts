import { chmodSync, rmdirSync, unlinkSync, type Stats } from 'node:fs';
import { DeploysyncError, isAbsence } from '../../base/errors.js';
import type { Item } from '../item.js';
import { childOf, nameOf } from '../path.js';
import type { Kept } from '../store/kept.js';
import type { CastOff } from './layout.js';
import { readItem } from './read-item.js';
import { observe } from './survey.js';
import { isSpecial } from './tree.js';
import type { Workbench } from './workbench.js';

const REASON =
  'it was written into a directory that the app server had unpacked, and the archive has been removed';

/** Removes a directory that the app server has left behind. What cannot be had again is kept first. */
export async function removeCastOff(
  { path: root, isReproducible }: CastOff,
  { live, store, pace }: Workbench,
  kept: Kept,
): Promise<void> {
  const top = live.stat(root);
  if (!top) return;
  // Parents first. The list grows as it is read.
  const entries: [string, Stats][] = [[root, top]];
  const own: Item[] = [];
  for (const [path, stats] of entries) {
    if (stats.dev !== top.dev && stats.isDirectory())
      throw new DeploysyncError('EBUSY', `${path} is a mount point`);
    if (stats.isDirectory()) {
      if ((stats.mode & 0o700) !== 0o700) chmodSync(live.directory(path), 0o700);
      for (const child of live.list(path).map((name) => childOf(path, name))) {
        const found = live.stat(child);
        if (found) entries.push([child, found]);
      }
    } else if (!isSpecial(stats) && !isReproducible(stats)) {
      const finding = { path, placed: undefined, observed: observe(stats), changedAt: stats.ctimeMs };
      const { item } = await readItem(live, finding, finding.observed, (fd, size) =>
        store.addFile(fd, size, pace),
      );
      own.push({ ...item, relativePath: nameOf(root) + path.slice(root.length) });
    }
    if (pace.due) await pace.rest();
  }
  live.release();
  await kept.keep(own, () => REASON);
  for (const [path, stats] of entries.reverse()) {
    try {
      if (stats.isDirectory()) rmdirSync(live.entry(path));
      // One that has been written to since stays, and is kept at the next try.
      else if (live.stat(path)?.mtimeMs === stats.mtimeMs) unlinkSync(live.entry(path));
    } catch (error) {
      if (!isAbsence(error)) throw error;
    }
    if (pace.due) await pace.rest();
  }
}
