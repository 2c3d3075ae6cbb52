import { codeOf } from '../base/errors.js';
import type { Pace } from '../base/pace.js';
import { MAX_CHUNK_BYTES } from '../repository/store/chunker.js';
import type { ContentStore } from '../repository/store/content-store.js';
import { isSound, partsIn, type Part } from '../repository/store/objects.js';
import { keyOf } from './findings.js';

export interface StoredCopy {
  readonly state: 'sound' | 'corrupt' | 'unreadable' | 'missing';
  /** The objects that do not match their hashes. */
  readonly corrupt: readonly string[];
  /** Those that the disk failed to read, which may be sound. */
  readonly unreadable: readonly string[];
}

type Bad = Record<'corrupt' | 'unreadable', Set<string>>;

/** Rehashes files in the node's own store, each object once. It drops nothing. Hold a lease meanwhile. */
export class StoreReader {
  readBytes = 0;
  readonly #sound = new Set<number>();

  constructor(
    private readonly store: ContentStore,
    private readonly pace: Pace,
  ) {
    // What was read ahead says nothing of the disk as it is now.
    store.forgetReads();
  }

  isKnownSound(hash: string): boolean {
    return this.#sound.has(keyOf(hash));
  }

  async check(file: Part): Promise<StoredCopy> {
    const bad: Bad = { corrupt: new Set(), unreadable: new Set() };
    const whole = await this.#check(file.hash, file.size > MAX_CHUNK_BYTES ? 2 : 0, bad);
    const fault = bad.corrupt.size > 0 ? 'corrupt' : bad.unreadable.size > 0 ? 'unreadable' : 'missing';
    return { state: whole ? 'sound' : fault, corrupt: [...bad.corrupt], unreadable: [...bad.unreadable] };
  }

  /** `depth`: 2 for a list, 1 for a group, 0 for a chunk. */
  async #check(hash: string, depth: number, bad: Bad): Promise<boolean> {
    if (this.pace.due) await this.pace.rest();
    if (this.isKnownSound(hash)) return true;
    if (!this.store.locate(hash)) return false;
    let object;
    try {
      object = this.store.peek(hash);
    } catch (error) {
      if (codeOf(error) !== 'EIO') throw error;
      bad.unreadable.add(hash);
      return false;
    }
    this.readBytes += object?.bytes.length ?? 0;
    if (!object || !isSound(object)) {
      bad.corrupt.add(hash);
      return false;
    }
    let whole = true;
    for (const part of depth > 0 ? partsIn(object) : [])
      whole = (await this.#check(part.hash, depth - 1, bad)) && whole;
    if (whole) this.#sound.add(keyOf(hash));
    return whole;
  }
}
