import { lchownSync, lstatSync, symlinkSync, unlinkSync } from 'node:fs';
import { LIMITS } from '../../base/limits.js';
import type { Placed, Signature } from '../index/placement.js';
import { isFile, type Item } from '../item.js';
import { nameOf, parentOf } from '../path.js';
import { MAX_CHUNK_BYTES } from '../store/chunker.js';
import type { FileOrder } from './file-threads.js';
import { canSyncFilesystem } from './native.js';
import { stageFile } from './stage-file.js';
import type { SyncBatch } from './sync-batch.js';
import { forSystem, signatureOf } from './tree.js';
import type { Workbench } from './workbench.js';

/** A page's worth is under way at once, so the threads have work while the next page is read. */
const ORDERS_UNDER_WAY = 16;

interface Order {
  readonly items: readonly Item[];
  readonly files: readonly FileOrder[];
  readonly written: Promise<readonly (Signature | null)[]>;
}

/** Writes files and symlinks into directories that are staged already, and notes each in `placed`. */
export class EntryWriter {
  #next = { items: new Array<Item>(), files: new Array<FileOrder>(), packs: new Array<string>() };
  readonly #underWay: Order[] = [];
  /** How many orders have been given. */
  #given = 0;
  readonly #threaded: boolean;

  constructor(
    private readonly workbench: Workbench,
    private readonly batch: SyncBatch,
    private readonly placed: Map<string, Placed | null>,
    /** There are enough to pay for starting threads, and they lie in the top directory of staging. */
    many: boolean,
  ) {
    // A thread cannot hand a descriptor back to be synced.
    this.#threaded = many && canSyncFilesystem();
  }

  /** Returns a promise only if there is something to wait for, since most are only queued. */
  add(item: Item, staged: string): Promise<void> | undefined {
    const isSmall = this.#threaded && isFile(item) && item.size <= MAX_CHUNK_BYTES;
    const extent = isSmall ? this.workbench.store.extentOf(item.hash) : undefined;
    if (!extent || !isFile(item)) return this.#writeHere(item, staged);
    const { items, files, packs } = this.#next;
    if (packs.at(-1) !== extent.file) packs.push(extent.file);
    const { mode = 0o644, mtime = item.timestamp, hash } = item;
    files.push([staged, mode, mtime, hash, packs.length - 1, extent.offset, extent.length]);
    if (items.push(item) < LIMITS.itemsPerPage / ORDERS_UNDER_WAY) return undefined;
    return this.land(this.handOver() - ORDERS_UNDER_WAY);
  }

  /** Returns a mark by which to `land` all that has been added so far. */
  handOver(): number {
    const { items, files, packs } = this.#next;
    if (items.length === 0) return this.#given;
    const { fileThreads, staging, owner } = this.workbench;
    this.#next = { items: [], files: [], packs: [] };
    this.#underWay.push({
      items,
      files,
      written: fileThreads.write({ root: staging.root, owner, packs, files }),
    });
    return ++this.#given;
  }

  async land(mark = this.handOver()): Promise<void> {
    const { staging, pace } = this.workbench;
    for (let order; this.#given - this.#underWay.length < mark && (order = this.#underWay[0]);) {
      staging.release();
      const written = await order.written;
      this.#underWay.shift();
      this.batch.addClosed(order.items.length);
      for (const [index, item] of order.items.entries()) {
        const [signature, staged = ''] = [written[index], order.files[index]?.[0]];
        if (signature) this.placed.set(item.relativePath, { item, signature });
        else {
          if (staging.stat(staged)?.isFile() && this.#isOwn(staged)) unlinkSync(staging.entry(staged));
          await this.#writeHere(item, staged);
          if (pace.due) await pace.rest();
        }
      }
    }
  }

  /** On a filesystem that folds case, what answers to the name may be another's, which must not be written over. */
  #isOwn(staged: string): boolean {
    return this.workbench.staging.list(parentOf(staged)).includes(nameOf(staged));
  }

  /** After a failure, before what was staged is removed. */
  async stop(): Promise<void> {
    await Promise.all(this.#underWay.splice(0).map(({ written }) => written));
  }

  async #writeHere(item: Item, staged: string): Promise<void> {
    const { staging, owner } = this.workbench;
    let signature;
    if (isFile(item)) signature = await stageFile(item, staged, this.workbench, this.batch);
    else symlinkSync(forSystem(item.linkTarget ?? ''), staging.entry(staged));
    if (owner) lchownSync(staging.entry(staged), owner.uid, owner.gid);
    if (owner || !signature) signature = signatureOf(lstatSync(staging.entry(staged)));
    this.placed.set(item.relativePath, { item, signature });
  }
}
