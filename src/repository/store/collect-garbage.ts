import { isDiskFull } from '../../base/errors.js';
import type { Replica } from '../index/replica.js';
import { isFile, type FileItem, type Item } from '../item.js';
import type { Pace } from '../../base/pace.js';
import { MAX_CHUNK_BYTES } from './chunker.js';
import type { ContentStore, Location } from './content-store.js';
import { fitHistory, type Retention } from './retention.js';

/** With lower stores, old bytes may leave the node while their revision stays. */
export interface Eviction {
  /** False while it is not known that a lower store has them all. */
  allows(files: readonly FileItem[]): boolean;
  /** It allows more than at the last collection. */
  due: boolean;
}

/** A pack with less of it in use than this is rewritten. */
const LEAST_USE = 0.7;

/** The objects that some files are made of. */
class Marks {
  /** 52 bits of each hash: a number needs no heap, and a false match only spares some garbage. */
  readonly keys = new Set<number>();
  readonly listsRead = new Set<string>();

  take({ keys, listsRead }: Marks): void {
    for (const key of keys) this.keys.add(key);
    for (const hash of listsRead) this.listsRead.add(hash);
  }
}

const keyOf = (hash: string) => parseInt(hash.slice(0, 13), 16);

/**
 * Frees what neither `inUse` nor retained history names. Nothing may add to the store meanwhile;
 * reading from it goes on, since an object is moved before its old pack goes. If a list cannot be
 * read, it throws before it frees anything: there is no telling which chunks are in use.
 */
export async function collectGarbage(
  { store, replica, eviction }: { store: ContentStore; replica: Replica; eviction?: Eviction },
  inUse: readonly (() => Iterable<Item>)[],
  retention: Retention,
  pace: Pace,
): Promise<void> {
  const marked = new Marks();
  /** Returns the stored bytes that only history holds of it, and that are not marked yet. */
  const mark = (item: Item | null, into: Marks): number => {
    if (!isFile(item) || marked.listsRead.has(item.hash) || into.listsRead.has(item.hash)) return 0;
    const tree = item.size > MAX_CHUNK_BYTES ? store.treeOf(item.hash) : null;
    if (tree) into.listsRead.add(item.hash);
    let addedBytes = 0;
    for (const { hash, size } of tree
      ? [{ hash: item.hash, size: 0 }, ...tree.groups, ...tree.chunks]
      : [item]) {
      const key = keyOf(hash);
      if (marked.keys.has(key) || into.keys.has(key)) continue;
      into.keys.add(key);
      if (into !== marked && store.locate(hash)) addedBytes += size;
    }
    return addedBytes;
  };
  const weigh = async (files: readonly FileItem[], into: Marks) => {
    let bytes = 0;
    for (const file of files) {
      bytes += mark(file, into);
      if (pace.due) await pace.rest();
    }
    return bytes;
  };

  if (eviction) eviction.due = false;
  store.packs.seal();
  await store.flush();
  for (const items of inUse) {
    for (const item of items()) {
      mark(item, marked);
      if (pace.due) await pace.rest();
    }
  }
  let historyBytes = 0;
  await fitHistory(replica, retention, pace, {
    scale: () => {
      const own = new Marks();
      return (files) => weigh(files, own);
    },
    admit: async (files, { pinned, behind }) => {
      const own = new Marks();
      const bytes = await weigh(files, own);
      const fits = !behind && (bytes === 0 || historyBytes + bytes <= retention.maxBytes);
      if (!fits && eviction) {
        // What is live, or recent, stays anyway.
        const leaving = files.filter(({ hash }) => !marked.keys.has(keyOf(hash)) && store.locate(hash));
        if (eviction.allows(leaving)) return { fits, stays: true };
      } else if (!fits && !pinned) return { fits, stays: false };
      if (fits) historyBytes += bytes;
      marked.take(own);
      return { fits, stays: true };
    },
  });

  const garbage: string[] = [];
  const usedBytes = new Map<number, number>();
  for (const [hash, pack, , length] of store.index.values()) {
    if (marked.keys.has(keyOf(hash))) usedBytes.set(pack, (usedBytes.get(pack) ?? 0) + length);
    else garbage.push(hash);
    if (pace.due) await pace.rest();
  }
  // One transaction: a list must never outlive its parts.
  if (garbage.length > 0) store.index.remove(garbage);

  const sparse = new Map<number, Location[]>();
  for (const [pack, size] of [...store.packs.sizes]) {
    const used = usedBytes.get(pack);
    if (used === undefined) store.packs.remove(pack);
    else if (used < size * LEAST_USE) sparse.set(pack, []);
  }
  for (const location of sparse.size > 0 ? store.index.values() : []) {
    sparse.get(location[1])?.push(location);
    if (pace.due) await pace.rest();
  }
  try {
    for (const [pack, locations] of sparse) {
      const write = store.beginWrite();
      for (const [hash] of locations.sort((a, b) => a[2] - b[2])) {
        const object = store.read(hash, true);
        if (object) store.add([object], { moving: true });
        if (pace.due) await pace.rest();
      }
      await write.flush();
      store.packs.remove(pack);
    }
  } catch (error) {
    if (!isDiskFull(error)) throw error;
  }
}
