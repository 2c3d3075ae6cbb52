import { randomBytes } from 'node:crypto';
import { closeSync, openSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { isArchiveName, isTruncatedZip } from '../repository/disk/truncated-zip.js';
import { requireSpace, writeAll } from '../repository/file-io.js';
import type { Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { Pace } from '../base/pace.js';
import { MAX_CHUNK_BYTES } from '../repository/store/chunker.js';
import type { ContentStore, StoreWrite } from '../repository/store/content-store.js';
import { blobOf, partOf, type Part } from '../repository/store/objects.js';
import { quoted, refusal, type Bytes, type EntryTree } from './entries.js';

const SPACE_CHECK_BYTES = 4 * 1024 * 1024;

/** Puts files that come as streams into the store. Call `flush` after the last. */
export class Intake {
  readonly #pace: Pace;
  readonly #write: StoreWrite;

  constructor(
    private readonly store: ContentStore,
    signal: AbortSignal,
  ) {
    this.#pace = new Pace(signal);
    this.#write = store.beginWrite();
  }

  /** It also answers for the files that were found in the store since this was made. */
  flush(): Promise<void> {
    return this.#write.flush();
  }

  /** With `takeAnything`, a truncated zip is a file like any other. */
  async file(
    { path, size }: { path: string; size?: number },
    bytes: Bytes,
    takeAnything = false,
  ): Promise<Part> {
    if (this.#pace.due) await this.#pace.rest();
    const zip = !takeAnything && isArchiveName(path);
    if (zip || size === undefined || size > MAX_CHUNK_BYTES)
      return this.#spooled(path, size ?? 0, bytes, zip);
    const pieces: Buffer[] = [];
    for await (const piece of bytes) pieces.push(Buffer.from(piece));
    const blob = blobOf(Buffer.concat(pieces));
    this.store.addMissing([blob]);
    return partOf(blob);
  }

  #writing<Result>(write: () => Result): Result {
    try {
      return write();
    } catch (error) {
      this.store.writeFailed(error);
      throw error;
    }
  }

  /** A zip is checked and cut from its end, so it goes through a file, which has no name and so outlives no crash. */
  async #spooled(path: string, expectedBytes: number, bytes: Bytes, zip: boolean): Promise<Part> {
    const { directory } = this.store;
    requireSpace(directory, expectedBytes);
    const file = join(directory, `${randomBytes(8).toString('hex')}.spool`);
    const fd = this.#writing(() => openSync(file, 'wx+', 0o600));
    try {
      unlinkSync(file);
      let size = 0;
      for await (const piece of bytes) {
        if ((size % SPACE_CHECK_BYTES) + piece.length >= SPACE_CHECK_BYTES)
          requireSpace(directory, SPACE_CHECK_BYTES);
        if ((size += piece.length) > LIMITS.fileBytes)
          throw refusal('too-large', `${quoted(path)} is larger than the limit of ${LIMITS.fileBytes} bytes`);
        this.#writing(() => writeAll(fd, piece));
        if (this.#pace.due) await this.#pace.rest();
      }
      if (zip && isTruncatedZip(fd, size))
        throw refusal('incomplete-archive', `${quoted(path)} is a zip archive without its end`);
      return { hash: await this.store.addFile(fd, size, this.#pace), size };
    } finally {
      closeSync(fd);
    }
  }
}

const LATEST_MS = 8e15;

/** The master dates them. */
export function itemsOf(tree: EntryTree<Part>, node: string): Item[] {
  return Array.from(tree.entries.values(), ({ entry, content }) => {
    const item = {
      relativePath: entry.path,
      directory: false,
      removed: false,
      timestamp: 0,
      originatingNode: node,
    };
    if (entry.type === 'directory') return { ...item, directory: true, mode: entry.mode };
    if (entry.type === 'symlink') return { ...item, linkTarget: entry.target };
    const mtime = Math.round(Math.min(Math.max(0, entry.mtime), LATEST_MS) * 1000) / 1000;
    return { ...item, mode: entry.mode, mtime, hash: content?.hash, size: content?.size };
  });
}
