import { describeForeign } from '../cluster/membership/foreign-nodes.js';
import { refusesHistory } from '../cluster/membership/immutability.js';
import type { Lineage } from '../cluster/membership/lineage.js';
import type { Peer } from '../cluster/membership/peers.js';
import { areUnrelated, foundingOf, mustGiveWay, precedenceOf } from '../cluster/membership/precedence.js';
import type { Comparison, Replication } from '../cluster/transfer/replication.js';
import { DeploysyncError } from '../base/errors.js';
import type { Cell } from '../repository/index/database.js';
import type { Log } from '../base/log.js';
import { hasSeen, type Version } from '../repository/version.js';
import { Held } from './commit-gate.js';
import type { Committer } from './committer.js';
import { merge, type MergeParts } from './merge.js';

export interface MeetParts extends MergeParts {
  readonly replication: Replication;
  readonly lineage: Lineage;
  readonly immutableSince: Cell<number | null>;
  readonly log: Log;
  /** The foundings of histories that this master has left for another. */
  readonly givenUp: Set<Version>;
  /** What each peer's merge is waiting for. */
  readonly waiting: WeakMap<Peer, Held>;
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

/** Throws unless one of two unrelated histories prevails. True if it is the peer's. */
function yieldsTo({ peers, givenUp }: MeetParts, peer: Peer): boolean {
  const verdict = precedenceOf(peers, peer);
  if (!verdict) throw new DeploysyncError('moved', 'the histories changed meanwhile');
  if (verdict.prevails === 'neither')
    throw new DeploysyncError('foreign-history', describeForeign(peers, [peer]));
  // Clocks that have jumped can make each of two histories seem the earlier, so there is no way back.
  if (verdict.by === 'clocks' && givenUp.has(foundingOf(peer) ?? '')) return false;
  return verdict.prevails === 'theirs';
}

/** Brings a peer's history into the master's: by a fast-forward, a merge, or the rule for unrelated histories. */
export async function meet(
  parts: MeetParts,
  committer: Committer,
  peer: Peer,
  request: { immutableSince: number | null },
): Promise<'covered' | 'refounded'> {
  const { replica, replication, peers, lineage, log } = parts;
  const held = parts.waiting.get(peer);
  if (held && (peers.announcement.commitsPaused || !held.isOver())) throw held;
  parts.waiting.delete(peer);
  if (areUnrelated(peers, peer) && !yieldsTo(parts, peer)) return 'refounded';
  // An empty master waits for the history that prevails.
  if (!replica.head && peers.all().some((rival) => mustGiveWay(peer, rival)))
    throw new Held('another history prevails');
  if (!replica.head) {
    const revision = (await replication.takeOver(peer))?.number;
    if (revision !== undefined)
      log.info({ peer: peer.identity.name, revision }, 'took the history of a node that has one');
    return 'covered';
  }
  const other = await replication.compare(peer);
  const { head: theirs } = other;
  const ours = replica.head;
  if (!theirs || other.from !== ours.id) return 'covered';
  if (ours.founding.id !== theirs.founding.id) {
    if (!yieldsTo(parts, peer)) return 'refounded';
    await lineage.giveWay(peer, theirs.founding.id, () => replication.adopt(other));
    parts.givenUp.add(ours.founding.id);
    return 'covered';
  }
  await takeIn(parts, committer, other, request.immutableSince).catch((error: unknown) => {
    if (error instanceof Held) parts.waiting.set(peer, error);
    throw error;
  });
  return 'covered';
}
