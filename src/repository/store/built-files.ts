import { closeSync, mkdirSync, openSync, renameSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf } from '../../base/errors.js';
import { optional } from '../disk/libc.js';
import { requireSpace } from '../file-io.js';
import { RESERVED_NAME } from '../path.js';
import type { Part } from './objects.js';

/** A file from this size on is written past the page cache, and may be built ahead. */
export const LEAST_BUILT_BYTES = 8 * 1024 * 1024;
const MOST_FILES = 64;
export const KEPT_MS = 60_000;

/** Without it, there is no telling which ACL or label a file would have inherited in its place. */
const listAttributes = optional('long llistxattr(const void *, void *, size_t)');

export interface OpenFile {
  readonly path: string;
  readonly fd: number;
}

/**
 * Large files that were written while their bytes arrived, before any record named them. Each has been
 * hashed whole, and waits a while for staging to take it. Staging does without one as well.
 */
export class BuiltFiles {
  readonly #waiting = new Map<string, OpenFile & Part & { readonly timer: NodeJS.Timeout }>();
  #count = 0;

  constructor(
    private readonly directory: string,
    private readonly contentDirectory: string,
  ) {
    this.#remove(directory);
  }

  /** A new, empty file. Undefined if it could not be moved into the content. Throws if room is short. */
  create(size: number): OpenFile | undefined {
    if (size < LEAST_BUILT_BYTES || this.#waiting.size >= MOST_FILES || !listAttributes()) return undefined;
    mkdirSync(this.directory, { recursive: true, mode: 0o700 });
    if (!this.#reachesContent()) return undefined;
    // For the store's copy, for this one, and for whatever is staged before it.
    requireSpace(this.directory, 3 * size);
    const path = join(this.directory, String(this.#count++));
    return { path, fd: openSync(path, 'wx', 0o600) };
  }

  #reachesContent(): boolean {
    try {
      // Linux checks the mounts before it looks for the name.
      renameSync(join(this.directory, 'no-such-file'), join(this.contentDirectory, RESERVED_NAME));
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') return false;
    }
    return statSync(this.directory).dev === statSync(this.contentDirectory).dev;
  }

  keep(file: OpenFile, part: Part): void {
    if (this.#waiting.has(part.hash)) return this.discard(file);
    const timer = setTimeout(() => this.#expire(part), KEPT_MS).unref();
    this.#waiting.set(part.hash, { ...file, ...part, timer });
  }

  /** The caller moves it away, or discards it. */
  take({ hash, size }: Part): OpenFile | undefined {
    const file = this.#waiting.get(hash);
    if (file?.size !== size) return undefined;
    clearTimeout(file.timer);
    this.#waiting.delete(hash);
    return file;
  }

  discard({ path, fd }: OpenFile): void {
    this.#remove(path);
    closeSync(fd);
  }

  /** Frees the room of all that wait. */
  clear(): void {
    for (const part of this.#waiting.values()) this.#expire(part);
  }

  #expire(part: Part): void {
    const file = this.take(part);
    if (file) this.discard(file);
  }

  #remove(path: string): void {
    try {
      rmSync(path, { recursive: true, force: true });
    } catch {
      // The next start removes it.
    }
  }
}
