import { chmodSync, closeSync, fsyncSync, renameSync, statSync } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import { Cell, type Database } from '../index/database.js';
import { PagedList } from '../index/paged-list.js';
import { fromPlacedRow, place, toPlacedRow, type Placed, type PlacedRow } from '../index/placement.js';
import { parentOf } from '../path.js';
import { asideOf } from './rename-into-place.js';
import { isInVolume } from './staging.js';
import type { Scene } from './workbench.js';
import { modeOf, type Tree } from './tree.js';

/** A mode that a directory must have when the switch is over, provided that it is still that inode. */
export interface FinalMode {
  readonly path: string;
  readonly inode: number;
  readonly mode: number;
}

export interface IntendedSwap {
  readonly path: string;
  readonly slot: string;
  /** Of what is staged; null for a removal. */
  readonly inode: number | null;
  /** It removes a directory entry by entry, and so may have been made in part. */
  readonly piecemeal?: true;
  readonly placed: ReadonlyMap<string, Placed | null>;
}

interface Stored {
  /** Tells whether an empty slot was renamed away, or lost with the staging directory. */
  readonly staging: string;
  readonly swaps: readonly Omit<IntendedSwap, 'placed'>[];
  readonly modes: readonly FinalMode[];
  /** Directories whose new mode is one of `modes`. */
  readonly remoded: readonly PlacedRow[];
}

function lacksMode(live: Tree, { path, inode, mode }: FinalMode): boolean {
  const stats = live.stat(path);
  return stats?.ino === inode && modeOf(stats) !== mode;
}

export function setModes(live: Tree, modes: readonly FinalMode[]): void {
  for (const final of modes) if (lacksMode(live, final)) chmodSync(live.directory(final.path), final.mode);
}

/** Records the new modes that took hold. Were one recorded that did not, the old would pass for an edit. */
export function placeRemoded({ live, placement }: Scene, remoded: readonly Placed[]): void {
  for (const placed of remoded) {
    const path = placed.item.relativePath;
    const stats = live.stat(path);
    if (stats?.isDirectory() && (placed.item.removed || stats.mode === placed.signature[1]))
      placement.put(path, placed);
  }
}

function identityOf({ root }: Tree): string {
  const { ino, birthtimeMs } = statSync(root);
  return `${ino} ${birthtimeMs}`;
}

function syncParents(live: Tree, paths: readonly string[]): void {
  for (const directory of new Set(paths.map(parentOf))) {
    let fd;
    try {
      if (live.statDirectory(directory)) fsyncSync((fd = live.openDirectory(directory)));
    } catch (error) {
      // Some filesystems cannot sync a directory, and one that may not be read is listed by the scan.
      if (codeOf(error) !== 'EINVAL' && codeOf(error) !== 'EACCES') throw error;
    } finally {
      if (fd !== undefined) closeSync(fd);
    }
  }
}

/**
 * The renames that are about to happen, written down first. After a crash it tells which of them
 * did, so that the agent never takes its own work for a user's edit.
 */
export class Intent {
  readonly #cell: Cell<Stored | null>;
  /** Each swap's changes to the placement, by its index. A bare path is a removal. */
  readonly #rows: PagedList<[swap: number, PlacedRow | string]>;

  constructor(private readonly database: Database) {
    this.#cell = new Cell<Stored | null>(database, 'intent', null);
    this.#rows = new PagedList(database, 'intent');
  }

  get open(): boolean {
    return this.#cell.value !== null;
  }

  /** Like `close`, only inside a transaction. */
  declare(
    staging: Tree,
    swaps: readonly IntendedSwap[],
    modes: readonly FinalMode[],
    remoded: readonly Placed[],
  ): void {
    function* rows(): Generator<[number, PlacedRow | string]> {
      for (const [index, { placed }] of swaps.entries())
        for (const [path, entry] of placed) yield [index, entry ? toPlacedRow(entry) : path];
    }
    this.#rows.replace(rows());
    this.#cell.set({
      staging: identityOf(staging),
      swaps: swaps.map(({ path, slot, inode, piecemeal }) => ({ path, slot, inode, piecemeal })),
      modes,
      remoded: remoded.map(toPlacedRow),
    });
  }

  close(): void {
    this.#rows.replace([]);
    this.#cell.set(null);
  }

  /**
   * Finishes a half-made rename, and records those that were made. The rest is staged anew. With
   * `leave`, no file is changed: that is told of each path that would have been.
   */
  recover(workbench: Scene, leave?: (path: string) => void): void {
    const { live, staging, placement } = workbench;
    const intent = this.#cell.value;
    if (!intent) return;
    const made = intent.swaps.map(({ path, slot, inode, piecemeal }) => {
      const aside = staging.stat(asideOf(slot)) !== null;
      if (piecemeal) return aside && (inode !== null && live.stat(path)?.ino === inode ? true : 'in part');
      if (inode === null) return aside;
      const staged = staging.stat(slot);
      if (staged?.ino !== inode)
        return (
          (!isInVolume(slot) && intent.staging === identityOf(staging)) || live.stat(path)?.ino === inode
        );
      if (!aside || live.stat(path)) return false;
      if (leave) leave(path);
      else renameSync(staging.entry(slot), live.entry(path));
      return true;
    });
    for (const mode of intent.modes) {
      try {
        if (!leave) setModes(live, [mode]);
        else if (lacksMode(live, mode)) leave(mode.path);
      } catch {
        // The next apply tries it again, and lists the problem for that deployment alone.
      }
    }
    // The sync after the renames may be what failed, or was never reached.
    if (!leave)
      syncParents(
        live,
        intent.swaps.flatMap(({ path }, index) => (made[index] ? path : [])),
      );
    this.database.transaction(() => {
      for (const [swap, row] of [...this.#rows.rows()]) {
        if (!made[swap]) continue;
        const path = typeof row === 'string' ? row : row[0][1];
        if (made[swap] === true) place(placement, path, typeof row === 'string' ? null : fromPlacedRow(row));
        else if (!live.stat(path)) place(placement, path, null);
      }
      placeRemoded(workbench, intent.remoded.map(fromPlacedRow));
      this.close();
    });
  }
}
