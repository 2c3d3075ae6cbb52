import type { Clock } from '../cluster/clock.js';
import type { Comparison } from '../cluster/replication.js';
import { DeploysyncError } from '../repository/errors.js';
import type { Revision } from '../repository/index/revision.js';
import { isFile } from '../repository/item.js';
import { hasSeen } from '../repository/version.js';
import type { RevisionStore } from './revision-store.js';
import { differenceOf, historyFor, type WriteParts } from './write-store.js';

/** Gives a node with no records those of a store, with its history. Old bytes stay there until they are asked for. */
export async function restoreFrom(store: RevisionStore, { local, content }: WriteParts): Promise<void> {
  const { head, records } = await store.load();
  if (!head) return;
  const history = await historyFor(local, store, ({ id }) => hasSeen(head.seen, id));
  await content.fetch(records.filter(isFile));
  await local.commit(null, {
    head,
    changes: new Map(records.map((item) => [item.relativePath, item])),
    history,
    dropped: [],
  });
}

/** A store as the other side of a fast-forward or a merge. */
export async function compareWith(
  store: RevisionStore,
  local: RevisionStore,
  clock: Clock,
): Promise<Comparison> {
  const [theirs, ours] = [await store.load(), await local.load()];
  const seen = theirs.head?.seen ?? {};
  const revisions = (await store.revisions()).map(({ revision }) => revision);
  return {
    from: ours.head?.revision.id ?? null,
    head: theirs.head?.revision ?? null,
    seen,
    records: await differenceOf(ours.records, theirs.records, clock),
    revisions: revisions.filter(({ id }) => hasSeen(seen, id) && !hasSeen(ours.head?.seen ?? {}, id)),
    holder: {
      name: theirs.head?.revision.origin ?? 'store',
      async wayBack({ id }) {
        const step = theirs.head?.onTrial ? await store.step(id) : undefined;
        return step && new Map(step.changes.map(({ path, before }) => [path, before]));
      },
    },
  };
}

/** Fills in the steps of revisions that this node knows of, but was not there for. */
export async function recallSteps(store: RevisionStore, { local, replica }: WriteParts): Promise<void> {
  const skips = ({ id, parents }: Revision) => !parents.includes(replica.history.stepTo(id)?.base ?? '');
  const history = await historyFor(local, store, ({ id }) => replica.history.get(id) !== undefined, skips);
  const head = await local.head();
  if (!head) throw new DeploysyncError('moved', 'this node has no records');
  await local.commit(head, { head, changes: new Map(), history, dropped: [] });
}
