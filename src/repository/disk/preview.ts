import { linkSync, mkdirSync, symlinkSync } from 'node:fs';
import { isDirectory, isLive, type Item } from '../item.js';
import { childOf, parentOf, RESERVED_NAME } from '../path.js';
import type { Workbench } from './workbench.js';
import { isInVolume } from './staging.js';
import type { Swap } from './swap.js';
import { forSystem, Tree } from './tree.js';

/**
 * Builds the content directory as it will be, under `name` in staging. What changes is there as a
 * file, linked to the staged one; all else is a symlink into the live directory, so the cost follows the change.
 */
export async function buildPreview(
  name: string,
  swaps: readonly Swap[],
  workbench: Workbench,
): Promise<void> {
  const { live, staging, pace } = workbench;
  const preview = new Tree(`${staging.root}/${name}`);
  const targets = new Map<string, Item | null>(swaps.flatMap((swap) => [...swap.targets]));
  const directories = new Set(['']);
  const makeDirectory = (path: string) => {
    const missing: string[] = [];
    for (let at = path; !directories.has(at); at = parentOf(at)) missing.push(at);
    for (const directory of missing.reverse()) {
      mkdirSync(preview.entry(directory));
      directories.add(directory);
    }
  };
  const rest = async () => {
    preview.release();
    await pace.rest();
  };
  mkdirSync(preview.root);
  try {
    for (const swap of swaps) {
      if (swap.filled) symlinkSync(forSystem(staging.pathOf(swap.slot)), preview.entry(swap.path));
      for (const [path, item] of swap.filled ? [] : swap.targets) {
        const parent = parentOf(path);
        if (targets.has(parent) && !isDirectory(targets.get(parent))) continue;
        makeDirectory(isDirectory(item) ? path : parent);
        if (isLive(item) && !item.directory) {
          const staged = swap.staged(path);
          // A link cannot cross a mount.
          if (isInVolume(staged)) symlinkSync(forSystem(staging.pathOf(staged)), preview.entry(path));
          else linkSync(staging.entry(staged), preview.entry(path));
        }
        if (pace.due) await rest();
      }
    }
    for (const directory of directories) {
      if (directory !== '' && !live.stat(directory)?.isDirectory()) continue;
      for (const child of live.list(directory)) {
        const path = childOf(directory, child);
        const holdsStaging =
          child === RESERVED_NAME || `${staging.root}/`.startsWith(`${live.root}/${path}/`);
        if (!targets.has(path) && !directories.has(path) && !holdsStaging)
          symlinkSync(forSystem(`${live.root}/${path}`), preview.entry(path));
        if (pace.due) await rest();
      }
    }
  } finally {
    for (const tree of [preview, live, staging]) tree.release();
  }
}
