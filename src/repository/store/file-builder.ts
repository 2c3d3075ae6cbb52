import { closeSync, ftruncateSync } from 'node:fs';
import { fsyncFd, writeAll } from '../file-io.js';
import { dataIn } from '../holes.js';
import { LEAST_BULK_BYTES, WriteBehind, type BulkFile } from '../write-behind.js';
import { blocks, type Job, type OpenJob } from './hash-thread.js';

/** The disk empties its cache meanwhile, so that the last sync has little left to do. */
const SYNC_EVERY_BYTES = 32 * 1024 * 1024;

/** Fills a new, large file from its start, past the page cache and with holes for its zeros, and hashes what it writes. */
export class FileBuilder {
  readonly #behind = new WriteBehind();
  readonly #job: Job<string | undefined>;
  readonly #hashing: Promise<[Buffer, string | undefined]>[] = [];
  #hash?: string;
  #block = blocks.take();
  #filled = 0;
  #position = 0;
  #written = 0;
  #sparse = false;
  #syncedBytes = 0;
  /** It stays set after a failure, which the next sync would not report again. */
  #syncing?: Promise<void>;

  constructor(
    private readonly file: BulkFile,
    private readonly size: number,
    open: OpenJob,
  ) {
    this.#job = open('hash', size);
  }

  /** Calls must not overlap. False if the bytes would pass the file's size. */
  async append(bytes: Buffer): Promise<boolean> {
    if (this.#position + this.#filled + bytes.length > this.size) return false;
    for (let at = 0; at < bytes.length;) {
      const copied = bytes.copy(this.#block, this.#filled, at);
      at += copied;
      if ((this.#filled += copied) === this.#block.length) await this.#passOn();
    }
    return true;
  }

  /** The hash of what is in the file now, if that is all of it. */
  async finish(): Promise<string | undefined> {
    if (this.#filled > 0) await this.#passOn();
    await this.#awaitHashing(0);
    await this.#behind.finish(this.file);
    await this.#syncing;
    ftruncateSync(this.file.fd, this.size);
    return this.#hash;
  }

  /** Once this resolves, nothing uses the file. Its direct handle is closed. */
  async close(): Promise<void> {
    await Promise.allSettled([this.#behind.finish(this.file), this.#syncing, this.#job.close()]);
    if (this.file.direct !== undefined) closeSync(this.file.direct);
  }

  async #passOn(): Promise<void> {
    await this.#write(this.#block.subarray(0, this.#filled));
    this.#hashing.push(this.#job.step(this.#block, this.#filled));
    this.#position += this.#filled;
    await this.#awaitHashing(this.#job.depth - 1);
    [this.#block, this.#filled] = [blocks.take(), 0];
    if (this.#syncing || this.#written - this.#syncedBytes < SYNC_EVERY_BYTES) return;
    this.#syncedBytes = this.#written;
    this.#syncing = fsyncFd(this.file.fd).then(() => (this.#syncing = undefined));
    this.#syncing.catch(() => undefined);
  }

  async #awaitHashing(mostLeft: number): Promise<void> {
    for (let step; this.#hashing.length > mostLeft && (step = this.#hashing.shift());) {
      const [block, hash] = await step;
      blocks.give(block);
      this.#hash = hash;
    }
  }

  async #write(block: Buffer): Promise<void> {
    const { file } = this;
    const runs = dataIn(block, this.#position);
    for (const [start, end] of runs) {
      const run = block.subarray(start, end);
      if (!this.#sparse && (run.length < block.length || this.#written < this.#position)) {
        // XFS allocates ahead of a write that extends a file, and would fill the holes.
        ftruncateSync(file.fd, this.size);
        this.#sparse = true;
      }
      if (runs.length > 1 && run.length < LEAST_BULK_BYTES) writeAll(file.fd, run, this.#position + start);
      else {
        await this.#behind.room();
        this.#behind.throwIfFailed(file);
        this.#behind.write(file, [run], this.#position + start);
      }
      this.#written += run.length;
    }
  }
}
