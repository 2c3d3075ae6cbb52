import { closeSync, constants, openSync, readdirSync, rmSync, statSync, writevSync } from 'node:fs';
import { alignedUp, openDirect } from '../direct-io.js';
import { fsyncFd, fsyncPath, makeDurableDirectory, requireSpace, writeAll } from '../file-io.js';
import { SLOT_BYTES, WriteBehind, type BulkFile } from '../write-behind.js';
import { PackReader } from './pack-reader.js';

const PACK_BYTES = 32 * 1024 * 1024;
const SPACE_CHECK_BYTES = 1024 * 1024;

interface Writer extends BulkFile {
  readonly pack: number;
  size: number;
  syncedSize: number;
}

/** Append-only files of objects laid end to end. The index says where each one is. */
export class Packs {
  readonly behind = new WriteBehind();
  readonly #reader = new PackReader((pack) => this.fileOf(pack));
  readonly #sizes = new Map<number, number>();
  /** The packs that are not yet durable and closed. */
  readonly #writers = new Map<number, Writer>();
  #current?: Writer;
  #uncheckedBytes = 0;
  /** Never reused, so that an index entry cannot outlive its pack and point into another. */
  #next = Date.now();

  constructor(readonly directory: string) {
    makeDurableDirectory(directory);
    for (const name of readdirSync(directory).filter((file) => /^\d+\.pack$/.test(file))) {
      const pack = parseInt(name, 10);
      this.#sizes.set(pack, statSync(this.fileOf(pack)).size);
      this.#next = Math.max(this.#next, pack + 1);
    }
  }

  get sizes(): ReadonlyMap<number, number> {
    return this.#sizes;
  }

  fileOf(pack: number): string {
    return `${this.directory}/${pack}.pack`;
  }

  #begin(): Writer {
    const pack = this.#next++;
    const fd = openSync(this.fileOf(pack), 'wx', 0o600);
    let direct;
    try {
      direct = openDirect(this.fileOf(pack), constants.O_WRONLY);
    } catch {
      // The ordinary descriptor does as well, or says why it cannot.
    }
    const writer = { pack, fd, direct, size: 0, syncedSize: -1 };
    this.#writers.set(pack, writer);
    this.#sizes.set(pack, 0);
    return writer;
  }

  /**
   * `bulk`: behind our back and past the page cache. `intoReserve`: for a write that is about to free
   * more than it takes. `sealed` in the result: the pack is full, and waits for `sync`.
   */
  append(
    buffers: readonly Buffer[],
    bulk: boolean,
    intoReserve: boolean,
  ): { pack: number; offset: number; sealed: boolean } {
    const length = buffers.reduce((sum, buffer) => sum + buffer.length, 0);
    if (!intoReserve && (this.#uncheckedBytes += length) >= SPACE_CHECK_BYTES) {
      requireSpace(this.directory, length);
      this.#uncheckedBytes = 0;
    }
    const writer = (this.#current ??= this.#begin());
    let offset = writer.size;
    if (bulk && length <= SLOT_BYTES) {
      offset = alignedUp(offset);
      writer.size = offset + this.behind.write(writer, buffers, offset);
    } else {
      try {
        const written = writevSync(writer.fd, buffers, offset);
        if (written < length) writeAll(writer.fd, Buffer.concat(buffers).subarray(written), offset + written);
      } catch (error) {
        // A reader may have read ahead into the part that was written, so it is not written over.
        if (offset > 0) this.seal();
        throw error;
      }
      writer.size += length;
    }
    this.#sizes.set(writer.pack, writer.size);
    if (writer.size >= PACK_BYTES) this.seal();
    return { pack: writer.pack, offset, sealed: this.#current === undefined };
  }

  seal(): void {
    this.#current = undefined;
  }

  /** Makes all that was appended before the call durable. Calls must not overlap. */
  async sync(): Promise<void> {
    const writers = [...this.#writers.values()];
    const sealed = writers.filter((writer) => writer !== this.#current);
    let failed = false;
    try {
      if (writers.some((writer) => writer.syncedSize < 0)) await fsyncPath(this.directory);
      for (const writer of writers) {
        const { size } = writer;
        await this.behind.finish(writer);
        if (size > writer.syncedSize) await fsyncFd(writer.fd);
        writer.syncedSize = size;
      }
    } catch (error) {
      failed = true;
      this.seal();
      sealed.splice(0, sealed.length, ...writers);
      throw error;
    } finally {
      for (const writer of sealed) {
        await this.behind.finish(writer).catch(() => undefined);
        this.#writers.delete(writer.pack);
        for (const fd of [writer.fd, writer.direct]) if (fd !== undefined) closeSync(fd);
        if (failed && writer.syncedSize < 0) this.#discard(writer.pack);
      }
    }
  }

  /** The index names nothing in it, and each retry would leave another. */
  #discard(pack: number): void {
    try {
      this.remove(pack);
    } catch {
      // The next garbage collection removes it.
    }
  }

  /** False if the pack is gone or too short. Throws if it cannot be read. */
  read(pack: number, offset: number, into: Buffer, bulk: boolean): boolean {
    const writer = this.#writers.get(pack);
    if (!writer) return this.#reader.read(pack, offset, into, bulk, this.#sizes.get(pack) ?? 0);
    this.behind.throwIfFailed(writer);
    const flights = this.behind.flightsOf(writer);
    const flight = flights.find(
      ({ position, bytes }) => position <= offset && offset < position + bytes.length,
    );
    if (flight) return flight.bytes.copy(into, 0, offset - flight.position) === into.length;
    // Reading ahead must stop short of what has not landed.
    const end = Math.min(
      this.#sizes.get(pack) ?? 0,
      ...flights.map(({ position }) => (position > offset ? position : Infinity)),
    );
    return this.#reader.read(pack, offset, into, bulk, end);
  }

  /** Fills `slot` from an aligned `start` to `end`, on the thread pool. False at any fault. */
  async readLater(pack: number, start: number, end: number, slot: Buffer): Promise<boolean> {
    const writer = this.#writers.get(pack);
    try {
      if (writer) await this.behind.finish(writer);
    } catch {
      return false;
    }
    return (
      (await this.#reader.readLater(pack, start, slot.subarray(0, alignedUp(end - start)))) >= end - start
    );
  }

  remove(pack: number): void {
    this.#reader.close();
    rmSync(this.fileOf(pack), { force: true });
    this.#sizes.delete(pack);
  }

  closeReader(): void {
    this.#reader.close();
  }
}
