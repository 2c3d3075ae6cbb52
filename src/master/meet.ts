import type { ClusterTime } from '../cluster/cluster-time.js';
import { refusesHistory } from '../cluster/immutability.js';
import type { Peer, Peers } from '../cluster/peers.js';
import type { Comparison, Replication } from '../cluster/replication.js';
import { codeOf } from '../repository/errors.js';
import { ignoreRules } from '../repository/ignore-rules.js';
import type { Cell } from '../repository/index/database.js';
import type { Replica } from '../repository/index/replica.js';
import type { Revision } from '../repository/index/revision.js';
import { isLive, type Item } from '../repository/item.js';
import type { Log } from '../repository/log.js';
import { deploymentOf } from '../repository/path.js';
import { hasSeen, type Version } from '../repository/version.js';
import { held, type Committer } from './committer.js';
import { mergeExpiries } from './expiries.js';
import { mergeDifference } from './merge-differences.js';
import { reconcile, type Circumstances } from './reconcile.js';

export interface MeetParts extends Pick<Circumstances, 'policy' | 'conflictScope'> {
  readonly replica: Replica;
  readonly replication: Replication;
  readonly peers: Peers;
  readonly time: ClusterTime;
  readonly immutableSince: Cell<number | null>;
  readonly log: Log;
  /** The foundings of histories that this master has left for another. */
  readonly givenUp: Set<Version>;
  /** The head at which each peer's merge was told to wait. */
  readonly waiting: WeakMap<Peer, Version>;
}

async function merge(
  parts: MeetParts,
  committer: Committer,
  other: Comparison & { head: Revision },
  ours: Revision,
  theyDecide: boolean,
) {
  const { replica, peers, policy, conflictScope } = parts;
  const { holder } = other;
  if (replica.trial.rollout) throw held();
  const slot = { ...committer.slot(other.head.number), from: ours };
  const node = theyDecide ? peers.identity.name : holder.name;
  const [ourSeen, theirSeen] = theyDecide ? [other.seen, replica.seen] : [replica.seen, other.seen];
  const theirRulesAreLater =
    hasSeen(other.seen, ours.ignore.version) && !hasSeen(replica.seen, other.head.ignore.version);
  const ignore = theirRulesAreLater ? other.head.ignore : ours.ignore;
  const ignores = ignoreRules(ignore.patterns);
  const ignored = (item: Item | null) => item !== null && ignores(item.relativePath, item.directory);

  const changes = new Map<string, Item | null>();
  const differences = Array.from(other.records, ([path, record]) => {
    const own = replica.get(path);
    const [mine, theirs] = [ignored(own) ? null : own, ignored(record) ? null : record];
    const [deciding, offered] = theyDecide ? [theirs, mine] : [mine, theirs];
    if (deciding !== own) changes.set(path, deciding);
    return mergeDifference(path, deciding, offered, { ourSeen, theirSeen, theirNode: node, now: slot.time });
  });
  const outcome = reconcile(differences, {
    occasion: 'merge',
    node,
    policy,
    conflictScope,
    version: slot.id,
    now: slot.time,
  });
  for (const [path, record] of outcome.changes) changes.set(path, record);
  // What the other side's nodes have passed is not tried again, but what it had on trial is.
  const untried = other.head.gated && holder.onTrial;
  const writtenBy = (side: 'ours' | 'theirs') =>
    new Set(
      differences
        .filter((each) => each[`${side}New`] && isLive(each[side]))
        .map(({ path }) => deploymentOf(path)),
    );
  await committer.commit(slot, {
    cause: 'merge',
    checked: (deployment) => untried && (other.head.deployments?.includes(deployment) ?? true),
    expiries: mergeExpiries(
      {
        expiries: ours.expiries,
        seen: replica.seen,
        written: writtenBy(theyDecide ? 'theirs' : 'ours'),
      },
      {
        expiries: other.head.expiries,
        seen: other.seen,
        written: writtenBy(theyDecide ? 'ours' : 'theirs'),
      },
    ),
    // Two commits may have been blended, so the git source then brings its own again.
    git: ours.git?.commit === other.head.git?.commit ? ours.git : null,
    outcome: { ...outcome, changes },
    origin: holder.name,
    message: `merged the changes of ${holder.name}`,
    saw: other.seen,
    source: holder.peer,
    merged: other,
    ignore,
    lastMutable: theyDecide ? other.head.lastMutable : undefined,
  });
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
