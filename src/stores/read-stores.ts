import type { Clock } from '../base/clock.js';
import type { Comparison } from '../cluster/transfer/replication.js';
import { RevisionBundle } from '../cluster/transfer/revision-bundle.js';
import { isFile } from '../repository/item.js';
import { hasSeen, type Version } from '../repository/version.js';
import { addHistory, historyPages, nextPage } from './history-pages.js';
import { newestFirstIn, rolloutsIn, type RevisionStore } from './revision-store.js';
import { differenceOf, type WriteParts } from './write-store.js';

/** Gives a node with no records those of a store, with its history. Old bytes stay there until they are asked for. */
export async function restoreFrom(store: RevisionStore, { local, content }: WriteParts): Promise<void> {
  const { head, records } = await store.load();
  if (!head) return;
  const pages = historyPages(local, store, (id) => hasSeen(head.seen, id));
  const history = await nextPage(pages);
  await content.fetch(records.filter(isFile));
  await local.commit(null, {
    head,
    changes: new Map(records.map((item) => [item.relativePath, item])),
    history,
    dropped: [],
  });
  await addHistory(local, pages);
}

/** A store as the other side of a fast-forward or a merge. */
export async function compareWith(
  store: RevisionStore,
  local: RevisionStore,
  clock: Clock,
): Promise<Comparison> {
  const [theirs, ours] = [await store.load(), await local.load()];
  const seen = theirs.head?.seen ?? {};
  const bundle = new RevisionBundle();
  for (const { id } of await newestFirstIn(store)) {
    const unseen = hasSeen(seen, id) && !hasSeen(ours.head?.seen ?? {}, id);
    const revision = unseen ? await store.revision(id) : undefined;
    if (revision) bundle.add(revision);
  }
  return {
    from: ours.head?.revision.id ?? null,
    head: theirs.head?.revision ?? null,
    seen,
    records: await differenceOf(ours.records, theirs.records, clock),
    revisions: bundle.revisions,
    holder: {
      name: theirs.head?.revision.origin ?? 'store',
      rolloutsAt: async () => ({
        rollouts: theirs.head ? await rolloutsIn(theirs.head, (id) => store.step(id)) : [],
        revisions: [],
      }),
    },
  };
}

/** Fills in the steps of revisions that this node knows of, but was not there for. */
export async function recallSteps(store: RevisionStore, { local, replica }: WriteParts): Promise<void> {
  const { history } = replica;
  const skips = (id: Version) => !history.get(id)?.parents.includes(history.stepTo(id)?.base ?? '');
  const known = new Set(history.outlines().map(({ id }) => id));
  await addHistory(
    local,
    historyPages(local, store, (id) => known.has(id), skips),
  );
}
