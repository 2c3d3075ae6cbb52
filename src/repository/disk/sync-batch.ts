import { closeSync, openSync } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import { fsyncFd } from '../file-io.js';
import { canSyncFilesystem, syncFilesystem } from './native.js';
import { forSystem } from './tree.js';

const MOST_SINGLE_SYNCS = 32;
const FILES_BETWEEN_SYNCS = 2000;

/** Makes files and directories durable: a few one by one, many by one sync of each filesystem. */
export class SyncBatch {
  #running: Promise<unknown>[] = [];
  #count = 0;
  #wholeFilesystem = false;
  #ahead = false;
  #sinceSync = 0;

  /** `filesystems` has a directory on each that is written to. */
  constructor(private readonly filesystems: readonly string[]) {}

  /** Too many descriptors are open: `await drain()`. */
  get full(): boolean {
    return this.#running.length > 4 * MOST_SINGLE_SYNCS;
  }

  #covered(): boolean {
    return (this.#wholeFilesystem ||= ++this.#count > MOST_SINGLE_SYNCS && canSyncFilesystem());
  }

  /** For changes to more directories than are worth naming. */
  coverFilesystems(): void {
    this.#wholeFilesystem ||= canSyncFilesystem();
  }

  /** Closes the descriptor when it is done with it. */
  addOpen(fd: number): void {
    if (this.#covered()) closeSync(fd);
    else this.#start(fd);
    this.#syncAhead(1);
  }

  /** For files that another thread has written. It takes a system that can sync a whole filesystem. */
  addClosed(files: number): void {
    this.coverFilesystems();
    this.#syncAhead(files);
  }

  /** The disk works while the rest is written, so that the last sync has little left to do. */
  #syncAhead(files: number): void {
    if (this.#wholeFilesystem && !this.#ahead && (this.#sinceSync += files) >= FILES_BETWEEN_SYNCS) {
      [this.#ahead, this.#sinceSync] = [true, 0];
      this.#running.push(
        this.#syncFilesystem()
          .catch((error: unknown) => error)
          .finally(() => (this.#ahead = false)),
      );
    }
  }

  addDirectory(address: () => string | Buffer): void {
    this.addToOpen(() => openSync(address(), 'r'));
  }

  /** Opens it only if it has to be synced by itself. */
  addToOpen(open: () => number): void {
    if (!this.#covered()) this.#start(open());
  }

  #start(fd: number): void {
    this.#running.push(
      fsyncFd(fd)
        .then(
          () => null,
          // Some network filesystems cannot sync a directory, and have no need to.
          (error: unknown) => (codeOf(error) === 'EINVAL' ? null : error),
        )
        .finally(() => closeSync(fd)),
    );
  }

  async drain(): Promise<void> {
    const failure = (await Promise.all(this.#running.splice(0))).find((outcome) => outcome instanceof Error);
    if (failure) throw failure;
  }

  async finish(): Promise<void> {
    await this.drain();
    if (this.#wholeFilesystem) await this.#syncFilesystem();
  }

  async #syncFilesystem(): Promise<void> {
    for (const directory of new Set(this.filesystems)) {
      const fd = openSync(forSystem(directory), 'r');
      try {
        await syncFilesystem(fd);
      } finally {
        closeSync(fd);
      }
    }
  }
}
