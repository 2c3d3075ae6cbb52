import { write } from 'node:fs';
import { alignedBuffer, alignedUp } from './direct-io.js';
import { writeAll } from './file-io.js';
import { Spares } from './spares.js';

export const SLOT_BYTES = 2 * 1024 * 1024;
/** A smaller write goes through the page cache. */
export const LEAST_BULK_BYTES = 256 * 1024;
const SLOTS = 4;

/** For direct reads and writes. */
export const slots = new Spares(() => alignedBuffer(SLOT_BYTES), 3 * SLOTS);

/** An open file, and the same opened for direct I/O where there is such a thing. */
export interface BulkFile {
  readonly fd: number;
  readonly direct: number | undefined;
}

interface Flight {
  readonly file: BulkFile;
  readonly position: number;
  readonly bytes: Buffer;
  readonly landed: Promise<void>;
}

/** Writes large blocks on the thread pool, so that the disk works while the next block is hashed. */
export class WriteBehind {
  readonly #flights = new Set<Flight>();
  readonly #failures = new WeakMap<BulkFile, unknown>();

  /** No slot is free: `await room()`. */
  get full(): boolean {
    return this.#flights.size >= SLOTS;
  }

  async room(): Promise<void> {
    while (this.full) await Promise.race(Array.from(this.#flights, (flight) => flight.landed));
  }

  /** Copies up to a slot's worth, and writes it at an aligned position, padded with zeros. Returns the padded length. */
  write(file: BulkFile, buffers: readonly Buffer[], position: number): number {
    const slot = slots.take();
    const length = buffers.reduce((at, buffer) => at + buffer.copy(slot, at), 0);
    const bytes = slot.fill(0, length, alignedUp(length)).subarray(0, alignedUp(length));
    const landed = new Promise<void>((resolve) => {
      write(file.direct ?? file.fd, bytes, 0, bytes.length, position, (refusal, written) => {
        try {
          // The ordinary way does what the direct one would not, or says why it cannot be done.
          if (refusal || written < bytes.length) writeAll(file.fd, bytes, position);
        } catch (error) {
          this.#failures.set(file, error);
        }
        this.#flights.delete(flight);
        slots.give(slot);
        resolve();
      });
    });
    const flight = { file, position, bytes, landed };
    this.#flights.add(flight);
    return bytes.length;
  }

  /** The file's writes that have not landed yet. */
  flightsOf(file: BulkFile): Pick<Flight, 'position' | 'bytes' | 'landed'>[] {
    return [...this.#flights].filter((flight) => flight.file === file);
  }

  /** Waits for the writes begun so far, and throws if any to that file has failed. */
  async finish(file: BulkFile): Promise<void> {
    await Promise.all(this.flightsOf(file).map((flight) => flight.landed));
    this.throwIfFailed(file);
  }

  throwIfFailed(file: BulkFile): void {
    if (this.#failures.has(file)) throw this.#failures.get(file);
  }
}
