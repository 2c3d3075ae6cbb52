import { isFile, type FileItem } from '../repository/item.js';
import { MAX_CHUNK_BYTES } from '../repository/store/chunker.js';
import { partsIn } from '../repository/store/objects.js';
import type { Version } from '../repository/version.js';
import { treesIn } from './copy-files.js';
import { inBatches, newestFirstIn, storeMoved, type RevisionStore } from './revision-store.js';
import type { StoreLink } from './store-link.js';
import { fill, filesIn, type WriteParts } from './write-store.js';

const REMOVALS_PER_CALL = 2000;

async function filesOf(store: RevisionStore, ids: readonly Version[]): Promise<FileItem[]> {
  const files: FileItem[][] = [];
  for (const id of ids) files.push(filesIn([{ step: await store.step(id) }]));
  return files.flat();
}

/** A large file whose list cannot be followed is left unnamed, so that it goes and is then copied anew. */
async function name(store: RevisionStore, files: readonly FileItem[], named: Set<string>): Promise<void> {
  for (const { hash, size } of files) if (size <= MAX_CHUNK_BYTES) named.add(hash);
  for await (const { list, groups } of treesIn(store, files))
    for (const { hash } of [list, ...partsIn(list), ...groups.flatMap(partsIn)]) named.add(hash);
}

/**
 * Drops from a store the revisions that retention has dropped here, and the bytes that nothing in it
 * names; and gives it any that it should have and lacks. Commits go on while it reads the store.
 */
export async function purgeStore(link: StoreLink, parts: WriteParts, retained: number): Promise<void> {
  const { store } = link;
  const revisionsIn = async () => (await newestFirstIn(store)).map(({ id }) => id);
  const before = await store.hashes();
  const all = await revisionsIn();
  const dropped = all.slice(retained).filter((id) => !parts.replica.history.get(id));
  const { head: marked, records } = await store.load();
  const files = [
    ...records.filter(isFile),
    ...(await filesOf(
      store,
      all.filter((id) => !dropped.includes(id)),
    )),
  ];
  await fill(store, parts, files);
  const named = new Set<string>();
  await name(store, files, named);

  await link.write(async () => {
    const head = await store.head();
    if (!head) return;
    if (head.generation !== marked?.generation) {
      const since = (await revisionsIn()).filter((id) => !all.includes(id));
      await name(store, await filesOf(store, since), named);
    }
    // The commit fails another master's write that began before it, and so may rest on the garbage. A later one stops the purge.
    const { generation, ...same } = head;
    await store.commit(head, { head: same, changes: new Map(), history: [], dropped });
    for (const batch of inBatches(
      before.filter((hash) => !named.has(hash)),
      REMOVALS_PER_CALL,
    )) {
      if ((await store.head())?.generation !== generation + 1) throw storeMoved();
      await store.remove(batch);
    }
  });
}
