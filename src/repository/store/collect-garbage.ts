import { isDiskFull } from '../../base/errors.js';
import type { Database } from '../index/database.js';
import type { Outline } from '../index/history.js';
import type { Replica } from '../index/replica.js';
import { contentOf } from '../index/revision.js';
import { isFile, type FileItem, type Item } from '../item.js';
import type { Pace } from '../../base/pace.js';
import { MAX_CHUNK_BYTES } from './chunker.js';
import type { ContentStore, Location } from './content-store.js';

export interface Retention {
  readonly revisions: number;
  /** For bytes that only history holds. */
  readonly maxBytes: number;
}

/** With lower stores, old bytes may leave the node while their revision stays. */
export interface Eviction {
  /** False while it is not known that a lower store has them all. */
  allows(files: readonly FileItem[]): boolean;
  /** It allows more than at the last collection. */
  due: boolean;
}

/** A pack with less of it in use than this is rewritten. */
const LEAST_USE = 0.7;

/**
 * The revisions in the order in which they are retained. However many deploys have failed since, the
 * head, the one that it undoes, those that are rolling out and the last healthy one are `pinned`, with the bytes that they replaced. The one that a
 * rollback would go to, `previous`, comes next, and those of a history that this node gave up come last.
 */
function revisionsOf({ history, head, rollouts }: Replica) {
  const healthy = history.get(rollouts.has(head?.id) ? head?.previous : head && contentOf(head));
  const open = rollouts.terms.flatMap(({ id }) => [id, history.get(id)?.previous]);
  const rank = ({ id, founding }: Outline) => {
    if (id === healthy?.previous) return 0;
    return founding.id === head?.founding.id ? 1 : 2;
  };
  const isPinned = ({ id }: Outline) => [head?.id, head?.undoes?.id, healthy?.id, ...open].includes(id);
  const all = history.outlines();
  return {
    previous: healthy?.previous,
    pinned: all.filter(isPinned),
    others: all.filter((revision) => !isPinned(revision)).sort((a, b) => rank(a) - rank(b)),
  };
}

/** Forgets the revisions past the count, and says whether there were any. */
export function pruneHistory(replica: Replica, { revisions }: Retention): boolean {
  const { pinned, others } = revisionsOf(replica);
  // With failed deploys in between, the way to roll back past them is kept beyond the count.
  const old = others.slice(Math.max(revisions - pinned.length, Number(pinned.length > 1)));
  replica.history.drop(old.map((revision) => revision.id));
  return old.length > 0;
}

/**
 * Frees what neither `inUse` nor retained history names. Nothing may add to the store meanwhile;
 * reading from it goes on, since an object is moved before its old pack goes. If a list cannot be
 * read, it throws before it frees anything: there is no telling which chunks are in use.
 */
export async function collectGarbage(
  {
    store,
    database,
    replica,
    eviction,
  }: { store: ContentStore; database: Database; replica: Replica; eviction?: Eviction },
  inUse: readonly (() => Iterable<Item>)[],
  retention: Retention,
  pace: Pace,
): Promise<void> {
  // 52 bits of each hash: a number needs no heap, and a false match only spares some garbage.
  const marked = new Set<number>();
  const keyOf = (hash: string) => parseInt(hash.slice(0, 13), 16);
  const listsRead = new Set<string>();
  /** Returns the stored bytes that only history holds of it, and that no earlier call has counted. */
  const mark = (item: Item | null, into: Set<number>): number => {
    if (!isFile(item) || listsRead.has(item.hash)) return 0;
    const tree = item.size > MAX_CHUNK_BYTES ? store.treeOf(item.hash) : null;
    if (tree) listsRead.add(item.hash);
    let addedBytes = 0;
    for (const { hash, size } of tree
      ? [{ hash: item.hash, size: 0 }, ...tree.groups, ...tree.chunks]
      : [item]) {
      const key = keyOf(hash);
      if (marked.has(key) || into.has(key)) continue;
      into.add(key);
      if (into !== marked && store.locate(hash)) addedBytes += size;
    }
    return addedBytes;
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
  const { pinned, others, previous } = revisionsOf(replica);
  const revisions = [...pinned, ...others];
  let historyBytes = 0;
  for (const [index, { id }] of revisions.entries()) {
    const own = new Set<number>();
    const replaced = (replica.history.changesOf(id) ?? []).map(({ before }) => before).filter(isFile);
    for (const file of replaced) {
      historyBytes += mark(file, own);
      if (pace.due) await pace.rest();
    }
    const over = historyBytes > retention.maxBytes;
    if (over && eviction) {
      // What is live, or recent, stays anyway.
      const leaving = replaced.filter(({ hash }) => !marked.has(keyOf(hash)) && store.locate(hash));
      if (eviction.allows(leaving)) continue;
    } else if (over && index >= pinned.length) {
      replica.history.drop(
        revisions.slice(index).map(({ id: old }) => old),
        previous,
      );
      break;
    }
    for (const key of own) marked.add(key);
  }

  const garbage: string[] = [];
  const usedBytes = new Map<number, number>();
  for (const [hash, pack, , length] of store.index.values()) {
    if (marked.has(keyOf(hash))) usedBytes.set(pack, (usedBytes.get(pack) ?? 0) + length);
    else garbage.push(hash);
    if (pace.due) await pace.rest();
  }
  // One transaction: a list must never outlive its parts.
  if (garbage.length > 0) database.transaction(() => garbage.forEach((hash) => store.index.delete(hash)));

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
