import { closeSync } from 'node:fs';
import type { Content, Supplier } from '../cluster/transfer/content.js';
import type { Fetcher } from '../cluster/transfer/fetcher.js';
import { Tree } from '../repository/disk/tree.js';
import { causeOf, codeOf, DeploysyncError, isAbsence, isDiskFull } from '../base/errors.js';
import { requireSpace } from '../repository/file-io.js';
import type { Placement } from '../repository/index/placement.js';
import { isFile, type FileItem, type Item } from '../repository/item.js';
import type { Log } from '../base/log.js';
import { Pace } from '../base/pace.js';
import type { Problems } from '../base/problems.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Kept } from '../repository/store/kept.js';
import type { Leases } from '../repository/store/leases.js';

export interface StoredContentParts {
  readonly directory: string;
  readonly store: ContentStore;
  readonly fetcher: Fetcher;
  readonly kept: Kept;
  readonly leases: Leases;
  readonly placement: Placement;
  readonly problems: Problems;
  readonly log: Log;
  readonly signal: AbortSignal;
}

/** Something else is at the path by now: a shorter file, a directory, a symlink, a socket or a pipe. */
const REPLACED = new Set(['changed', 'EISDIR', 'ELOOP', 'ENXIO', 'ESPIPE']);

/** The real `Content`: the store, filled from peers and mended from the content directory. */
export class StoredContent implements Content {
  /** What the last fetch had no room for. */
  #short: readonly FileItem[] = [];

  constructor(private readonly parts: StoredContentParts) {
    parts.store.hashing.onDeath = (cause) =>
      parts.log.warn(
        { cause },
        'lost the hashing thread; its file is done again, and the next gets a new one',
      );
  }

  /** Runs `work` with no lease held, and holds new ones back. Skips it if one is held, or chunks are expected. */
  async whileIdle(work: () => Promise<void>): Promise<void> {
    const { prefetch } = this.parts.fetcher;
    if (prefetch.expecting) return;
    await this.parts.leases.whileNone(() => {
      prefetch.paused = true;
      return work().finally(() => (prefetch.paused = false));
    });
  }

  fetch(files: readonly FileItem[], source?: Supplier): Promise<Map<string, Error>> {
    return this.parts.leases.during(() => this.#fetch(files, source));
  }

  async #fetch(files: readonly FileItem[], source?: Supplier): Promise<Map<string, Error>> {
    const { fetcher, store, problems, signal } = this.parts;
    const lacking = await fetcher.fetch(files, source);
    const lost = lacking.size > 0 ? files.filter(({ hash }) => lacking.has(hash)) : [];
    const full = [...lacking.values()].find(isDiskFull);
    if (full) {
      this.#short = lost;
      problems.report(
        'store',
        'disk-full',
        `${causeOf(full)}; this node catches up by itself once there is room`,
      );
      return lacking;
    }
    for (const file of lost) {
      try {
        // With no other copy, one that the disk once failed to read is worth another try.
        if ((await this.#readLive(file)) || (await store.readsAgain(file, new Pace(signal))))
          lacking.delete(file.hash);
      } catch (error) {
        signal.throwIfAborted();
        lacking.set(file.hash, error as Error);
      }
    }
    return lacking;
  }

  async keep(items: readonly Item[], reasonOf: (item: Item) => string): Promise<void> {
    if (items.length === 0) return;
    const { kept, store, log } = this.parts;
    const lacking = await this.fetch(items.filter(isFile));
    // The caller is about to overwrite them, so only bytes that are known to be gone may be left out.
    for (const [hash, error] of lacking) {
      if (codeOf(error) !== 'content-unavailable') throw error;
      if (store.locate(hash))
        throw new DeploysyncError('EIO', `cannot read the copy that is to be kept from ${store.directory}`);
    }
    if (lacking.size > 0)
      log.error(
        { files: lacking.size },
        'cannot keep some files: their stored copies are damaged, and they are no longer in the content directory',
      );
    await kept.keep(
      items.filter((item) => !isFile(item) || !lacking.has(item.hash)),
      reasonOf,
    );
  }

  /** Clears the full-disk problem once what was refused would fit. */
  recheckSpace(): void {
    const { store, problems } = this.parts;
    if (this.#short.length === 0) return;
    try {
      // A sparse file may have arrived, though its length would never fit.
      const lacking = this.#short.filter(({ hash }) => !store.has(hash));
      requireSpace(
        store.directory,
        lacking.reduce((sum, file) => sum + file.size, 0),
      );
      this.#short = [];
      problems.clear('store');
    } catch (error) {
      if (!isDiskFull(error)) throw error;
    }
  }

  /** After damage was found: replaces whatever `items` now lack. */
  async mend(items: Iterable<Item>): Promise<void> {
    const { store, signal, log } = this.parts;
    const pace = new Pace(signal);
    const broken: FileItem[] = [];
    for (const item of items) {
      if (isFile(item) && !store.isWhole(item)) broken.push(item);
      if (pace.due) await pace.rest();
    }
    store.damaged = false;
    let lacking;
    try {
      const remote: FileItem[] = [];
      for (const file of broken) if (!(await this.#readLive(file).catch(() => false))) remote.push(file);
      lacking = await this.fetch(remote);
    } catch (error) {
      store.damaged = true;
      throw error;
    }
    store.clearDoubts();
    log.warn(
      { mended: broken.length - lacking.size, unavailable: lacking.size },
      'found damage in the content store',
    );
  }

  /** Stores the file again from the content directory, if that holds it. Rejects if it cannot be read or stored. */
  async #readLive(file: FileItem): Promise<boolean> {
    const { directory, store, placement, signal } = this.parts;
    if (placement.get(file.relativePath)?.item.hash !== file.hash) return false;
    const tree = new Tree(directory);
    let fd;
    try {
      fd = tree.openFile(file.relativePath);
      tree.release();
      const write = store.beginWrite();
      const hash = await store.addFile(fd, file.size, new Pace(signal));
      await write.flush();
      return hash === file.hash;
    } catch (error) {
      if (!isAbsence(error) && !REPLACED.has(codeOf(error) ?? '')) throw error;
      return false;
    } finally {
      tree.release();
      if (fd !== undefined) closeSync(fd);
    }
  }
}
