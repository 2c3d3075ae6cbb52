import {
  closeSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readdirSync,
  readSync,
  rmSync,
  statSync,
  writevSync,
} from 'node:fs';
import { join } from 'node:path';
import { codeOf } from '../errors.js';
import { fsyncFd, fsyncPath, requireSpace, writeAll } from '../file-io.js';

const PACK_BYTES = 32 * 1024 * 1024;
const SPACE_CHECK_BYTES = 1024 * 1024;
const MOST_OPEN_READERS = 32;

interface Writer {
  readonly pack: number;
  readonly fd: number;
  size: number;
  syncedSize: number;
}

/** Append-only files of objects laid end to end. The index says where each one is. */
export class Packs {
  readonly #sizes = new Map<number, number>();
  readonly #readers = new Map<number, number>();
  #writer?: Writer;
  #sealed: Writer[] = [];
  #uncheckedBytes = 0;
  /** Never reused, so that an index entry cannot outlive its pack and point into another. */
  #next = Date.now();

  constructor(readonly directory: string) {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    for (const name of readdirSync(directory).filter((file) => /^\d+\.pack$/.test(file))) {
      const pack = parseInt(name, 10);
      this.#sizes.set(pack, statSync(this.#file(pack)).size);
      this.#next = Math.max(this.#next, pack + 1);
    }
  }

  get sizes(): ReadonlyMap<number, number> {
    return this.#sizes;
  }

  /** A full pack is waiting for `sync`. */
  get hasSealed(): boolean {
    return this.#sealed.length > 0;
  }

  #file(pack: number): string {
    return join(this.directory, `${pack}.pack`);
  }

  /** `intoReserve`: for a write that is about to free more than it takes. */
  append(buffers: readonly Buffer[], intoReserve: boolean): { pack: number; offset: number } {
    const length = buffers.reduce((sum, buffer) => sum + buffer.length, 0);
    if (!intoReserve && (this.#uncheckedBytes += length) >= SPACE_CHECK_BYTES) {
      requireSpace(this.directory, length);
      this.#uncheckedBytes = 0;
    }
    if (!this.#writer) {
      const pack = this.#next++;
      this.#writer = { pack, fd: openSync(this.#file(pack), 'wx', 0o600), size: 0, syncedSize: -1 };
    }
    const writer = this.#writer;
    const offset = writer.size;
    try {
      const written = writevSync(writer.fd, buffers, offset);
      if (written < length) writeAll(writer.fd, Buffer.concat(buffers).subarray(written), offset + written);
    } catch (error) {
      ftruncateSync(writer.fd, offset);
      throw error;
    }
    writer.size += length;
    this.#sizes.set(writer.pack, writer.size);
    if (writer.size >= PACK_BYTES) this.seal();
    return { pack: writer.pack, offset };
  }

  seal(): void {
    if (this.#writer) this.#sealed.push(this.#writer);
    this.#writer = undefined;
  }

  /** Makes all that was appended before the call durable. Calls must not overlap. */
  async sync(): Promise<void> {
    const sealed = this.#sealed.splice(0);
    const writers = [...sealed, ...(this.#writer ? [this.#writer] : [])];
    try {
      if (writers.some((writer) => writer.syncedSize < 0)) await fsyncPath(this.directory);
      for (const writer of writers) {
        const { size } = writer;
        if (size > writer.syncedSize) await fsyncFd(writer.fd);
        writer.syncedSize = size;
      }
    } finally {
      for (const { fd } of sealed) closeSync(fd);
    }
  }

  /** False if the pack is gone, too short or unreadable. */
  read(pack: number, offset: number, into: Buffer): boolean {
    try {
      let fd = this.#readers.get(pack);
      if (fd === undefined) {
        if (this.#readers.size >= MOST_OPEN_READERS) this.closeReaders();
        this.#readers.set(pack, (fd = openSync(this.#file(pack), 'r')));
      }
      return into.length === 0 || readSync(fd, into, 0, into.length, offset) === into.length;
    } catch (error) {
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EIO') return false;
      throw error;
    }
  }

  remove(pack: number): void {
    this.closeReaders();
    rmSync(this.#file(pack), { force: true });
    this.#sizes.delete(pack);
  }

  closeReaders(): void {
    for (const fd of this.#readers.values()) closeSync(fd);
    this.#readers.clear();
  }
}
