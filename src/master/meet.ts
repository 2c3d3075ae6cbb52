import type { ClusterTime } from '../cluster/cluster-time.js';
import { refusesHistory } from '../cluster/immutability.js';
import type { Peer } from '../cluster/peers.js';
import type { Comparison, Replication } from '../cluster/replication.js';
import { codeOf } from '../repository/errors.js';
import type { Cell } from '../repository/index/database.js';
import type { Log } from '../repository/log.js';
import { hasSeen, type Version } from '../repository/version.js';
import { held, type Committer } from './committer.js';
import { merge, type MergeParts } from './merge.js';

export interface MeetParts extends MergeParts {
  readonly replication: Replication;
  readonly time: ClusterTime;
  readonly immutableSince: Cell<number | null>;
  readonly log: Log;
  /** The foundings of histories that this master has left for another. */
  readonly givenUp: Set<Version>;
  /** The head at which each peer's merge was told to wait. */
  readonly waiting: WeakMap<Peer, Version>;
}

/** Fast-forwards to, or merges, another history of the same founding. `theirImmutableSince` is null for a store. */
export async function takeIn(
  parts: MeetParts,
  committer: Committer,
  other: Comparison,
  theirImmutableSince: number | null,
): Promise<void> {
  const { replica, replication, peers, immutableSince, log } = parts;
  const [ours, theirs] = [replica.head, other.head];
  if (!ours || ours.founding.id !== theirs?.founding.id || other.from !== ours.id) return;
  const theyRefuse =
    peers.identity.immutable && refusesHistory(theirImmutableSince, other.seen, ours.lastMutable);
  const weRefuse = refusesHistory(immutableSince.value, replica.seen, theirs.lastMutable);
  if (!theyRefuse && hasSeen(replica.seen, theirs.id)) return;
  if (weRefuse || !hasSeen(other.seen, ours.id))
    return merge(parts, committer, { ...other, head: theirs }, ours, theyRefuse);
  await replication.adopt(other);
  log.info({ peer: other.holder.name, revision: theirs.number }, 'fast-forwarded to a node that was ahead');
}

/** Brings a peer's history into the master's: by a fast-forward, a merge, or the founding rule. */
export async function meet(
  parts: MeetParts,
  committer: Committer,
  peer: Peer,
  request: { immutableSince: number | null; foundedAt: number },
): Promise<'covered' | 'refounded'> {
  const { replica, replication, peers, time, log } = parts;
  if (peers.announcement.holding && parts.waiting.get(peer) === replica.headId) throw held();
  const other = await replication.compare(peer);
  const { head: theirs } = other;
  const ours = replica.head;
  if (!theirs || other.from !== replica.headId) return 'covered';
  if (ours?.founding.id !== theirs.founding.id) {
    // Both by this node's clock, so that a wrong clock cannot make a founding early.
    if (ours && request.foundedAt - peer.connection.clockOffsetMs >= time.foundedAt(ours.founding))
      return 'refounded';
    // Clocks that have jumped can make each of two histories seem the earlier, so there is no way back.
    if (ours && parts.givenUp.has(theirs.founding.id)) return 'refounded';
    await replication.adopt(other);
    if (ours) parts.givenUp.add(ours.founding.id);
    log.info(
      { peer: peer.identity.name, revision: theirs.number },
      'took the content of a node whose cluster was founded first',
    );
    return 'covered';
  }
  await takeIn(parts, committer, other, request.immutableSince).catch((error: unknown) => {
    if (codeOf(error) === 'held') parts.waiting.set(peer, ours.id);
    throw error;
  });
  return 'covered';
}
