import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import type { ForeignNodes } from '../cluster/membership/foreign-nodes.js';
import { masterPeer, type Peer, type Peers } from '../cluster/membership/peers.js';
import type { Roster } from '../cluster/membership/roster.js';
import type { SiteStatus } from '../cluster/schemas.js';
import { isOver } from '../release/turn-machine.js';
import type { ConflictLog } from '../repository/index/conflict-log.js';
import type { Replica } from '../repository/index/replica.js';
import {
  describeLastChange,
  describeNotice,
  describeRollouts,
  type ReleaseStatusParts,
} from './release-status.js';
import type { Sent } from './shapes.js';
import type { status } from './status-schema.js';

export type Status = Sent<typeof status>;
export type MemberStatus = Status['members'][number];
type Role = Status['role'];

export interface StatusParts extends ReleaseStatusParts {
  readonly cluster: string;
  readonly policy: Status['policy'];
  readonly peers: Peers;
  readonly roster: Roster;
  readonly foreign: ForeignNodes;
  readonly replica: Replica;
  readonly conflicts: ConflictLog;
  readonly time: ClusterTime;
}

function roleOf({ identity, announcement }: Pick<Peer, 'identity' | 'announcement'>): Role {
  if (announcement.master === identity.name) return 'master';
  return announcement.ready ? 'member' : 'joining';
}

export function withLag({ queuedAt, ...site }: SiteStatus, now: number): Status['sites'][number] {
  return { ...site, lagMs: queuedAt === null ? 0 : Math.max(0, now - queuedAt) };
}

export function statusOf(parts: StatusParts): Status {
  const { cluster, policy, peers, roster, foreign, replica, conflicts, time, releases, controls } = parts;
  const { head, totals } = replica;
  const rollouts = describeRollouts(parts);
  const [oldest] = rollouts;
  const maintenanceOf = (name: string) => describeNotice(releases.log.maintenanceOf(name));
  const reachable = [peers, ...peers.all()];
  const { master } = peers.announcement;
  const mastersHead = (masterPeer(peers) ?? peers).announcement.head?.id;
  // A node that has yet to hear of the latest revision, or of our master, still believes itself in sync.
  const stateOf = ({ announcement }: Pick<Peer, 'announcement'>) =>
    announcement.state === 'in-sync' &&
    (announcement.head?.id !== mastersHead || announcement.master !== master)
      ? 'syncing'
      : announcement.state;
  const members: MemberStatus[] = [
    ...reachable.map((node) => ({
      name: node.identity.name,
      role: roleOf(node),
      state: foreign.has(node.identity.name) ? ('foreign' as const) : stateOf(node),
      health: node.announcement.service.health,
      inService: node.announcement.service.inService,
      step: node.announcement.service.turns.find((turn) => !isOver(turn))?.step ?? null,
      maintenance: maintenanceOf(node.identity.name),
      revision: node.announcement.head?.number ?? null,
      clockOffsetMs: 'connection' in node ? node.connection.clockOffsetMs : 0,
    })),
    ...roster.others
      .filter(({ name }) => !peers.get(name))
      .map(
        ({ name }) =>
          ({
            name,
            role: 'member',
            state: foreign.has(name) ? 'foreign' : 'unreachable',
            health: 'unchecked',
            inService: false,
            step: null,
            maintenance: maintenanceOf(name),
            revision: null,
            clockOffsetMs: null,
          }) as const,
      ),
  ];
  return {
    cluster,
    node: peers.identity.name,
    role: roleOf(peers),
    state: stateOf(peers),
    master,
    revision: head && { id: head.id, number: head.number, time: new Date(head.time).toISOString() },
    sharedHistory: peers.announcement.lineage?.history?.shared ?? false,
    rollout: oldest ? { revision: oldest.revision, admitted: oldest.admitted, failed: oldest.failed } : null,
    rollouts,
    queued: controls.queued,
    freeze: describeNotice(releases.log.freeze),
    lastChange: describeLastChange(parts),
    ...(releases.runningHooks.length > 0 && { runningHooks: releases.runningHooks }),
    members: members.sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true })),
    stores: (masterPeer(peers) ?? peers).announcement.stores,
    site: peers.identity.site,
    sites: (masterPeer(peers) ?? peers).announcement.sites.map((site) => withLag(site, time.now())),
    // Once a member is known, a silent seed may only be another address of it.
    unansweredPeers: roster.others.length === 0 ? peers.silentSeeds : [],
    openConflicts: conflicts.open.length,
    content: { ...totals },
    policy,
    problems: reachable.flatMap(({ identity, announcement }) =>
      announcement.problems.map(({ path, code, message }) => ({ node: identity.name, path, code, message })),
    ),
  };
}
