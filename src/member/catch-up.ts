import type { ClusterTime } from '../cluster/cluster-time.js';
import { refusesHistory } from '../cluster/immutability.js';
import type { Peer } from '../cluster/peers.js';
import { MEET } from '../cluster/protocol.js';
import type { Replication } from '../cluster/replication.js';
import { codeOf, DeploysyncError } from '../repository/errors.js';
import type { Cell } from '../repository/index/database.js';
import type { Replica } from '../repository/index/replica.js';
import type { Problems } from '../repository/problems.js';

export interface CatchUpParts {
  readonly replica: Replica;
  readonly replication: Replication;
  readonly immutableSince: Cell<number | null>;
  readonly problems: Problems;
  readonly time: ClusterTime;
}

/** Brings the records level with the master's. False if that cannot be done for now. */
export async function catchUp(parts: CatchUpParts, master: Peer, writable: boolean): Promise<boolean> {
  const { replica, replication, immutableSince, problems, time } = parts;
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
  try {
    if ((await meet()) === 'refounded') await replication.adopt(await replication.compare(master));
  } catch (error) {
    if (codeOf(error) === 'no-majority' || codeOf(error) === 'held') return false;
    throw error;
  }
  if (await replication.pull(master)) return true;
  throw new DeploysyncError('moved', "the master's history changed meanwhile");
}

async function followPurge(parts: CatchUpParts, master: Peer): Promise<void> {
  const { replica, replication } = parts;
  const { from, head, records } = await replication.compare(master);
  if (from !== head?.id || from !== replica.headId) return;
  replica.purge([...records].flatMap(([path, theirs]) => (theirs === null && replica.get(path)) || []));
}
