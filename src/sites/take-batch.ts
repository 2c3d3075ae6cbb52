import { arbitrate, type ArbiterParts, type Verdict } from '../master/arbiter.js';
import type { Committer } from '../master/committer.js';
import { describeChanges } from '../master/describe-changes.js';
import { DeploysyncError } from '../repository/errors.js';
import type { Conflict, ConflictLog } from '../repository/index/conflict-log.js';
import type { Decision } from '../repository/index/decision-log.js';
import { markedAfar, type Gap, type Knowledge } from '../repository/index/knowledge.js';
import type { Losers } from '../repository/index/revision.js';
import { sameContent, sameOnDisk, type Item } from '../repository/item.js';
import { LIMITS } from '../repository/limits.js';
import { deploymentOf } from '../repository/path.js';
import { covers, hasSeen, unseenIn } from '../repository/version.js';
import type { Backlog } from './backlog.js';
import type { Counters, Ledger } from './ledger.js';
import { atHome, isLocal, preferredSide, withOrigins } from './origins.js';
import type { Batch, Held, Reply } from './protocol.js';
import { fitsOnto, siteDifferences, type Parcel, type Sending } from './site-differences.js';

export interface TakeParts extends ArbiterParts {
  readonly site: string;
  readonly conflicts: ConflictLog;
  readonly ledger: Ledger;
  readonly immutable: boolean;
}

export interface Delivery extends Sending {
  readonly batch: Batch;
  readonly assumed: Knowledge;
  readonly parcels: readonly Parcel[];
  /** Why the bytes of these deployments could not be had. */
  readonly lacking: ReadonlyMap<string, string>;
  /** Our records that the sender has not seen. */
  readonly backlog: Backlog;
  /** The refusals that are listed already, so that one sent again is not listed again. */
  readonly listed: Map<string, string>;
}

export type Taken = Pick<Reply, 'held' | 'wanted' | 'again'>;

const newsIn = ({ items }: Parcel, knowledge: Knowledge) =>
  [...items.values()].filter((item) => !knowledge.has(item));

/** Its rollout has failed here, and nothing in it has changed since. */
export function failureOf(parcel: Parcel, knowledge: Knowledge): Gap['failed'] {
  const failed = knowledge.gapIn(parcel.deployment)?.failed;
  const news = failed ? newsIn(parcel, knowledge) : [];
  return news.length > 0 && news.every(({ version }) => hasSeen(knowledge.data.seen, version))
    ? failed
    : undefined;
}

export const describeFailure = ({ reason }: { reason: string }) => `it failed its rollout there: ${reason}`;

/** Sorts out the deployments that are not put to the policy this time. */
function screen({ parcels, lacking, batch }: Delivery, ours: Knowledge, wanted: readonly string[]) {
  const left = new Map<string, Gap['failed']>();
  const held: Held[] = [];
  let again: Taken['again'] = 'no';
  const failures = new Map(parcels.map((parcel) => [parcel, failureOf(parcel, ours)]));
  // Of deployments that failed together, each is tried alone, so that the bad one blocks no other.
  const suspect = parcels.find(
    (parcel) => failures.get(parcel)?.alone === false && !lacking.has(parcel.deployment),
  );
  for (const parcel of parcels) {
    const { deployment, whole } = parcel;
    const [failed, lack] = [failures.get(parcel), lacking.get(deployment)];
    if (failed?.alone && !batch.push) held.push({ deployment, reason: describeFailure(failed) });
    else if (lack !== undefined) {
      held.push({ deployment, reason: `its files could not be fetched: ${lack}` });
      if (again === 'no') again = 'later';
    } else if ((suspect && suspect !== parcel) || (!whole && wanted.includes(deployment))) again = 'now';
    else continue;
    left.set(deployment, failed);
  }
  return { left, held, again };
}

function outcomeFor({ outcome, versions }: Conflict): keyof Counters['conflicts'] {
  return outcome !== 'chosen' ? 'merged' : versions[0]?.won ? 'localWon' : 'remoteWon';
}

/** The conflicts that the sender has settled before we met them, with our version first. */
function settledThere(
  { batch }: Delivery,
  { site, conflicts }: TakeParts,
  left: ReadonlyMap<string, unknown>,
): Conflict[] {
  return batch.conflicts
    .map((conflict) => withOrigins(conflict, (origin) => atHome(origin, site)))
    .filter(
      ({ id, root, versions }) =>
        !conflicts.shared.get(id) &&
        !left.has(deploymentOf(root)) &&
        versions.some(({ node }) => isLocal(node)),
    )
    .map((conflict) => ({
      ...conflict,
      versions: conflict.versions.toSorted((a, b) => Number(isLocal(b.node)) - Number(isLocal(a.node))),
    }));
}

/** What is replaced here by a conflict that we lost elsewhere is kept, as if we had lost it here. */
function losersOf(
  lost: readonly Conflict[],
  { changes }: Verdict,
  { replica }: TakeParts,
  site: string,
): Losers[] {
  return lost.map(({ root, policy }) => ({
    deployment: deploymentOf(root),
    versions: [
      ...new Set(
        replica
          .subtree(root)
          .filter(
            (item) =>
              changes.has(item.relativePath) &&
              isLocal(item.originatingNode) &&
              !sameContent(item, changes.get(item.relativePath)),
          )
          .flatMap(({ version }) => version ?? []),
      ),
    ],
    reason: `it lost a conflict that ${site} settled by ${policy}`,
  }));
}

/** Commits what another site has sent. Call it in the master's turn; it does not touch the link. */
export async function takeBatch(parts: TakeParts, committer: Committer, delivery: Delivery): Promise<Taken> {
  const { replica, ledger, immutable } = parts;
  const { site, batch, knowledge: theirs, assumed, listed } = delivery;
  const ours = replica.knowledge;
  if (!ours.covers(assumed)) return { held: [], wanted: [], again: 'now' };

  // A deployment that both have changed may go to the sender entire, so its every item is needed.
  const changedHere = new Set((await delivery.backlog.against(theirs)).map(deploymentOf));
  const sent = new Set(delivery.parcels.map(({ deployment }) => deployment));
  const emptied = (batch.whole === 'all' ? replica.deployments() : batch.whole).filter(
    (name) => !sent.has(name),
  );
  const parcels = [
    ...delivery.parcels,
    ...emptied.map((deployment) => ({ deployment, items: new Map<string, Item>(), whole: true })),
  ];
  const wanted = parcels
    .filter((parcel) => changedHere.has(parcel.deployment) || (!parcel.whole && !fitsOnto(parcel, replica)))
    .map(({ deployment }) => deployment);
  const { left, held, again } = screen({ ...delivery, parcels }, ours, wanted);
  const open = parcels.filter(({ deployment }) => !left.has(deployment));

  const slot = committer.slot();
  const verdict = await arbitrate(
    parts,
    open.flatMap((parcel) => siteDifferences(parcel, replica, delivery, slot.time)),
    {
      occasion: 'site',
      node: site,
      version: slot.id,
      now: slot.time,
      refusal: immutable ? 'the cluster is immutable' : undefined,
      preferred: (contest) => preferredSide(contest, parts.site),
    },
  );
  const refusals: Decision[] = [];
  for (const parcel of open) {
    const { deployment } = parcel;
    const refusal = verdict.held.get(deployment);
    const mark =
      refusal &&
      JSON.stringify([refusal.reason, ...new Set(newsIn(parcel, ours).map(({ version }) => version))]);
    if (refusal && listed.get(deployment) !== mark) refusals.push(refusal);
    if (mark === undefined) listed.delete(deployment);
    else listed.set(deployment, mark);
    if (!refusal) continue;
    left.set(deployment, undefined);
    held.push({ deployment, reason: `${refusal.path}: ${refusal.reason}` });
  }

  const taken = open.filter(({ deployment }) => !left.has(deployment));
  const relayed = settledThere(delivery, parts, left).filter(
    ({ id }) => !verdict.conflicts.some(({ conflict }) => conflict.id === id),
  );
  const outcome = {
    ...verdict,
    decisions: [...verdict.decisions, ...refusals],
    conflicts: [...verdict.conflicts, ...relayed.map((conflict) => ({ conflict }))],
    losers: [
      ...verdict.losers,
      ...losersOf(
        relayed.filter(({ versions }) => !versions[0]?.won),
        verdict,
        parts,
        site,
      ),
    ],
  };
  const outcomes = outcome.conflicts.flatMap(({ conflict }) =>
    parts.conflicts.shared.get(conflict.id) ? [] : outcomeFor(conflict),
  );
  const after = ours.with(theirs, left);
  const proves = (name: string) =>
    !covers(ours.seenIn(name), batch.forgotten) && covers(after.seenIn(name), batch.forgotten);
  // A revision that only said what the sender has seen would be answered by another, without end.
  const learns =
    verdict.changes.size > 0 ||
    (replica.head !== null &&
      (taken.some((parcel) => newsIn(parcel, ours).length > 0) ||
        ['', ...ours.data.gaps.map(({ deployment }) => deployment)].some(proves)));
  if (immutable || !learns) committer.record(outcome);
  else {
    const visible = new Map(
      [...verdict.changes].filter(([path, item]) => !sameOnDisk(item, replica.get(path))),
    );
    const tried = new Set(Array.from(visible.keys(), deploymentOf));
    const undone = new Map(left);
    for (const name of new Set(Array.from(verdict.changes.keys(), deploymentOf)))
      undone.set(name, tried.has(name) ? { alone: tried.size === 1, reason: '' } : undefined);
    if (after.data.gaps.length > LIMITS.siteGaps)
      throw new DeploysyncError(
        'too-large',
        `more than ${LIMITS.siteGaps} deployments are held at ${parts.site}, so it takes nothing`,
      );
    // The sender keeps its loser too, unless it hears of this only by way of a third site, or never.
    const lost = taken
      .flatMap((parcel) => newsIn(parcel, ours))
      .filter((item) => verdict.rejected.has(item.relativePath));
    await parts.content.keep(
      lost,
      (item) => `it came from ${site}, and ${verdict.rejected.get(item.relativePath) ?? ''}`,
    );
    await committer.commit(slot, {
      outcome,
      cause: 'site',
      checked: tried.size > 0 && replica.head !== null,
      origin: site,
      message: `from ${site}: ${tried.size > 0 ? describeChanges(visible, replica) : 'no change of content'}`,
      saw: markedAfar(unseenIn(ours.data.seen, after.data.seen)),
      gaps: after.data.gaps,
      gapsIfUndone: ours.with(theirs, undone).data.gaps,
    });
  }
  const isUpdate = (item: Item) => batch.push || !assumed.has(item);
  const discards = taken.reduce(
    (sum, { items }) => sum + [...items.values()].filter((item) => isUpdate(item) && ours.has(item)).length,
    0,
  );
  ledger.count(site, discards, outcomes);
  return { held, wanted, again };
}
