import { linkSync, renameSync } from 'node:fs';
import { renameWith } from './native.js';
import type { Tree } from './tree.js';

/** Where the portable way puts what it displaces. */
export const asideOf = (slot: string): string => `${slot}.old`;

/** With `two-renames`, the path was missing in between. */
export type Way = 'exchange' | 'rename' | 'two-renames';

/**
 * Puts what is staged at `slot` in the place of `path`, or with nothing staged takes `path` away.
 * Whatever was there ends up in staging; nothing is ever unlinked here.
 */
export function renameIntoPlace(live: Tree, path: string, staging: Tree, slot: string): Way {
  const old = live.stat(path);
  const staged = staging.stat(slot);
  const [to, from, aside] = [live.entry(path), staging.entry(slot), staging.entry(asideOf(slot))];
  if (!staged) {
    if (old) renameSync(to, aside);
    return 'rename';
  }
  if (renameWith(from, to, old ? 'exchange' : 'no-replace')) return old ? 'exchange' : 'rename';
  if (!old?.isDirectory() && !staged.isDirectory()) {
    // Races with a writer: at worst, a file that was put there in these microseconds is overwritten.
    try {
      if (old) linkSync(to, aside);
    } catch {
      // Without the link, only a write through an already open descriptor goes unnoticed.
    }
    renameSync(from, to);
    return 'rename';
  }
  // Between the two renames the path is missing, but never mixed.
  if (old) renameSync(to, aside);
  try {
    renameSync(from, to);
  } catch (error) {
    if (old) renameSync(aside, to);
    throw error;
  }
  return old ? 'two-renames' : 'rename';
}
