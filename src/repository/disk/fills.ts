import { forEachPaced, systemClock } from '../../base/clock.js';
import { isDiskFull } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { requireSpace } from '../file-io.js';
import { walk, type Database, type Snapshot, type Table } from '../index/database.js';
import { pagesOf } from '../index/paged-list.js';
import { forgetPlaced, place, type Placed, type Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { isDirectory, isFile, isLive, type FileItem, type Item } from '../item.js';
import { MAX_CHUNK_BYTES } from '../store/chunker.js';
import type { Swap } from './swap.js';
import type { SyncBatch } from './sync-batch.js';
import type { Workbench } from './workbench.js';

export interface FillsParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly obtain: (files: readonly FileItem[]) => Promise<Map<string, Error>>;
}

/**
 * Stages a deployment that the directory lacks altogether straight from the records, and places it as it goes. Only
 * its top directory waits for the rename, and until that is placed no scan looks at what is placed below it.
 */
export class Fills {
  /** The deployments that may have something placed, although their top directory is not. */
  readonly #names: Table<string>;
  #unplaced: [string, Placed | null][] = [];
  #unnamed = new Set<string>();

  constructor(private readonly parts: FillsParts) {
    this.#names = parts.database.table('filling');
  }

  /** `recover` has something to do, once the round is over. */
  get open(): boolean {
    const [first] = this.#names.values();
    return first !== undefined;
  }

  async write(swap: Swap, records: Snapshot<Item>, workbench: Workbench, batch: SyncBatch): Promise<void> {
    const { ignores, staging } = workbench;
    function* items(): Generator<Item> {
      const isContent = (item: Item) => isLive(item) && !ignores(item.relativePath, item.directory);
      const enters = (item: Item) => (isDirectory(item) && isContent(item) ? item.relativePath : null);
      for (const item of walk(records, swap.path, enters)) if (isContent(item)) yield item;
    }
    await this.#requireSpace(items(), staging.filesystemOf(swap.path), workbench);
    const { obtain } = this.parts;
    async function* pages(): AsyncGenerator<Item[]> {
      for (const page of pagesOf(items(), LIMITS.itemsPerPage)) {
        const files = page.filter(isFile);
        staging.release();
        const [lacking] = (await obtain(files)).values();
        if (lacking) throw lacking;
        yield page;
      }
    }
    await swap.fill(pages(), batch, () => this.#take(swap));
  }

  /** One that does not fit must not take the room that others need. It is weighed only if all the content would not fit. */
  async #requireSpace(
    items: Iterable<Item>,
    directory: string,
    { store, staging }: Workbench,
  ): Promise<void> {
    try {
      return requireSpace(directory, this.parts.replica.totals.bytes);
    } catch (error) {
      if (!isDiskFull(error)) throw error;
    }
    const large: FileItem[] = [];
    let smallBytes = 0;
    staging.release();
    await forEachPaced(systemClock, items, (item) => {
      if (isFile(item) && item.size > MAX_CHUNK_BYTES) large.push(item);
      else smallBytes += item.size ?? 0;
    });
    store.requireSpaceFor(directory, large, smallBytes);
  }

  #take(swap: Swap): void {
    this.#unnamed.add(swap.path);
    for (const entry of swap.placed) {
      if (entry[0] === swap.path) continue;
      this.#unplaced.push(entry);
      swap.placed.delete(entry[0]);
    }
    if (this.#unplaced.length >= LIMITS.itemsPerPage / 2) this.flush();
  }

  /** Call before the renames. */
  flush(): void {
    const { database, placement } = this.parts;
    if (this.#unnamed.size === 0) return;
    database.transaction(() => {
      for (const name of this.#unnamed) this.#names.put(name, name);
      for (const [path, placed] of this.#unplaced) place(placement, path, placed);
    });
    [this.#unplaced, this.#unnamed] = [[], new Set()];
  }

  /** Forgets what was placed for a rename that did not happen. Call it once the intent has been recovered. */
  async recover(): Promise<void> {
    const { database, placement } = this.parts;
    [this.#unplaced, this.#unnamed] = [[], new Set()];
    if (!this.open) return;
    const unmade = [...this.#names.values()].filter((name) => !placement.has(name));
    await forgetPlaced({ database, placement, clock: systemClock }, unmade);
    database.transaction(() => this.#names.clear());
  }
}
