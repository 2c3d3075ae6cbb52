import { closeSync, constants, openSync, readSync } from 'node:fs';
import { alignedBuffer, alignedUp, ALIGNMENT, openDirect, readDirect } from '../direct-io.js';
import { codeOf } from '../errors.js';

const MOST_OPEN_PACKS = 16;
const WINDOW_BYTES = 2 * 1024 * 1024;
const SMALL_AHEAD_BYTES = 128 * 1024;
/** One for each peer that fetches from us, and for our own staging. */
const WINDOWS = 4;

interface Window {
  readonly buffer: Buffer;
  pack: number;
  start: number;
  end: number;
}

/** Reads from packs: small objects through the page cache, and chunks past it. Reading ahead saves a call for each. */
export class PackReader {
  readonly #open = new Map<number, { fd: number; direct: number | undefined }>();
  /** The most recently used last. */
  #windows: Window[] = [];

  constructor(private readonly fileOf: (pack: number) => string) {}

  /** False if the pack is gone, too short or unreadable. What lies past `soundEnd` may still change. */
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
      if (
        into.length < (bulk ? WINDOW_BYTES / 2 : SMALL_AHEAD_BYTES / 2) &&
        this.#readWindowed(direct ?? file.fd, pack, offset, into, bulk, soundEnd)
      )
        return true;
      return into.length === 0 || readSync(file.fd, into, 0, into.length, offset) === into.length;
    } catch (error) {
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EIO') return false;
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
      window = near[0] ??
        (this.#windows.length < WINDOWS ? undefined : this.#windows[0]) ?? {
          buffer: alignedBuffer(WINDOW_BYTES),
          pack,
          start,
          end: start,
        };
      Object.assign(window, { pack, start, end: start });
      // Only a read that goes on from the last is worth reading ahead for.
      window.end += readDirect(
        fd,
        window.buffer.subarray(
          0,
          near[0] ? (bulk ? WINDOW_BYTES : SMALL_AHEAD_BYTES) : alignedUp(end - start),
        ),
        start,
      );
      window.end = Math.min(window.end, soundEnd);
    }
    if (this.#windows.at(-1) !== window)
      this.#windows = [...this.#windows.filter((other) => other !== window), window];
    return (
      end <= window.end &&
      window.buffer.copy(into, 0, offset - window.start, end - window.start) === into.length
    );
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
