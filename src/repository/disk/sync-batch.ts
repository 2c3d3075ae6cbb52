import { closeSync, openSync } from 'node:fs';
import { fsyncFd } from '../file-io.js';
import { native } from './native.js';

const MOST_SINGLE_SYNCS = 32;
const FILES_BETWEEN_SYNCS = 2000;

/** Makes files and directories durable: a few one by one, many by one sync of their filesystem. */
export class SyncBatch {
  #running: Promise<unknown>[] = [];
  #count = 0;
  #wholeFilesystem = false;
  #ahead = false;

  constructor(private readonly anyDirectory: string) {}

  /** Too many descriptors are open: `await drain()`. */
  get full(): boolean {
    return this.#running.length > 4 * MOST_SINGLE_SYNCS;
  }

  #covered(): boolean {
    return (this.#wholeFilesystem ||= ++this.#count > MOST_SINGLE_SYNCS && native() !== null);
  }

  /** Closes the descriptor when it is done with it. */
  addOpen(fd: number): void {
    if (this.#covered()) closeSync(fd);
    else this.#start(fd);
    // The disk works while the rest is written, so that the last sync has little left to do.
    if (this.#wholeFilesystem && !this.#ahead && ++this.#count % FILES_BETWEEN_SYNCS === 0) {
      this.#ahead = true;
      this.#running.push(
        this.#syncFilesystem()
          .catch((error: unknown) => error)
          .finally(() => (this.#ahead = false)),
      );
    }
  }

  addDirectory(address: () => string | Buffer): void {
    if (!this.#covered()) this.#start(openSync(address(), 'r'));
  }

  #start(fd: number): void {
    this.#running.push(
      fsyncFd(fd)
        .then(
          () => null,
          (error: unknown) => error,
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
    const fd = openSync(this.anyDirectory, 'r');
    try {
      await native()?.syncFilesystem(fd);
    } finally {
      closeSync(fd);
    }
  }
}
