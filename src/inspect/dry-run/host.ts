import type { ClusterTime } from '../../cluster/membership/cluster-time.js';
import { openImmutableSince } from '../../cluster/membership/immutability.js';
import { isMaster, masterPeer } from '../../cluster/membership/peers.js';
import { Replication, type Serve } from '../../cluster/transfer/replication.js';
import type { Master } from '../../master/master.js';
import { DeploysyncError } from '../../base/errors.js';
import { toChangeRows } from '../../repository/index/change-rows.js';
import type { InspectParts } from '../parts.js';
import { forDryRun, fromDifferenceRow, PREVIEW, STANDING, type OutcomeRow } from './protocol.js';

export interface HostParts extends InspectParts {
  readonly master: Master;
  readonly time: ClusterTime;
}

/** Answers the dry runs that visit this node. */
export function serveDryRuns(parts: HostParts): void {
  const { peers, replica, master, time, clock } = parts;
  const immutableSince = () => openImmutableSince(parts.workspace.parts.database, peers.identity.immutable);
  const serve: Serve = (given, answer) => {
    const procedure = forDryRun(given);
    const asMaster: typeof answer = (request) => {
      if (!isMaster(peers)) throw new DeploysyncError('no-master', 'it has no master at the moment');
      return answer(request);
    };
    peers.serve(procedure, asMaster);
    peers.guests.serve(
      procedure,
      (request) => masterPeer(peers)?.connection.request(procedure, request) ?? asMaster(request),
    );
  };

  // A dry run reads the records as a member that catches up does.
  new Replication({ ...parts, immutableSince: immutableSince(), peers: { serve } });

  serve(STANDING, () => ({
    body: {
      master: peers.identity,
      head: replica.head,
      now: time.now(),
      foundedAgoMs: replica.head ? clock.now() - time.foundedAt(replica.head.founding) : 0,
      lineage: peers.announcement.lineage,
      immutableSince: immutableSince().value,
      holding: peers.announcement.commitsPaused || replica.rollouts.any || !peers.announcement.writable,
      running: [peers, ...peers.all()].map(({ identity }) => identity),
    },
  }));

  serve(PREVIEW, async ({ body: { node, ...heading }, rows }) => {
    // The occasion only chooses the policy's calls, so a merge is previewed like an offer.
    const offer = { ...heading, differences: rows.map(fromDifferenceRow) };
    const { changes, rejected, decisions, losers, policyErrors } = await master.preview(offer, node);
    const outcome: OutcomeRow[][] = [
      Array.from(toChangeRows(changes), (row) => ({ is: 'change', row })),
      Array.from(rejected, ([path, reason]) => ({ is: 'rejected', path, reason })),
      decisions.map((decision) => ({ is: 'decision', decision })),
      losers.map((lost) => ({ is: 'losers', ...lost, versions: [...lost.versions] })),
    ];
    return { body: { policyErrors: policyErrors.length }, rows: outcome.flat() };
  });
}
