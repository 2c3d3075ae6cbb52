import type { Pace } from '../repository/pace.js';
import { MAX_CHUNK_BYTES } from '../repository/store/chunker.js';
import type { ContentStore } from '../repository/store/content-store.js';
import { isSound, partsIn, type Part } from '../repository/store/objects.js';
import { keyOf } from './findings.js';

export interface StoredCopy {
  readonly state: 'sound' | 'corrupt' | 'missing';
  /** The objects that do not match their hashes. */
  readonly corrupt: readonly string[];
}

/** Rehashes files in the node's own store, each object once. It drops nothing. Hold a lease meanwhile. */
export class StoreReader {
  readBytes = 0;
  readonly #sound = new Set<number>();

  constructor(
    private readonly store: ContentStore,
    private readonly pace: Pace,
  ) {
    // What was read ahead says nothing of the disk as it is now.
    store.packs.closeReader();
  }

  isKnownSound(hash: string): boolean {
    return this.#sound.has(keyOf(hash));
  }

  async check(file: Part): Promise<StoredCopy> {
    const corrupt = new Set<string>();
    const whole = await this.#check(file.hash, file.size > MAX_CHUNK_BYTES ? 2 : 0, corrupt);
    return { state: whole ? 'sound' : corrupt.size > 0 ? 'corrupt' : 'missing', corrupt: [...corrupt] };
  }

  /** `depth`: 2 for a list, 1 for a group, 0 for a chunk. */
  async #check(hash: string, depth: number, corrupt: Set<string>): Promise<boolean> {
    if (this.pace.due) await this.pace.rest();
    if (this.isKnownSound(hash)) return true;
    if (!this.store.has(hash)) return false;
    const object = this.store.peek(hash);
    this.readBytes += object?.bytes.length ?? 0;
    if (!object || !isSound(object)) {
      corrupt.add(hash);
      return false;
    }
    let whole = true;
    for (const part of depth > 0 ? partsIn(object) : [])
      whole = (await this.#check(part.hash, depth - 1, corrupt)) && whole;
    if (whole) this.#sound.add(keyOf(hash));
    return whole;
  }
}
