import { causeOf, isDiskFault } from '../base/errors.js';
import { isFile, type FileItem, type Item } from '../repository/item.js';
import { keyOf, NO_GOOD_COPY, short, type Checking, type Outcome } from './findings.js';
import type { InspectParts } from './parts.js';
import { StoreReader } from './stored-copy.js';

interface Fault {
  /** Null for an object that no retained revision names. */
  readonly file: FileItem | null;
  corrupt: readonly string[];
  readonly unreadable: readonly string[];
  readonly kept: string | undefined;
}

/** Every file that the store should or may hold. History may have been skipped, or evicted to a lower store. */
function* filesOf({
  replica,
  placement,
}: InspectParts): Generator<[Item | null, when: string, needed: boolean]> {
  for (const item of replica.all()) yield [item, '', true];
  for (const { item } of placement.values()) yield [item, ' as this node serves it', false];
  for (const { id, number } of replica.history.outlines())
    for (const { before } of replica.history.changesOf(id) ?? [])
      yield [before, ` from before revision ${number}`, false];
}

function keepObjects(
  { store, kept }: InspectParts,
  path: string,
  hashes: readonly string[],
): Promise<string> {
  function* blocks(): Generator<Buffer> {
    for (const hash of hashes) yield store.peek(hash)?.bytes ?? Buffer.alloc(0);
  }
  const size = hashes.reduce((sum, hash) => sum + (store.locate(hash)?.[3] ?? 0), 0);
  return kept.keepBytes(
    { path, size, reason: "verify found these parts of it corrupt in the node's store" },
    blocks(),
  );
}

async function mend(parts: InspectParts, { pace }: Checking, faults: readonly Fault[]): Promise<Outcome[]> {
  const { store, content } = parts;
  // A chunk may belong to several files, and all of them must stop claiming to be whole.
  const reader = new StoreReader(store, pace);
  for (const fault of faults) {
    for (const hash of fault.corrupt)
      if ((await reader.check({ hash, size: 0 })).state === 'corrupt') store.drop(hash);
    fault.corrupt = [];
    for (const hash of fault.unreadable) store.doubt(hash);
  }
  const files = faults.flatMap(({ file }) => file ?? []);
  for (const file of files) {
    store.isWhole(file);
    if (pace.due) await pace.rest();
  }
  const lacking = await content.fetch(files);
  const again = new StoreReader(store, pace);
  const outcomes: Outcome[] = [];
  for (const { file, unreadable, kept } of faults) {
    const error = file && lacking.get(file.hash);
    if (!file && unreadable.length > 0)
      outcomes.push({ mended: false, message: 'it stays until the next garbage collection; check the disk' });
    else if (!file) outcomes.push({ mended: true, message: 'dropped it', kept });
    else if ((await again.check(file)).state === 'sound')
      outcomes.push({ mended: true, message: 'stored it again from a good copy', kept });
    else
      outcomes.push({
        mended: false,
        message: error && isDiskFault(error) ? causeOf(error) : NO_GOOD_COPY,
        kept,
      });
  }
  return outcomes;
}

/** Rehashes all that the node's own store holds. */
export async function checkStore(parts: InspectParts, checking: Checking): Promise<void> {
  const { store, leases } = parts;
  const { pace, tally } = checking;
  const mendAll = (faults: readonly Fault[]) => leases.during(() => mend(parts, checking, faults));
  const reader = new StoreReader(store, pace);
  const reported = new Set<number>();
  const check = async (hash: string, file: FileItem | null, what: string) => {
    const readBytes = reader.readBytes;
    const { state, corrupt, unreadable } = await reader.check(file ?? { hash, size: 0 });
    tally.storedBytes += reader.readBytes - readBytes;
    if (state === 'sound' || (state === 'missing' && !file)) return;
    for (const each of [hash, ...corrupt, ...unreadable]) reported.add(keyOf(each));
    const path = file?.relativePath ?? null;
    const difference = { place: 'store', path, kind: state, message: `${what} is ${state}` } as const;
    let kept;
    try {
      // At once: a peer that asks for these objects has them dropped.
      if (checking.mayMend && corrupt.length > 0) kept = await keepObjects(parts, path ?? hash, corrupt);
    } catch (error) {
      return checking.differs(difference, `cannot keep the bad bytes: ${causeOf(error)}`);
    }
    await checking.differs(difference, { mend: mendAll, fault: { file, corrupt, unreadable, kept } });
  };
  await leases.during(async () => {
    for (const [file, when, needed] of filesOf(parts)) {
      if (isFile(file) && !reported.has(keyOf(file.hash)) && (needed || store.locate(file.hash)))
        await check(file.hash, file, `the stored copy${when} (${short(file.hash)})`);
      if (pace.due) await pace.rest();
    }
    // A later file may be stored as these, so they matter too.
    for (const { hash } of store.objects()) {
      if (!reader.isKnownSound(hash) && !reported.has(keyOf(hash)))
        await check(hash, null, `the object ${short(hash)}, which is of no retained revision,`);
      if (pace.due) await pace.rest();
    }
  });
}
