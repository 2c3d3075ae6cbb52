import { codeOf } from '../../base/errors.js';
import { Pace } from '../../base/pace.js';
import { chunksOfEarlier } from '../../repository/store/add-file.js';
import { ArrivingFile } from '../../repository/store/arriving-file.js';
import { KEPT_MS } from '../../repository/store/built-files.js';
import type { ContentStore } from '../../repository/store/content-store.js';
import type { Part, StoredObject } from '../../repository/store/objects.js';
import type { FilePart } from './prefetch-protocol.js';

/** A sender that is silent for this long has given its file up. */
const SILENCE_MS = 5_000;
const MOST_AT_ONCE = 4;

interface Arrival {
  readonly file: ArrivingFile;
  readonly earlier: readonly Part[];
  readonly waiting: (() => void)[];
  silence?: NodeJS.Timeout;
}

/** Follows the senders' recipes, one file of each at a time. A file that fails is dropped, and staged from the store later. */
export class FileArrivals {
  readonly #bySender = new Map<string, Arrival>();
  readonly #trees = new Map<string, StoredObject[]>();

  constructor(
    private readonly store: ContentStore,
    private readonly signal: AbortSignal,
  ) {}

  /** The calls for one sender must not overlap. `chunks` came with the part, and are in the store. */
  async take(sender: string, part: FilePart | undefined, chunks: readonly StoredObject[]): Promise<void> {
    if (!part || part.begins) await this.#end(sender);
    let goesOn = false;
    try {
      if (part?.begins) this.#begin(sender, part.begins);
      const arrival = this.#bySender.get(sender);
      if (!part || !arrival) return;
      clearTimeout(arrival.silence);
      goesOn = await this.#follow(arrival, part, chunks);
      if (goesOn) arrival.silence = setTimeout(() => void this.#end(sender), SILENCE_MS).unref();
    } catch (error) {
      if (codeOf(error) === undefined && !this.signal.aborted) throw error;
    } finally {
      if (!goesOn) await this.#end(sender);
    }
  }

  /** The groups and lists of those of the files that were built here. It waits for any that may be under way. */
  async treesOf(files: readonly Part[]): Promise<StoredObject[][]> {
    for (const sender of [...this.#bySender.keys()]) {
      const arrival = this.#bySender.get(sender);
      if (arrival && files.some(({ hash, size }) => size === arrival.file.size && !this.#trees.has(hash)))
        await new Promise<void>((resolve) => arrival.waiting.push(resolve));
    }
    return files.map(({ hash }) => this.#trees.get(hash)).filter((tree) => tree !== undefined);
  }

  /** Drops the files that wait for their next part. One that is being written ends by the signal. */
  stop(): void {
    for (const [sender, { silence }] of this.#bySender) if (silence) void this.#end(sender);
  }

  #begin(sender: string, { size, earlier: hash }: NonNullable<FilePart['begins']>): void {
    const earlier = hash === undefined ? [] : chunksOfEarlier(this.store, hash);
    const file = this.#bySender.size < MOST_AT_ONCE && ArrivingFile.begin(this.store, size);
    if (file) this.#bySender.set(sender, { file, earlier, waiting: [] });
  }

  /** Resolves to whether more is to come. */
  async #follow(
    arrival: Arrival,
    { pieces, hash }: FilePart,
    chunks: readonly StoredObject[],
  ): Promise<boolean> {
    const { file, earlier } = arrival;
    const pace = new Pace(this.signal);
    arrival.silence = undefined;
    let at = 0;
    for (const piece of pieces) {
      let added;
      if (typeof piece === 'number') added = await file.addArrived(chunks.slice(at, (at += piece)));
      else if (!Array.isArray(piece)) added = await file.addStored([piece], pace);
      else {
        const [start, end] = [piece[0], piece[0] + piece[1]];
        added = end <= earlier.length && (await file.addStored(earlier.slice(start, end), pace));
      }
      if (!added) return false;
    }
    this.signal.throwIfAborted();
    if (hash === undefined) return true;
    // The fetch needs this next, and the disk can do it together with the file.
    this.store.flush().catch(() => undefined);
    const tree = await file.finish(hash);
    if (tree) {
      this.#trees.set(hash, tree);
      setTimeout(() => this.#trees.delete(hash), KEPT_MS).unref();
    }
    return false;
  }

  async #end(sender: string): Promise<void> {
    const arrival = this.#bySender.get(sender);
    if (!arrival) return;
    this.#bySender.delete(sender);
    clearTimeout(arrival.silence);
    await arrival.file.close().catch(() => undefined);
    for (const wake of arrival.waiting) wake();
  }
}
