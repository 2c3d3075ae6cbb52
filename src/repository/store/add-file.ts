import { codeOf } from '../../base/errors.js';
import type { Pace } from '../../base/pace.js';
import { LEAST_BUILT_BYTES } from './built-files.js';
import type { ContentStore } from './content-store.js';
import { blocks } from './hash-thread.js';
import { treeOf, type Part, type StoredObject } from './objects.js';
import { blobsIn } from './split-file.js';

/** A list of this length stands for about 4 GiB. More chunks would not fit the thread's heap. */
const MOST_EARLIER_LIST_BYTES = 160 * 1024;

/** Some chunks of a large file, in its order. Their bytes are valid until the listener resolves. */
export interface ReadBatch {
  /** With the first batch. `earlier` is the hash of the version that `earlierAt` counts in. */
  readonly begins?: { readonly size: number; readonly earlier?: string };
  readonly chunks: readonly StoredObject[];
  /** Those that the store lacked. */
  readonly added: ReadonlySet<StoredObject>;
  readonly earlierAt: readonly number[];
  /** Of the whole file, with the last batch. */
  readonly hash?: string;
}

export type ChunkListener = (batch: ReadBatch) => Promise<void>;

/** Empty if it is not at hand. */
export function chunksOfEarlier(store: ContentStore, hash: string): Part[] {
  try {
    const location = store.locate(hash);
    if (location?.[4] !== 'l' || location[3] > MOST_EARLIER_LIST_BYTES) return [];
    return store.treeOf(hash)?.chunks ?? [];
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    return [];
  }
}

/** Stores a file of several chunks, and returns its hash. */
export function addLargeFile(
  store: ContentStore,
  fd: number,
  size: number,
  pace: Pace,
  listener?: ChunkListener,
  earlier?: Part,
): Promise<string> {
  const known = earlier && size >= LEAST_BUILT_BYTES ? chunksOfEarlier(store, earlier.hash) : [];
  const begins = { size, earlier: known.length > 0 ? earlier?.hash : undefined };
  return store.hashing.run(size, async (open) => {
    const job = open('cut', fd, size, known);
    const steps: ReturnType<typeof job.step>[] = [];
    try {
      for (const all: Part[] = []; ;) {
        while (steps.length < job.depth - 1) steps.push(job.step(blocks.take()));
        const [block, { chunks: parts, earlierAt, hash }] = await (steps.shift() ?? job.step(blocks.take()));
        const chunks = blobsIn(block, parts);
        const added = new Set(store.addMissing(chunks));
        await listener?.({ begins: all.length === 0 ? begins : undefined, chunks, added, earlierAt, hash });
        all.push(...parts);
        blocks.give(block);
        await store.room();
        if (pace.due) await pace.rest();
        if (!hash) continue;
        store.addMissing(treeOf(hash, all));
        return hash;
      }
    } finally {
      await job.close();
    }
  });
}
