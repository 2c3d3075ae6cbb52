import { closeSync, constants, openSync, read, readSync } from 'node:fs';
import { promisify } from 'node:util';
import { alignedBuffer, alignedUp, ALIGNMENT, openDirect, readDirect } from '../direct-io.js';
import { codeOf } from '../../base/errors.js';
import { MAX_CHUNK_BYTES } from './chunker.js';

const MOST_OPEN_PACKS = 16;
const WINDOW_BYTES = 2 * 1024 * 1024;
const SMALL_AHEAD_BYTES = 128 * 1024;
/** One for each peer that fetches from us and for our own staging, and those that are read ahead. */
const WINDOWS = 6;

const readOnPool = promisify(read);

interface Window {
  readonly buffer: Buffer;
  pack: number;
  start: number;
  end: number;
  /** It goes on from another, and the one after it has not been asked for. */
  leading: boolean;
}

/** Reads from packs: small objects through the page cache, and chunks past it. Reading ahead saves a call for each. */
export class PackReader {
  readonly #open = new Map<number, { fd: number; direct: number | undefined }>();
  /** The most recently used last. */
  #windows: Window[] = [];
  #ahead?: Promise<void>;

  constructor(private readonly fileOf: (pack: number) => string) {}

  /** False if the pack is gone or too short. What lies past `soundEnd` may still change. */
  read(pack: number, offset: number, into: Buffer, bulk: boolean, soundEnd: number): boolean {
    try {
      let file = this.#open.get(pack);
      if (!file) {
        if (this.#open.size >= MOST_OPEN_PACKS) this.#closeFiles();
        file = { fd: openSync(this.fileOf(pack), 'r'), direct: undefined };
        this.#open.set(pack, file);
        file.direct = openDirect(this.fileOf(pack), constants.O_RDONLY);
      }
      const direct = bulk ? file.direct : undefined;
      try {
        if (
          into.length < (bulk ? WINDOW_BYTES / 2 : SMALL_AHEAD_BYTES / 2) &&
          this.#readWindowed(direct ?? file.fd, pack, offset, into, bulk, soundEnd)
        )
          return true;
      } catch (error) {
        // The bad sector may lie in what was read ahead, and not in the object.
        if (codeOf(error) !== 'EIO') throw error;
      }
      return into.length === 0 || readSync(file.fd, into, 0, into.length, offset) === into.length;
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return false;
      throw error;
    }
  }

  #readWindowed(
    fd: number,
    pack: number,
    offset: number,
    into: Buffer,
    bulk: boolean,
    soundEnd: number,
  ): boolean {
    const end = offset + into.length;
    const near = this.#windows.filter(
      (window) => window.pack === pack && window.start <= offset && offset <= window.end + ALIGNMENT,
    );
    let window = near.find((candidate) => end <= candidate.end);
    if (!window) {
      const start = offset - (offset % ALIGNMENT);
      window = near[0] ?? this.#spareWindow();
      Object.assign(window, { pack, start, end: start, leading: bulk && near.length > 0 });
      // Only a read that goes on from the last is worth reading ahead for.
      const aheadBytes = bulk ? WINDOW_BYTES : SMALL_AHEAD_BYTES;
      const length = near[0] ? aheadBytes : alignedUp(end - start);
      window.end += readDirect(fd, window.buffer.subarray(0, length), start);
      window.end = Math.min(window.end, soundEnd);
    }
    if (this.#windows.at(-1) !== window)
      this.#windows = [...this.#windows.filter((other) => other !== window), window];
    if (window.leading && !this.#ahead && window.end < soundEnd) {
      window.leading = false;
      // The windows overlap, so that the chunk across the end of one lies whole in the next.
      const start = Math.max(offset - (offset % ALIGNMENT), alignedUp(window.end) - MAX_CHUNK_BYTES);
      this.#ahead = this.#readAhead(
        this.#spareWindow(near.find((other) => other !== window)),
        pack,
        start,
        soundEnd,
      ).finally(() => (this.#ahead = undefined));
    }
    return (
      end <= window.end &&
      window.buffer.copy(into, 0, offset - window.start, end - window.start) === into.length
    );
  }

  /** Takes a window out of use. */
  #spareWindow(passed?: Window): Window {
    const window = passed ?? (this.#windows.length < WINDOWS ? undefined : this.#windows[0]);
    this.#windows = this.#windows.filter((other) => other !== window);
    return window ?? { buffer: alignedBuffer(WINDOW_BYTES), pack: 0, start: 0, end: 0, leading: false };
  }

  async #readAhead({ buffer }: Window, pack: number, start: number, soundEnd: number): Promise<void> {
    const end = Math.min(start + (await this.readLater(pack, start, buffer)), soundEnd);
    if (end > start)
      this.#windows = [...this.#windows, { buffer, pack, start, end, leading: true }].slice(-WINDOWS);
  }

  /** Reads on the thread pool, all aligned. Resolves to the length read, which is 0 at any fault: `read` will meet it too, and report it. */
  async readLater(pack: number, start: number, into: Buffer): Promise<number> {
    let fd;
    try {
      // A descriptor of its own, since the others may be closed meanwhile.
      fd = openDirect(this.fileOf(pack), constants.O_RDONLY) ?? openSync(this.fileOf(pack), 'r');
      return (await readOnPool(fd, into, 0, into.length, start)).bytesRead;
    } catch {
      return 0;
    } finally {
      if (fd !== undefined) closeSync(fd);
    }
  }

  #closeFiles(): void {
    for (const fds of this.#open.values())
      for (const fd of Object.values(fds)) if (fd !== undefined) closeSync(fd);
    this.#open.clear();
  }

  close(): void {
    this.#closeFiles();
    this.#windows = [];
  }
}
