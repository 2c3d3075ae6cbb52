import { chmodSync, mkdirSync, renameSync, rmdirSync, type Stats } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import { childOf } from '../path.js';
import { hasWriter } from './busy-paths.js';
import { asideOf } from './rename-into-place.js';
import { Edited, type Swap } from './swap.js';
import { modeOf } from './tree.js';
import type { Workbench } from './workbench.js';

/**
 * Removes a directory that cannot be renamed, entry by entry. Node-local files stay where they are, with
 * the directories above them. All else goes to staging as it would in one piece, but for the files that
 * history has: a move would first copy each out of its layer. At worst, a write to one of those in the
 * microseconds after the last look is lost.
 */
export async function takeApart(swap: Swap, { live, staging, relinks, pace }: Workbench): Promise<void> {
  const asidePath = (path: string) => asideOf(swap.slot) + path.slice(swap.path.length);

  const removeFile = (path: string, stats: Stats) => {
    if (swap.carried.has(path)) return;
    const isKnown = swap.replaced.get(stats.ino) === stats.mtimeMs;
    if (isKnown && (!stats.isFile() || hasWriter(live, path) === false))
      return relinks.unlink(live, path, stats);
    renameSync(live.entry(path), staging.entry(asidePath(path)));
    swap.displacedAs(stats, staging.stat(asidePath(path)));
  };

  const removeDirectory = async (path: string, stats: Stats) => {
    // Unwinds the stack, which a deep tree would overflow.
    await Promise.resolve();
    mkdirSync(staging.entry(asidePath(path)), 0o700);
    const locked = process.getuid?.() !== 0 && (stats.mode & 0o700) !== 0o700;
    if (locked) chmodSync(live.directory(path), modeOf(stats) | 0o700);
    try {
      for (const child of live.list(path).map((name) => childOf(path, name))) {
        const childStats = live.stat(child);
        if (childStats?.isDirectory()) await removeDirectory(child, childStats);
        else if (childStats) removeFile(child, childStats);
        if (pace.due) await pace.rest();
      }
      if (!staging.statDirectory(swap.staged(path))) rmdirSync(live.entry(path));
    } catch (error) {
      throw codeOf(error) === 'ENOTEMPTY' ? new Edited(path) : error;
    } finally {
      if (locked && live.statDirectory(path)) chmodSync(live.directory(path), modeOf(stats));
    }
  };

  if (swap.old) await removeDirectory(swap.path, swap.old);
}
