import { chmodSync, renameSync } from 'node:fs';
import { Cell, type Database } from '../index/database.js';
import { fromPlacedRow, place, toPlacedRow, type Placed, type PlacedRow } from '../index/placement.js';
import { asideOf } from './rename-into-place.js';
import type { Site } from './swap.js';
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
  readonly placed: ReadonlyMap<string, Placed | null>;
}

interface Stored {
  readonly swaps: (Omit<IntendedSwap, 'placed'> & { rows: (PlacedRow | string)[] })[];
  readonly modes: readonly FinalMode[];
  /** Directories whose new mode is one of `modes`. */
  readonly remoded: readonly PlacedRow[];
}

export function setModes(live: Tree, modes: readonly FinalMode[]): void {
  for (const { path, inode, mode } of modes) {
    const stats = live.stat(path);
    if (stats?.ino === inode && modeOf(stats) !== mode) chmodSync(live.directory(path), mode);
  }
}

/**
 * The renames that are about to happen, written down first. After a crash it tells which of them
 * did, so that the agent never takes its own work for a user's edit.
 */
export class Intent {
  readonly #cell: Cell<Stored | null>;

  constructor(private readonly database: Database) {
    this.#cell = new Cell<Stored | null>(database, 'intent', null);
  }

  get open(): boolean {
    return this.#cell.value !== null;
  }

  declare(swaps: readonly IntendedSwap[], modes: readonly FinalMode[], remoded: readonly Placed[]): void {
    this.#cell.set({
      swaps: swaps.map(({ path, slot, inode, placed }) => ({
        path,
        slot,
        inode,
        rows: Array.from(placed, ([at, entry]) => (entry ? toPlacedRow(entry) : at)),
      })),
      modes,
      remoded: remoded.map(toPlacedRow),
    });
  }

  close(): void {
    this.#cell.set(null);
  }

  /** Finishes a half-made rename, and records those that were made. The rest is staged anew. */
  recover({ live, staging, placement }: Site): void {
    const intent = this.#cell.value;
    if (!intent) return;
    const made = intent.swaps.filter(({ path, slot, inode }) => {
      const aside = staging.stat(asideOf(slot)) !== null;
      if (inode === null) return aside;
      const staged = staging.stat(slot);
      // If staging was lost with the state, only the live inode can tell.
      if (staged?.ino !== inode) return staged !== null || aside || live.stat(path)?.ino === inode;
      if (!aside || live.stat(path)) return false;
      renameSync(staging.entry(slot), live.entry(path));
      return true;
    });
    setModes(live, intent.modes);
    this.database.transaction(() => {
      for (const row of [...made.flatMap((swap) => swap.rows), ...intent.remoded]) {
        if (typeof row === 'string') place(placement, row, null);
        else place(placement, row[0][1], fromPlacedRow(row));
      }
      this.close();
    });
  }
}
