import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import { refusesHistory } from '../cluster/membership/immutability.js';
import type { Lineage } from '../cluster/membership/lineage.js';
import type { Peer, Peers } from '../cluster/membership/peers.js';
import { areForeign, mustGiveWay } from '../cluster/membership/precedence.js';
import { MEET } from '../cluster/protocol.js';
import type { Replication } from '../cluster/transfer/replication.js';
import { codeOf, DeploysyncError } from '../base/errors.js';
import type { Cell } from '../repository/index/database.js';
import type { Replica } from '../repository/index/replica.js';
import type { Problems } from '../base/problems.js';

export interface CatchUpParts {
  readonly peers: Peers;
  readonly lineage: Lineage;
  readonly replica: Replica;
  readonly replication: Replication;
  readonly immutableSince: Cell<number | null>;
  readonly problems: Problems;
  readonly time: ClusterTime;
}

/** Brings the records level with the master's. False if that cannot be done for now. */
export async function catchUp(parts: CatchUpParts, master: Peer, writable: boolean): Promise<boolean> {
  const { peers, replica, replication, immutableSince, problems, time } = parts;
  const meet = async () => {
    const foundedAt = replica.head ? time.foundedAt(replica.head.founding) : 0;
    return (
      await master.connection.request(MEET, { body: { immutableSince: immutableSince.value, foundedAt } })
    ).body;
  };
  const { head, tombstones } = master.announcement;
  if (
    head &&
    head.founding === replica.head?.founding.id &&
    refusesHistory(immutableSince.value, replica.seen, head.lastMutable)
  ) {
    const { name, immutable } = master.identity;
    if (!immutable || !writable) {
      problems.report(
        'immutability',
        'mutable-master',
        `the master ${name} has changed content that this node serves as immutable, so this node keeps its own; give both the same policy`,
      );
      return false;
    }
    await meet();
  }
  problems.clear('immutability');
  if ((head?.id ?? null) === replica.headId) {
    if (replica.totals.tombstones > tombstones) await followPurge(parts, master);
    return true;
  }
  if (await replication.pull(master)) return true;
  // A master of an earlier release goes by the clocks alone, so it is not asked what the rule has settled.
  if (areForeign(peers, master)) return false;
  try {
    if (mustGiveWay(peers, master) || (await meet()) === 'refounded') await giveWay(parts, master);
  } catch (error) {
    if (['no-majority', 'held', 'foreign-history'].includes(codeOf(error) ?? '')) return false;
    throw error;
  }
  if (await replication.pull(master)) return true;
  throw new DeploysyncError('moved', "the master's history changed meanwhile");
}

async function giveWay({ replication, lineage }: CatchUpParts, master: Peer): Promise<void> {
  const theirs = await replication.compare(master);
  await lineage.giveWay(master, theirs.head?.founding.id, () => replication.adopt(theirs));
}

async function followPurge(parts: CatchUpParts, master: Peer): Promise<void> {
  const { replica, replication } = parts;
  const { from, head, records } = await replication.compare(master);
  if (from !== head?.id || from !== replica.headId) return;
  replica.purge([...records].flatMap(([path, theirs]) => (theirs === null && replica.get(path)) || []));
}
