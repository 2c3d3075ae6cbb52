import { DeploysyncError } from '../base/errors.js';
import type { StoredStep } from '../repository/index/history.js';
import { termsOf, type OpenRollout, type RolloutTerms } from '../repository/index/open-rollouts.js';
import type { RecordChanges, Revision } from '../repository/index/revision.js';
import type { Item } from '../repository/item.js';
import type { StoredObject } from '../repository/store/objects.js';
import { sequenceOf, type Seen, type Version } from '../repository/version.js';

export interface StoreHead {
  /** Changes with every commit. Of two writers that start from the same, one fails. */
  readonly generation: number;
  readonly revision: Revision;
  readonly seen: Seen;
  /** The revision itself is rolling out. */
  readonly onTrial: boolean;
  /** All that are, if that says more than `onTrial`. */
  readonly rollouts?: readonly RolloutTerms[];
}

/** The fields of a head that say which rollouts are open. */
export function rolloutFields(
  head: Version,
  open: readonly RolloutTerms[],
): Pick<StoreHead, 'onTrial' | 'rollouts'> {
  const plain = open.every(({ id, canary }) => id === head && canary === null);
  return { onTrial: open.some(({ id }) => id === head), ...(!plain && { rollouts: open.map(termsOf) }) };
}

/** The rollouts that are open at a store's head. Each goes back to what its revision replaced. */
export async function rolloutsIn(
  { revision: { id }, onTrial, rollouts }: Omit<StoreHead, 'generation'>,
  stepTo: (id: Version) => Promise<StoredStep | undefined>,
): Promise<OpenRollout[]> {
  const open: OpenRollout[] = [];
  for (const terms of rollouts ?? (onTrial ? [{ id, basis: id, canary: null }] : [])) {
    const step = await stepTo(terms.basis);
    if (step)
      open.push({
        ...terms,
        rollbackRecords: new Map(step.changes.map(({ path, before }) => [path, before])),
      });
  }
  return open;
}

export interface HistoryEntry {
  readonly revision: Revision;
  /** None for a founding, or a revision that was skipped. */
  readonly step?: StoredStep;
}

export interface StoreCommit {
  readonly head: Omit<StoreHead, 'generation'>;
  readonly changes: RecordChanges;
  /** Entries to add or replace, and to drop. */
  readonly history: readonly HistoryEntry[];
  readonly dropped: readonly Version[];
}

/** A place that holds one cluster's records, history and bytes. Bytes are put before the commit that names them. */
export interface RevisionStore {
  /** Null while it is empty. */
  head(): Promise<StoreHead | null>;
  /** All records, tombstones too, and the head that they belong to. */
  load(): Promise<{ head: StoreHead | null; records: Item[] }>;
  /** Each revision in its history, and whether its step is there. */
  revisions(): Promise<{ id: Version; stepped: boolean }[]>;
  revision(id: Version): Promise<Revision | undefined>;
  step(id: Version): Promise<StoredStep | undefined>;
  /** All of it or none, durable on return. Rejects with code `moved` unless the head is still `from`. */
  commit(from: StoreHead | null, commit: StoreCommit): Promise<void>;

  lacking(hashes: readonly string[]): Promise<string[]>;
  /** Those of the objects that it has. The caller verifies them. */
  get(hashes: readonly string[]): Promise<StoredObject[]>;
  put(objects: readonly StoredObject[]): Promise<void>;
  /** Of all its objects, the lists first: removed in this order, no list outlives its parts. */
  hashes(): Promise<string[]>;
  remove(hashes: readonly string[]): Promise<void>;
  close(): Promise<void>;
}

export const STORE_FORMAT = 1;

export const storeMoved = (): Error =>
  new DeploysyncError('moved', 'another master has written to it meanwhile');

export function refuseNewerStore(format: number): void {
  if (format > STORE_FORMAT)
    throw new DeploysyncError(
      'newer-format',
      `it has format ${format}, and this deploysync reads up to ${STORE_FORMAT}; upgrade deploysync`,
    );
}

export async function newestFirstIn(store: RevisionStore): ReturnType<RevisionStore['revisions']> {
  return (await store.revisions()).sort((a, b) => sequenceOf(b.id) - sequenceOf(a.id));
}

export function* inBatches<Value>(values: readonly Value[], size: number): Generator<Value[]> {
  for (let at = 0; at < values.length; at += size) yield values.slice(at, at + size);
}
