import { constants } from 'node:fs';
import type { Pace } from '../../base/pace.js';
import { openDirect } from '../direct-io.js';
import { fsyncFd } from '../file-io.js';
import type { BuiltFiles, OpenFile } from './built-files.js';
import type { ContentStore } from './content-store.js';
import { FileBuilder } from './file-builder.js';
import { partOf, treeOf, type Part, type StoredObject } from './objects.js';
import { storedChunks } from './stored-chunks.js';

/** A large file that is written out while its origin still reads it. Calls must not overlap, and `close` is the last. */
export class ArrivingFile {
  readonly #chunks: Part[] = [];
  readonly #builder: FileBuilder;
  #kept = false;

  private constructor(
    private readonly store: ContentStore,
    private readonly built: BuiltFiles,
    private readonly file: OpenFile,
    readonly size: number,
  ) {
    const direct = openDirect(file.path, constants.O_WRONLY);
    this.#builder = new FileBuilder({ fd: file.fd, direct }, size, store.hashing.openerFor(size));
  }

  /** Undefined where staging could not take it. */
  static begin(store: ContentStore, size: number): ArrivingFile | undefined {
    const { built } = store;
    const file = built?.create(size);
    try {
      return built && file && new ArrivingFile(store, built, file, size);
    } catch (error) {
      if (file) built?.discard(file);
      throw error;
    }
  }

  /** False, here and below, if the file cannot be completed. */
  async addArrived(chunks: readonly StoredObject[]): Promise<boolean> {
    for (const chunk of chunks) {
      this.#chunks.push(partOf(chunk));
      if (!(await this.#builder.append(chunk.bytes))) return false;
    }
    return true;
  }

  async addStored(chunks: readonly Part[], pace: Pace): Promise<boolean> {
    let lackingBytes = 0;
    for (const chunk of chunks) {
      this.#chunks.push(chunk);
      lackingBytes += chunk.size;
    }
    for await (const bytes of storedChunks(this.store, chunks)) {
      if (!(await this.#builder.append(bytes))) return false;
      lackingBytes -= bytes.length;
      if (pace.due) await pace.rest();
    }
    return lackingBytes === 0;
  }

  /** If what was written has that hash, it is kept for staging, and this resolves to its groups and list. */
  async finish(hash: string): Promise<StoredObject[] | undefined> {
    if ((await this.#builder.finish()) !== hash) return undefined;
    await fsyncFd(this.file.fd);
    this.built.keep(this.file, { hash, size: this.size });
    this.#kept = true;
    return treeOf(hash, this.#chunks);
  }

  async close(): Promise<void> {
    await this.#builder.close();
    if (!this.#kept) this.built.discard(this.file);
  }
}
