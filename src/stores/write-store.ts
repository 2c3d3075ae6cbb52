import { forEachPaced, type Clock } from '../cluster/clock.js';
import type { Content } from '../cluster/content.js';
import type { Upcoming } from '../master/archive.js';
import type { Replica } from '../repository/index/replica.js';
import type { Revision } from '../repository/index/revision.js';
import { isFile, type FileItem, type Item } from '../repository/item.js';
import { toRow } from '../repository/item-row.js';
import { LIMITS } from '../repository/limits.js';
import { partsIn } from '../repository/store/objects.js';
import { hasSeen, unionOf } from '../repository/version.js';
import { copyFiles, treesIn } from './copy-files.js';
import {
  inBatches,
  storeMoved,
  type HistoryEntry,
  type RevisionStore,
  type StoreHead,
} from './revision-store.js';

export interface WriteParts {
  readonly local: RevisionStore;
  readonly replica: Replica;
  readonly content: Content;
  readonly clock: Clock;
}

const REMOVALS_PER_CALL = 2000;

/** What turns the records `from` into `to`. */
export async function differenceOf(
  from: readonly Item[],
  to: readonly Item[],
  clock: Clock,
): Promise<Map<string, Item | null>> {
  const rows = new Map<string, string>();
  const changes = new Map<string, Item | null>();
  await forEachPaced(clock, from, (item) => rows.set(item.relativePath, JSON.stringify(toRow(item))));
  await forEachPaced(clock, to, (item) => {
    if (rows.get(item.relativePath) !== JSON.stringify(toRow(item))) changes.set(item.relativePath, item);
    rows.delete(item.relativePath);
  });
  for (const path of rows.keys()) changes.set(path, null);
  return changes;
}

const filesIn = (entries: readonly HistoryEntry[]): FileItem[] =>
  entries
    .flatMap(({ step }) => step?.changes.flatMap(({ before, after }) => [before, after]) ?? [])
    .filter(isFile);

/** The entries of `source` that `target` lacks, or has without their step. */
export async function historyFor(
  target: RevisionStore,
  source: RevisionStore,
  wanted: (revision: Revision) => boolean,
): Promise<HistoryEntry[]> {
  const known = new Map((await target.revisions()).map(({ revision, stepped }) => [revision.id, stepped]));
  const entries: HistoryEntry[] = [];
  for (const { revision, stepped } of await source.revisions()) {
    if (!wanted(revision) || known.get(revision.id) === true || (known.has(revision.id) && !stepped))
      continue;
    entries.push({ revision, step: await source.step(revision.id) });
  }
  return entries;
}

/** From the steps if history reaches back to the store's head, which is the queue of a store that lags. Otherwise by comparing. */
async function wayFrom(
  store: RevisionStore,
  stored: StoreHead | null,
  { local, replica, clock }: WriteParts,
  thorough: boolean,
) {
  const { head: revision, seen, trial, history } = replica;
  const steps =
    stored && revision && !thorough
      ? history.stepsBetween(stored.revision.id, revision.id, LIMITS.itemsPerChange)
      : null;
  if (
    revision &&
    steps?.every(
      (step) =>
        step.revision.parents.length === 1 &&
        history.stepTo(step.revision.id)?.base === step.revision.parents[0],
    )
  ) {
    return {
      head: { revision, seen, onTrial: trial.rollout !== null },
      changes: new Map(steps.flatMap((step) => [...step.changes])),
      entries: steps.map((step): HistoryEntry => ({
        revision: step.revision,
        step: history.stepTo(step.revision.id),
      })),
    };
  }
  const theirs = await store.load();
  const { head, records } = await local.load();
  if (theirs.head?.generation !== stored?.generation) throw storeMoved();
  return {
    head: head && { revision: head.revision, seen: head.seen, onTrial: head.onTrial },
    changes: await differenceOf(theirs.records, records, clock),
    entries: await historyFor(store, local, ({ id }) => hasSeen(head?.seen ?? {}, id)),
  };
}

/**
 * Brings a store level with this node, and on to `upcoming`, in one commit. `thorough` compares all
 * records. Rejects with code `moved` if the store holds a revision that this node has not seen.
 */
export async function writeStore(
  store: RevisionStore,
  parts: WriteParts,
  { upcoming, thorough = false }: { upcoming?: Upcoming; thorough?: boolean },
): Promise<void> {
  const { local, replica, content } = parts;
  const stored = await store.head();
  const way = await wayFrom(store, stored, parts, thorough);
  const { changes, entries } = way;
  let { head } = way;
  if (upcoming) {
    const { revision, merged } = upcoming;
    const [base] = revision.parents;
    const step = Array.from(upcoming.changes, ([path, after]) => ({
      path,
      before: replica.get(path),
      after,
    })).filter(({ before, after }) => before ?? after);
    entries.push(...merged.map((other) => ({ revision: other })), {
      revision,
      step: base === undefined ? undefined : { base, changes: step },
    });
    for (const [path, item] of upcoming.changes) changes.set(path, item);
    head = { revision, seen: unionOf(head?.seen ?? {}, revision.saw), onTrial: revision.gated };
  }
  if (!head) return;
  if (
    stored &&
    (stored.revision.founding.id !== head.revision.founding.id || !hasSeen(head.seen, stored.revision.id))
  )
    throw storeMoved();
  // What no node has is left out, as it is from a node's own store: it holds up its own deployment only.
  const absent = await copyFiles(local, store, [
    ...[...changes.values()].filter(isFile),
    ...filesIn(entries),
  ]);
  if (absent.length > 0) {
    await content.fetch(absent as FileItem[]);
    await copyFiles(local, store, absent);
  }
  await store.commit(stored, { head, changes, history: entries, dropped: [] });
}

/** Drops from a store the revisions that retention has dropped here, and then the bytes that nothing in it names. */
export async function purgeStore(store: RevisionStore, parts: WriteParts, retained: number): Promise<void> {
  const { replica, local } = parts;
  await writeStore(store, parts, { thorough: true });
  const { head, records } = await store.load();
  if (!head) return;
  const all = (await store.revisions()).map(({ revision }) => revision).sort((a, b) => b.number - a.number);
  const dropped = all
    .slice(retained)
    .filter(({ id }) => !replica.history.get(id))
    .map(({ id }) => id);
  const files = records.filter(isFile);
  await copyFiles(local, store, files);
  for (const { id } of all.filter((revision) => !dropped.includes(revision.id)))
    for (const { before } of (await store.step(id))?.changes ?? []) if (isFile(before)) files.push(before);
  const named = new Set(files.map(({ hash }) => hash));
  for await (const { list, groups } of treesIn(store, files))
    for (const { hash } of [...partsIn(list), ...groups.flatMap(partsIn)]) named.add(hash);
  const garbage = (await store.hashes()).filter((hash) => !named.has(hash));
  // The commit fails any write that began before it, and so may rest on the garbage. A later one stops the purge.
  const { generation, ...same } = head;
  await store.commit(head, { head: same, changes: new Map(), history: [], dropped });
  for (const batch of inBatches(garbage, REMOVALS_PER_CALL)) {
    if ((await store.head())?.generation !== generation + 1) throw storeMoved();
    await store.remove(batch);
  }
}
