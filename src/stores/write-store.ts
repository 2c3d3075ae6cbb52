import { forEachPaced, type Clock } from '../base/clock.js';
import type { Content } from '../cluster/transfer/content.js';
import type { Upcoming } from '../master/backing-stores.js';
import type { Replica } from '../repository/index/replica.js';
import { isFile, type FileItem, type Item } from '../repository/item.js';
import { toRow } from '../repository/item-row.js';
import { LIMITS } from '../base/limits.js';
import { hasSeen, unionOf } from '../repository/version.js';
import { copyFiles } from './copy-files.js';
import { addHistory, historyPages, nextPage } from './history-pages.js';
import {
  rolloutFields,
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

export const filesIn = (entries: readonly Pick<HistoryEntry, 'step'>[]): FileItem[] =>
  entries
    .flatMap(({ step }) => step?.changes.flatMap(({ before, after }) => [before, after]) ?? [])
    .filter(isFile);

/**
 * Gives a store the files that it lacks. What cannot be had now is left out, as it is from a node's own
 * store, so that it holds up its own deployment only. Each purge tries again.
 */
export async function fill(
  store: RevisionStore,
  { local, content }: WriteParts,
  files: readonly FileItem[],
): Promise<void> {
  const absent = await copyFiles(local, store, files);
  if (absent.length === 0) return;
  await content.fetch(absent);
  await copyFiles(local, store, absent);
}

/** From the steps if history reaches back to the store's head, which is the queue of a store that lags. Otherwise by comparing. */
async function wayFrom(
  store: RevisionStore,
  stored: StoreHead | null,
  { local, replica, clock }: WriteParts,
  thorough: boolean,
) {
  const { head: revision, seen, rollouts, history } = replica;
  const steps =
    stored && revision && !thorough
      ? history.stepsBetween(stored.revision.id, revision.id, LIMITS.itemsPerChange)
      : null;
  const entries = steps?.map((step): HistoryEntry => ({
    revision: step.revision,
    step: history.stepTo(step.revision.id),
  }));
  const skipsNone = ({ revision: { parents }, step }: HistoryEntry) =>
    parents.length === 1 && step?.base === parents[0];
  if (revision && steps && entries?.every(skipsNone)) {
    const changes = new Map(steps.flatMap((step) => [...step.changes]));
    return {
      head: { revision, seen, ...rolloutFields(revision.id, rollouts.terms) },
      changes,
      entries,
      older: [],
    };
  }
  const theirs = await store.load();
  const { head, records } = await local.load();
  if (theirs.head?.generation !== stored?.generation) throw storeMoved();
  const pages = historyPages(store, local, (id) => hasSeen(head?.seen ?? {}, id));
  return {
    head: head && {
      revision: head.revision,
      seen: head.seen,
      onTrial: head.onTrial,
      rollouts: head.rollouts,
    },
    changes: await differenceOf(theirs.records, records, clock),
    entries: await nextPage(pages),
    older: pages,
  };
}

/**
 * Brings a store level with this node, and on to `upcoming`, in one commit; old history that does not fit follows in more. `thorough` compares all
 * records. Rejects with code `moved` if the store holds a revision that this node has not seen.
 */
export async function writeStore(
  store: RevisionStore,
  parts: WriteParts,
  { upcoming, thorough = false }: { upcoming?: Upcoming; thorough?: boolean },
): Promise<void> {
  const { replica } = parts;
  const stored = await store.head();
  const way = await wayFrom(store, stored, parts, thorough);
  const { changes, entries } = way;
  let head: Omit<StoreHead, 'generation'> | null = way.head;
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
    const ended = replica.rollouts.touchedBy(upcoming.changes.keys());
    const open = [...replica.rollouts.all().filter((each) => !ended.includes(each)), ...upcoming.rollouts];
    head = { revision, seen: unionOf(head?.seen ?? {}, revision.saw), ...rolloutFields(revision.id, open) };
  }
  if (!head) return;
  if (
    stored &&
    (stored.revision.founding.id !== head.revision.founding.id || !hasSeen(head.seen, stored.revision.id))
  )
    throw storeMoved();
  await fill(store, parts, [...[...changes.values()].filter(isFile), ...filesIn(entries)]);
  await store.commit(stored, { head, changes, history: entries, dropped: [] });
  await addHistory(store, way.older, (page) => fill(store, parts, filesIn(page)));
}
