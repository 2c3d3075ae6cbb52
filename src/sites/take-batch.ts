import { arbitrate, type ArbiterParts } from '../master/arbiter.js';
import type { Committer } from '../master/committer.js';
import { describeChanges } from '../master/describe-changes.js';
import { abridgePath } from '../base/abridge.js';
import { DeploysyncError } from '../base/errors.js';
import { sharesOf } from '../repository/shared-paths.js';
import type { Conflict, ConflictLog } from '../repository/index/conflict-log.js';
import type { Decision } from '../repository/index/decision-log.js';
import { markedAfar, type Knowledge } from '../repository/index/knowledge.js';
import { sameOnDisk, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { deploymentOf } from '../repository/path.js';
import { covers, unseenIn } from '../repository/version.js';
import type { Backlog } from './backlog.js';
import type { Counters, Ledger } from './ledger.js';
import { preferredSide } from './origins.js';
import type { Batch } from './protocol.js';
import { losersOf, oursAmong } from './relayed-conflicts.js';
import { screen, type Screening, type Taken } from './screen.js';
import { fitsOnto, newsIn, siteDifferences, type Parcel, type Sending } from './site-differences.js';

export interface TakeParts extends ArbiterParts {
  readonly site: string;
  readonly conflicts: ConflictLog;
  readonly ledger: Ledger;
  readonly immutable: boolean;
}

export interface Delivery extends Sending, Screening {
  readonly batch: Batch;
  readonly assumed: Knowledge;
  readonly parcels: readonly Parcel[];
  /** Our records that the sender has not seen. */
  readonly backlog: Backlog;
}

function outcomeFor({ outcome, versions }: Conflict): keyof Counters['conflicts'] {
  return outcome !== 'chosen' ? 'merged' : versions[0]?.won ? 'localWon' : 'remoteWon';
}

/** Commits what another site has sent. Call it in the master's turn; it does not touch the link. */
export async function takeBatch(parts: TakeParts, committer: Committer, delivery: Delivery): Promise<Taken> {
  const { replica, ledger, immutable } = parts;
  const { site, batch, knowledge: theirs, assumed, listed } = delivery;
  const ours = replica.knowledge;
  if (!ours.covers(assumed)) return { held: [], wanted: [], again: 'anew' };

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
  const needsWhole = (parcel: Parcel) =>
    changedHere.has(parcel.deployment) ||
    (parcel.whole ? listed.has(parcel.deployment) : !fitsOnto(parcel, replica));
  const wanted = parcels.filter(needsWhole).map(({ deployment }) => deployment);
  const { left, held, again } = screen(parcels, delivery, ours, new Set(wanted));
  const open = parcels.filter(({ deployment }) => !left.has(deployment));

  const [sharedHere, sharedThere] = [replica.shares, sharesOf(batch.shared ?? [])];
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
      shares: (path, directory) => sharedHere(path, directory) || sharedThere(path, directory),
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
    held.push({ deployment, reason: `${abridgePath(refusal.path)}: ${refusal.reason}` });
  }

  const taken = open.filter(({ deployment }) => !left.has(deployment));
  const relayed = oursAmong(batch.conflicts, parts).filter(
    ({ id, root }) =>
      !left.has(deploymentOf(root)) && !verdict.conflicts.some(({ conflict }) => conflict.id === id),
  );
  const outcome = {
    ...verdict,
    decisions: [...verdict.decisions, ...refusals],
    conflicts: [...verdict.conflicts, ...relayed.map((conflict) => ({ conflict }))],
    losers: [...verdict.losers, ...losersOf(relayed, verdict.changes, replica, site)],
    // The sender lists these, for as long as the deployment is held.
    policyErrors: [],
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
    // A failed rollout or a merge can leave more than the limit, and only taking batches makes them fewer.
    if (after.data.gaps.length > Math.max(LIMITS.siteGaps, ours.data.gaps.length))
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
      // Whoever deployed it again over there did not ask for our expiry.
      expiries: replica.head?.expiries.filter(({ deployment }) => !tried.has(deployment)),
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
