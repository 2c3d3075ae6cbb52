import { MAX_CHUNK_BYTES } from '../repository/store/chunker.js';
import { isSound, partsIn, type Part, type StoredObject } from '../repository/store/objects.js';
import { inBatches, type RevisionStore } from './revision-store.js';

type Objects = Pick<RevisionStore, 'get'>;
type Target = Pick<RevisionStore, 'lacking' | 'put'>;

const HASHES_PER_CALL = 2000;
const BATCH_BYTES = 4 * 1024 * 1024;
const LISTS_PER_CALL = 32;

const distinct = <Given extends Part>(parts: readonly Given[]) => [
  ...new Map(parts.map((part) => [part.hash, part])).values(),
];
const hashesOf = (parts: readonly { hash: string }[]) => parts.map(({ hash }) => hash);

/** The parts that the store lacks. For a large file, having its list means having all of it. */
async function lackingIn<Given extends Part>(store: Target, parts: readonly Given[]): Promise<Given[]> {
  const lacking: Given[] = [];
  for (const batch of inBatches(distinct(parts), HASHES_PER_CALL)) {
    const absent = new Set(await store.lacking(hashesOf(batch)));
    lacking.push(...batch.filter(({ hash }) => absent.has(hash)));
  }
  return lacking;
}

const soundIn = async (store: Objects, parts: readonly Part[]) =>
  (await store.get(hashesOf(parts))).filter(isSound);

/** Resolves to the hashes that `from` could not give. */
async function copyBlobs(from: Objects, to: Target, blobs: readonly Part[]): Promise<Set<string>> {
  const failed = new Set(hashesOf(blobs));
  for (let next = 0; next < blobs.length;) {
    const batch: Part[] = [];
    for (
      let bytes = 0, part;
      bytes < BATCH_BYTES && batch.length < HASHES_PER_CALL && (part = blobs[next]);
      next++
    ) {
      batch.push(part);
      bytes += part.size;
    }
    const objects = (await soundIn(from, batch)).filter(({ list }) => !list);
    if (objects.length > 0) await to.put(objects);
    for (const { hash } of objects) failed.delete(hash);
  }
  return failed;
}

/** Each large file's list, with its groups, where the store has them all. */
export async function* treesIn(
  store: Objects,
  files: readonly Part[],
): AsyncGenerator<{ list: StoredObject; groups: StoredObject[] }> {
  for (const batch of inBatches(
    distinct(files.filter(({ size }) => size > MAX_CHUNK_BYTES)),
    LISTS_PER_CALL,
  )) {
    for (const list of (await soundIn(store, batch)).filter((object) => object.list)) {
      const wanted = distinct(partsIn(list));
      const groups: StoredObject[] = [];
      for (const some of inBatches(wanted, HASHES_PER_CALL)) groups.push(...(await soundIn(store, some)));
      if (groups.length === wanted.length) yield { list, groups };
    }
  }
}

/** Copies what `to` lacks of the files, verified, and a list only after its parts. Resolves to the files that `from` could not give. */
export async function copyFiles<File extends Part>(
  from: Objects,
  to: Target,
  files: readonly File[],
): Promise<File[]> {
  const wanted = await lackingIn(to, files);
  const failed = await copyBlobs(
    from,
    to,
    wanted.filter(({ size }) => size <= MAX_CHUNK_BYTES),
  );
  for (const { hash, size } of wanted) if (size > MAX_CHUNK_BYTES) failed.add(hash);
  for await (const { list, groups } of treesIn(from, wanted)) {
    const parts = await lackingIn(to, [...groups.flatMap(partsIn), ...partsIn(list)]);
    if ((await copyBlobs(from, to, parts)).size > 0) continue;
    await to.put([list]);
    failed.delete(list.hash);
  }
  return wanted.filter(({ hash }) => failed.has(hash));
}

const everything = (hashes: readonly string[]) => Promise.resolve([...hashes]);

/** Reads the files back, and resolves to those that are missing or damaged. */
export function unsoundIn<File extends Part>(store: Objects, files: readonly File[]): Promise<File[]> {
  return copyFiles(store, { lacking: everything, put: () => Promise.resolve() }, files);
}

/** Copies the files over whatever `to` holds of them. */
export function copyAgain<File extends Part>(
  from: Objects,
  to: Target,
  files: readonly File[],
): Promise<File[]> {
  return copyFiles(from, { lacking: everything, put: (objects) => to.put(objects) }, files);
}
