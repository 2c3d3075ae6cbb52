import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import type { Clock } from '../base/clock.js';
import { isMaster, type Peers } from '../cluster/membership/peers.js';
import { outcomeOf, type Committer } from '../master/committer.js';
import type { CommitGate } from '../master/commit-gate.js';
import type { Master } from '../master/master.js';
import { abridge } from '../base/abridge.js';
import { messageOf } from '../base/errors.js';
import type { Replica } from '../repository/index/replica.js';
import { tombstoneOf } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { echoOf } from '../repository/version.js';

export interface ExpiryParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly master: Master;
  readonly gate: CommitGate;
  readonly time: ClusterTime;
  readonly clock: Clock;
  readonly log: Log;
}

const RETRY_MS = 1_000;

/** Has the master remove the deployments whose time is up. It looks at every heartbeat. */
export function runExpiries({ peers, replica, master, gate, time, clock, log }: ExpiryParts): void {
  const due = () =>
    (replica.head?.expiries ?? [])
      .filter(({ at, deployment }) => at <= time.now() && gate.obstacleTo('expiry', [deployment]) === null)
      .map(({ deployment }) => deployment);
  const expire = async (committer: Committer) => {
    // Asked again in its turn, as a redeploy may have come first. No more than a revision can name.
    const names = due().slice(0, LIMITS.namedDeployments);
    if (names.length === 0) return;
    const slot = committer.slot();
    const origin = peers.identity.name;
    // Echoes of nothing, so that any other change wins a conflict with them.
    const tombstones = names
      .flatMap((name) => replica.subtree(name))
      .map((item) => ({ ...tombstoneOf(item, origin, item.timestamp, slot.time), version: echoOf(slot.id) }));
    await committer.commit(slot, {
      outcome: outcomeOf(new Map(tombstones.map((item) => [item.relativePath, item]))),
      cause: 'expiry',
      checked: false,
      origin,
      message: abridge(`expired ${names.join(', ')}`),
    });
  };
  let busy = false;
  peers.onChange(() => {
    if (
      busy ||
      !isMaster(peers) ||
      !peers.announcement.writable ||
      peers.identity.immutable ||
      due().length === 0
    )
      return;
    busy = true;
    master.change(expire).then(
      () => (busy = false),
      (error: unknown) => {
        log.warn({ reason: messageOf(error) }, 'cannot remove an expired deployment yet');
        clock.after(RETRY_MS, () => (busy = false));
      },
    );
  });
}
