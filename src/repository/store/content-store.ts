import { createHash } from 'node:crypto';
import { Listeners } from '../../base/listeners.js';
import { codeOf, DeploysyncError, isDiskFull } from '../../base/errors.js';
import type { Database } from '../index/database.js';
import type { Pace } from '../../base/pace.js';
import { requireSpace } from '../file-io.js';
import { LEAST_BULK_BYTES, type BulkFile } from '../write-behind.js';
import { addLargeFile, type ChunkListener } from './add-file.js';
import type { BuiltFiles } from './built-files.js';
import { MAX_CHUNK_BYTES, MIN_CHUNK_BYTES } from './chunker.js';
import { FileBuilder } from './file-builder.js';
import { HashThread } from './hash-thread.js';
import { ObjectIndex, type Location } from './object-index.js';
import { isSound, partsIn, type Part, type StoredObject } from './objects.js';
import { Packs } from './packs.js';
import { readSmallFile } from './split-file.js';
import { storedChunks } from './stored-chunks.js';
import { isZeroChunk } from './zero-chunks.js';

export type { Location };

/** One writer's claim on the store, from before its first `has` or `add`. */
export interface StoreWrite {
  /** Resolves only if all that the writer added, or found there already, is durable. */
  flush(): Promise<void>;
}

const BLOCK_BYTES = 1024 * 1024;
/** A transaction stops the event loop until the disk has emptied its cache, so full packs share one. */
const UNINDEXED = { mostMs: 2_000, mostObjects: 10_000 };

const lacking = () => new DeploysyncError('content-unavailable', 'its stored copy is missing or damaged');

/** Bytes by SHA-256. A file's list is added only after all its parts, so `has` speaks for the whole file. */
export class ContentStore {
  /** An object was found damaged or unreadable, so some file may lack it. */
  damaged = false;
  addedBytes = 0;
  readonly added = new Listeners();
  /** Who wants the chunks of a change of this size while it is read, if anyone. */
  listenerFor: (changeBytes: number) => ChunkListener | undefined = () => undefined;
  readonly hashing = new HashThread();
  /** These two are for this folder alone, which ESLint sees to. */
  readonly packs: Packs;
  readonly index: ObjectIndex;
  /** Readable already, but not durable and not in the index. */
  readonly #fresh = new Map<string, Location>();
  /** The disk failed to read these. They count as missing, so that a copy is sought, but stay until there is one. */
  readonly #unreadable = new Set<string>();
  /** The last time that fresh objects were lost. Each loss is a new value. */
  #loss?: { readonly cause: unknown };
  #freshSinceMs = 0;
  #flushing: Promise<unknown> = Promise.resolve();

  constructor(
    readonly directory: string,
    database: Database,
    /** Hears of each write in `directory` that the disk fails. */
    readonly writeFailed: (error: unknown) => void = () => undefined,
    readonly built?: BuiltFiles,
  ) {
    this.packs = new Packs(directory);
    this.index = new ObjectIndex(database);
  }

  /** Resolves once the writes under way leave room for more. */
  room(): Promise<void> {
    return this.packs.behind.room();
  }

  /** On disk, garbage included. */
  get storedBytes(): number {
    return [...this.packs.sizes.values()].reduce((sum, size) => sum + size, 0);
  }

  /** What has been flushed. */
  *objects(): Generator<{ hash: string; isList: boolean }> {
    for (const location of this.index.values()) yield { hash: location[0], isList: location[4] === 'l' };
  }

  async remove(hashes: readonly string[]): Promise<void> {
    await this.flush();
    this.index.remove(hashes);
  }

  /** The next read comes from the disk. */
  forgetReads(): void {
    this.packs.closeReader();
  }

  /** Writes a large file's bytes, verified, to the new file that `open` gives. It may have to begin again. */
  async copyTo(open: () => BulkFile, file: Part, pace: Pace): Promise<void> {
    const chunks = this.treeOf(file.hash)?.chunks ?? [];
    const hash = await this.hashing.run(file.size, async (openJob) => {
      const builder = new FileBuilder(open(), file.size, openJob);
      try {
        for await (const bytes of storedChunks(this, chunks)) {
          if (!(await builder.append(bytes))) return undefined;
          if (pace.due) await pace.rest();
        }
        return await builder.finish();
      } finally {
        await builder.close();
      }
    });
    if (hash === file.hash) return;
    // What was read ahead may be sounder than what was just read.
    this.forgetReads();
    for (const steps = this.#condemn(file, chunks); !steps.next().done;) if (pace.due) await pace.rest();
  }

  /** Refuses files that would not fit in `directory`. Only then does it look for their holes, which take no room. */
  requireSpaceFor(directory: string, files: readonly Part[], otherBytes = 0): void {
    const bytes = files.reduce((sum, { size }) => sum + size, otherBytes);
    try {
      requireSpace(directory, bytes);
    } catch (error) {
      if (!isDiskFull(error)) throw error;
      this.built?.clear();
      let holeBytes = 0;
      for (const { hash } of files.filter(({ size }) => size > MAX_CHUNK_BYTES))
        for (const chunk of this.treeOf(hash)?.chunks ?? []) if (isZeroChunk(chunk)) holeBytes += chunk.size;
      requireSpace(directory, bytes - holeBytes);
    }
  }

  locate(hash: string): Location | undefined {
    return this.#fresh.get(hash) ?? this.index.get(hash);
  }

  /** Where another thread can read a small file that has been flushed, until the next collection. It must check the hash. */
  extentOf(hash: string): { file: string; offset: number; length: number } | undefined {
    const location = this.index.get(hash);
    return location && { file: this.packs.fileOf(location[1]), offset: location[2], length: location[3] };
  }

  has(hash: string): boolean {
    return (this.#fresh.has(hash) || this.index.has(hash)) && !this.#unreadable.has(hash);
  }

  /** Null if the object is missing. With `verify`, a damaged one is dropped and so is missing too. Throws if it cannot be read. */
  read(hash: string, verify: boolean, into?: Buffer): StoredObject | null {
    const location = this.locate(hash);
    return location ? this.readAt(location, verify, into) : null;
  }

  /** The same, for a location that was looked up in this turn. */
  readAt(location: Location, verify: boolean, into?: Buffer): StoredObject | null {
    const { 0: hash, 1: pack, 2: offset, 3: length, 4: kind } = location;
    const object = {
      hash,
      bytes: into?.subarray(0, length) ?? Buffer.allocUnsafe(length),
      list: kind === 'l',
    };
    try {
      if (this.packs.read(pack, offset, object.bytes, kind === 'k') && (!verify || isSound(object)))
        return object;
    } catch (error) {
      if (codeOf(error) === 'EIO') this.doubt(hash);
      throw error;
    }
    this.drop(hash);
    return null;
  }

  /** An object as the disk holds it, sound or not. Null if it is missing. Throws if it cannot be read. */
  peek(hash: string): StoredObject | null {
    const location = this.locate(hash);
    if (!location) return null;
    const bytes = Buffer.allocUnsafe(location[3]);
    return this.packs.read(location[1], location[2], bytes, true)
      ? { hash, bytes, list: location[4] === 'l' }
      : null;
  }

  /** For an object that cannot be read, which proves nothing: it is replaced if a copy is found. Only a fresh one is dropped. */
  doubt(hash: string): void {
    if (this.#fresh.has(hash)) return this.drop(hash);
    this.damaged = true;
    this.#unreadable.add(hash);
  }

  /** Once copies have been sought, so that what found none is read again when it is next needed. */
  clearDoubts(): void {
    this.#unreadable.clear();
  }

  /** Reads a doubted file again, and ends the doubt if all of it reads soundly now. */
  async readsAgain(file: Part, pace: Pace): Promise<boolean> {
    if (!this.#unreadable.has(file.hash)) return false;
    try {
      for (const blocks = this.blocksOf(file); !blocks.next().done;) if (pace.due) await pace.rest();
      const tree = file.size > MAX_CHUNK_BYTES ? this.treeOf(file.hash) : null;
      for (const { hash } of [file, ...(tree?.groups ?? []), ...(tree?.chunks ?? [])])
        this.#unreadable.delete(hash);
      return true;
    } catch (error) {
      if (codeOf(error) !== 'EIO' && codeOf(error) !== 'content-unavailable') throw error;
      return false;
    }
  }

  /** For an object that is damaged. */
  drop(hash: string): void {
    this.damaged = true;
    if (this.#fresh.has(hash))
      this.#loseFresh(
        new DeploysyncError('EIO', `what was written to ${this.packs.directory} does not read back`),
      );
    else this.index.remove([hash]);
  }

  /** All go, since a list must never outlive its parts. Every write that is under way fails. */
  #loseFresh(cause: unknown): void {
    this.#fresh.clear();
    this.#loss = { cause };
    this.writeFailed(cause);
  }

  /** The parts of a list may have been lost since its writer added them, or found them there. */
  #requireParts(objects: readonly StoredObject[]): void {
    if (!this.#loss || !objects.some(({ list }) => list)) return;
    const beside = new Map(objects.map((object) => [object.hash, object]));
    for (const { hash } of objects.filter(({ list }) => list).flatMap(partsIn)) {
      const group = beside.get(hash) ?? this.read(hash, true);
      if (!group || partsIn(group).some((chunk) => !this.has(chunk.hash))) throw this.#loss.cause;
    }
  }

  /** Appends the objects, even those that the index has. `moving`: out of a pack that is about to go, so they may use the reserve. */
  add(given: readonly StoredObject[], { moving = false } = {}): void {
    if (!moving) this.#requireParts(given);
    // A second fresh copy would take the place of one that another writer's flush is making durable.
    const objects = given.filter(({ hash }) => !this.#fresh.has(hash));
    if (objects.length === 0) return;
    const buffers = objects.map((object) => object.bytes);
    const bulk =
      buffers.reduce((sum, { length }) => sum + length, 0) >=
      Math.max(LEAST_BULK_BYTES, objects.length * MIN_CHUNK_BYTES);
    const { pack, offset: start, sealed } = this.#append(buffers, bulk, moving);
    const blobKind = bulk ? 'k' : 'b';
    if (this.#fresh.size === 0) this.#freshSinceMs = performance.now();
    let offset = start;
    for (const { hash, bytes, list } of objects) {
      this.#fresh.set(hash, [hash, pack, offset, bytes.length, list ? 'l' : blobKind]);
      this.#unreadable.delete(hash);
      offset += bytes.length;
    }
    this.addedBytes += offset - start;
    // Pack by pack, so that the disk works while the rest arrives, and a transfer resumes after a crash.
    // If this fails, each writer's own flush says so.
    if (sealed) this.#sync({ mayWait: true }).catch(() => undefined);
    this.added.tell();
  }

  #append(...args: Parameters<Packs['append']>): ReturnType<Packs['append']> {
    try {
      return this.packs.append(...args);
    } catch (error) {
      // Our own refusal of one large change says nothing of the next.
      if (!(error instanceof DeploysyncError)) this.writeFailed(error);
      throw error;
    }
  }

  /** Appends the objects that the store lacks, and returns those. */
  addMissing(objects: readonly StoredObject[]): StoredObject[] {
    const missing = new Map<string, StoredObject>();
    for (const object of objects) if (!this.has(object.hash)) missing.set(object.hash, object);
    const added = [...missing.values()];
    this.add(added);
    return added;
  }

  /** A failed sync loses what any writer has added, and only the writers that had begun can be told. */
  beginWrite(): StoreWrite {
    const lossBefore = this.#loss;
    return {
      flush: async () => {
        await this.#sync();
        if (this.#loss && this.#loss !== lossBefore) throw this.#loss.cause;
      },
    };
  }

  /** Makes durable what is in the store now. It says nothing of what was added earlier: a writer uses `beginWrite`. */
  flush(): Promise<void> {
    return this.beginWrite().flush();
  }

  /** `mayWait`: the index may hear of the objects at a later call. */
  #sync({ mayWait = false } = {}): Promise<void> {
    const flushed = this.#flushing.then(async () => {
      const locations = [...this.#fresh.values()];
      try {
        await this.packs.sync();
      } catch (error) {
        // The kernel may have thrown these pages away, and a second fsync would not say so.
        this.#loseFresh(error);
        throw error;
      }
      const freshMs = performance.now() - this.#freshSinceMs;
      if (mayWait && freshMs < UNINDEXED.mostMs && locations.length < UNINDEXED.mostObjects) return;
      const current = locations.filter((location) => this.#fresh.get(location[0]) === location);
      if (current.length === 0) return;
      this.index.add(current);
      for (const [hash] of current) this.#fresh.delete(hash);
      this.#freshSinceMs = performance.now();
    });
    this.#flushing = flushed.catch(() => undefined);
    return flushed;
  }

  /** Stores the first `size` bytes of an open file, and returns their hash. An `earlier` version makes that faster. */
  async addFile(
    fd: number,
    size: number,
    pace: Pace,
    listener?: ChunkListener,
    earlier?: Part,
  ): Promise<string> {
    if (size > MAX_CHUNK_BYTES) return addLargeFile(this, fd, size, pace, listener, earlier);
    const blob = readSmallFile(fd, size);
    if (!this.has(blob.hash)) this.add([blob]);
    return blob.hash;
  }

  /** A large file's groups and chunks; null if its list or a group is missing or damaged. */
  treeOf(hash: string): { groups: Part[]; chunks: Part[] } | null {
    const list = this.read(hash, true);
    const groups = list ? partsIn(list) : [];
    const objects = groups.map((group) => this.read(group.hash, true));
    return list && objects.every((group) => group !== null)
      ? { groups, chunks: objects.flatMap(partsIn) }
      : null;
  }

  /** Whether all of a file's parts are there. If not, the store no longer claims to have it. */
  isWhole({ hash, size }: Part): boolean {
    if (!this.has(hash)) return false;
    if (size <= MAX_CHUNK_BYTES) return true;
    try {
      const absent = this.treeOf(hash)?.chunks.filter((chunk) => !this.has(chunk.hash));
      if (absent?.length === 0) return true;
      if (absent?.every((chunk) => this.locate(chunk.hash))) this.doubt(hash);
      else this.drop(hash);
    } catch (error) {
      if (codeOf(error) !== 'EIO') throw error;
      this.doubt(hash);
    }
    return false;
  }

  /**
   * A file's bytes in blocks, each valid until the next. All but the last fill `scratch` up to its
   * last chunk's worth, or are empty: a chance to rest. Throws at the end if they do not match the hash.
   */
  *blocksOf(file: Part, scratch?: Buffer): Generator<Buffer> {
    if (file.size <= MAX_CHUNK_BYTES) {
      const blob = this.read(file.hash, true, scratch);
      if (!blob) throw lacking();
      yield blob.bytes;
      return;
    }
    const chunks = this.treeOf(file.hash)?.chunks ?? [];
    const whole = createHash('sha256');
    const block = scratch ?? Buffer.allocUnsafe(Math.min(file.size, BLOCK_BYTES) + MAX_CHUNK_BYTES);
    const full = block.subarray(0, block.length - MAX_CHUNK_BYTES);
    let filled = 0;
    for (const chunk of chunks) {
      if (isZeroChunk(chunk)) block.fill(0, filled, filled + chunk.size);
      else if (!this.read(chunk.hash, false, block.subarray(filled))) break;
      if ((filled += chunk.size) < full.length) continue;
      whole.update(full);
      yield full;
      filled = block.copy(block, 0, full.length, filled);
    }
    if (whole.update(block.subarray(0, filled)).digest('hex') === file.hash) {
      yield block.subarray(0, filled);
      return;
    }
    yield* this.#condemn(file, chunks);
  }

  /** Reading each chunk verified drops those that are damaged, so that they are fetched again. It yields chances to rest. */
  *#condemn(file: Part, chunks: readonly Part[]): Generator<Buffer, never> {
    const block = Buffer.allocUnsafe(MAX_CHUNK_BYTES);
    for (const chunk of chunks) {
      this.read(chunk.hash, true, block);
      yield block.subarray(0, 0);
    }
    this.drop(file.hash);
    throw lacking();
  }

  async close(): Promise<void> {
    this.built?.clear();
    await this.hashing.end();
    this.packs.seal();
    await this.flush().catch(() => undefined);
    this.packs.closeReader();
  }
}
