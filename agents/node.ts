import { every, type Clock } from '../src/base/clock.js';
import { ClusterTime } from '../src/cluster/membership/cluster-time.js';
import { builtInCoordinator, type Coordinator } from '../src/cluster/membership/coordinator.js';
import { runElection } from '../src/cluster/membership/election.js';
import { ForeignNodes } from '../src/cluster/membership/foreign-nodes.js';
import { gossip } from '../src/cluster/membership/gossip.js';
import { openImmutableSince } from '../src/cluster/membership/immutability.js';
import { Lineage } from '../src/cluster/membership/lineage.js';
import { Mesh } from '../src/cluster/membership/mesh.js';
import type { Network } from '../src/cluster/transport/network.js';
import type { Peers } from '../src/cluster/membership/peers.js';
import { Listings } from '../src/cluster/transfer/listings.js';
import { Replication } from '../src/cluster/transfer/replication.js';
import { Roster } from '../src/cluster/membership/roster.js';
import { decision, type Identity } from '../src/cluster/schemas.js';
import { OpenConflicts } from '../src/conflicts/open-conflicts.js';
import type { BackingStores } from '../src/master/backing-stores.js';
import type { NamedMergePolicy } from '../src/master/ask-merge-policy.js';
import { CommitLock } from '../src/master/commit-lock.js';
import { Committer } from '../src/master/committer.js';
import type { ArbiterParts } from '../src/master/arbiter.js';
import { purgeTombstones } from '../src/master/purge.js';
import { Majority } from '../src/master/majority.js';
import { Master } from '../src/master/master.js';
import { PendingHookPaths } from '../src/member/pending-hook-paths.js';
import type { RolloutSettings } from '../src/release/batches.js';
import { Controls } from '../src/release/controls.js';
import { ProgressLog } from '../src/release/progress-log.js';
import { ReleaseGate } from '../src/release/release-gate.js';
import { ReleaseLog } from '../src/release/release-log.js';
import { Releases } from '../src/release/releases.js';
import type { AppServer } from '../src/release/app-server.js';
import { Member } from '../src/member/member.js';
import { checkSettings } from '../src/member/settings-check.js';
import type { Workspace } from '../src/repository/workspace.js';
import type { DeploysyncError } from '../src/base/errors.js';
import type { Ignores } from '../src/repository/ignore-rules.js';
import { ConflictLog } from '../src/repository/index/conflict-log.js';
import { Cell, type Database } from '../src/repository/index/database.js';
import { DecisionLog } from '../src/repository/index/decision-log.js';
import { openPlacement, type Placement } from '../src/repository/index/placement.js';
import { Replica } from '../src/repository/index/replica.js';
import type { Item } from '../src/repository/item.js';
import type { Log } from '../src/base/log.js';
import { Problems } from '../src/base/problems.js';
import type { Leases } from '../src/repository/store/leases.js';
import { refuseSites } from '../src/sites/receiver.js';
import { Sites, type SiteSettings } from '../src/sites/sites.js';
import type { SynchronizationPolicy } from '../src/sync-policy/synchronization-policy.js';

export interface NodeSettings extends Omit<Identity, 'nodeId' | 'instance' | 'fenced' | 'site'> {
  readonly site?: SiteSettings;
  readonly cluster: string;
  readonly seeds: readonly string[];
  readonly failureTimeoutMs: number;
  readonly purgeIntervalMs: number;
  readonly localChanges: 'publish' | 'revert';
  readonly conflictScope: 'deployment' | 'file';
  readonly majorityOnly: boolean;
  readonly clusterSize?: number;
  readonly rollout: RolloutSettings;
  readonly health: { readonly intervalMs: number; readonly timeoutMs: number };
}

export interface DiskNeeds {
  readonly replica: Replica;
  readonly placement: Placement;
  readonly peers: Peers;
  readonly problems: Problems;
  readonly contested: () => Iterable<Item>;
  readonly lock: CommitLock;
}

export interface NodeDisk extends Pick<ArbiterParts, 'content' | 'bytes'> {
  readonly workspace: Workspace;
  readonly backingStores?: BackingStores;
  readonly leases?: Leases;
}

/** All that a node has of the world. The agent hands in the real one, the simulation a seeded one. */
export interface Surroundings<Disk> {
  readonly clock: Clock;
  readonly network: Network;
  readonly database: Database;
  readonly newId: () => string;
  readonly log: Log;
  readonly fatal: (error: DeploysyncError) => void;
  readonly policy: SynchronizationPolicy;
  readonly mergePolicy: NamedMergePolicy;
  /** With `site`. */
  readonly siteMergePolicy?: NamedMergePolicy;
  /** Null for a node with no hooks and no health check. */
  readonly server: AppServer | null;
  readonly serverFiles?: Ignores;
  /** With none, the built-in one. */
  readonly makeCoordinator?: (identity: Identity, problems: Problems) => Coordinator;
  readonly makeDisk: (needs: DiskNeeds) => Disk;
}

/** Wires the election, commit and member logic of one node. It does no I/O of its own. */
export function assembleNode<Disk extends NodeDisk>(settings: NodeSettings, world: Surroundings<Disk>) {
  const { clock, database, newId, log } = world;
  const { name, address, ignore, sharedPaths, immutable, gateMs, checks } = settings;
  const nodeId = new Cell(database, 'node-id', '');
  if (nodeId.value === '') nodeId.set(newId());
  const identity = {
    name,
    address,
    ignore,
    sharedPaths,
    immutable,
    gateMs,
    checks,
    site: settings.site?.name ?? null,
    fenced: world.makeCoordinator !== undefined,
    policy: settings.policy,
    nodeId: nodeId.value,
    instance: newId(),
  };

  const problems = new Problems(log);
  const replica = new Replica(database, ignore, world.serverFiles, sharedPaths);
  const placement = openPlacement(database);
  const decisions = new DecisionLog(database, newId(), log);
  const conflicts = new ConflictLog(database, newId());
  const roster = new Roster(database, name);
  const immutableSince = openImmutableSince(database, immutable);
  const coordinator = world.makeCoordinator?.(identity, problems) ?? builtInCoordinator();

  // Membership. Each part from here on takes only parts that stand above it.
  const { cluster, seeds, failureTimeoutMs } = settings;
  const { network, fatal } = world;
  const peers = new Mesh({
    cluster,
    seeds,
    failureTimeoutMs,
    identity,
    roster,
    coordinator,
    network,
    clock,
    newId,
    problems,
    log,
    fatal,
  });
  runElection({ peers, coordinator, failureTimeoutMs, clock, problems, log });
  const time = new ClusterTime(clock, peers, database, problems);
  const lineage = new Lineage({ database, replica, roster, time, peers, problems });
  const foreign = new ForeignNodes({ database, roster, peers, problems });
  checkSettings(peers, replica, problems);
  gossip(peers, 'decisionMark', decisions, decision);

  // The disk.
  const lock = new CommitLock(peers);
  const disk = world.makeDisk({
    replica,
    placement,
    peers,
    problems,
    lock,
    contested: () => conflicts.contested(),
  });
  const { content, workspace, backingStores, bytes, leases } = disk;
  const listings = new Listings(peers, clock, identity.instance);
  const replication = new Replication({ replica, peers, content, clock, immutableSince, listings });

  // What the master does.
  const { rollout, health, conflictScope, localChanges, majorityOnly } = settings;
  const { policy, mergePolicy, server } = world;
  // A retired or foreign node may still be among the seeds.
  const nodesKnown = () =>
    Math.max(
      settings.clusterSize ?? 0,
      1 + foreign.members.length,
      peers.seededNodes - roster.entries.filter(({ name, retired }) => retired || foreign.has(name)).length,
    );
  const majority = new Majority(peers, majorityOnly ? nodesKnown : null, backingStores);
  const releaseLog = new ReleaseLog({ database, peers, time, newId });
  const progressLog = new ProgressLog({ database, replica, peers, releaseLog });
  const gate = new ReleaseGate({ peers, replica, foreign, releaseLog, progressLog, rollout });
  const arbiter = { replica, content, clock, policy, mergePolicy, conflictScope, bytes };
  const committer = new Committer({
    replica,
    replication,
    decisions,
    conflicts,
    content,
    peers,
    majority,
    coordinator,
    backingStores,
    gate,
    time,
    newId,
    problems,
    log,
  });
  const master = new Master(committer, {
    ...arbiter,
    peers,
    replication,
    lineage,
    foreign,
    immutableSince,
    backingStores,
    gate,
    lock,
    time,
    log,
  });
  backingStores?.tendFor(master);

  // What every node does.
  const hookPaths = new PendingHookPaths(database, server !== null);
  const releases = new Releases({
    database,
    peers,
    replica,
    placement,
    workspace,
    replication,
    master,
    gate,
    releaseLog,
    progressLog,
    hookPaths,
    server,
    rollout,
    health,
    failureTimeoutMs,
    clock,
    time,
    problems,
    log,
  });
  const member = new Member({
    name,
    database,
    peers,
    replica,
    placement,
    workspace,
    content,
    replication,
    lineage,
    immutableSince,
    listings,
    own: master,
    installer: releases,
    hookPaths,
    localChanges,
    majorityOnly,
    clock,
    time,
    newId,
    problems,
    log,
  });
  const controls = new Controls({
    peers,
    replica,
    master,
    member,
    gate,
    releaseLog,
    progressLog,
    clock,
    time,
    log,
  });
  const openConflicts = new OpenConflicts({ peers, conflicts, content, clock, problems, log });
  const sites =
    settings.site &&
    world.siteMergePolicy &&
    new Sites(
      { ...arbiter, database, peers, master, gate, conflicts, leases, immutable, time, newId, problems, log },
      settings.site,
      world.siteMergePolicy,
    );
  if (!sites) refuseSites(peers);
  const mayPurge = (tombstone: Item) => sites?.isConfirmed(tombstone) ?? true;
  const purge = () => void purgeTombstones({ replica, peers, policy, lock, mayPurge, clock, problems, log });
  let stopPurging: (() => void) | undefined;

  return {
    peers,
    roster,
    lineage,
    foreign,
    replica,
    placement,
    decisions,
    conflicts,
    openConflicts,
    sites,
    problems,
    time,
    master,
    member,
    gate,
    releases,
    controls,
    disk,
    start(): void {
      releases.start();
      member.start();
      stopPurging = every(clock, settings.purgeIntervalMs, purge);
      peers.start();
      coordinator.start();
    },
    async stop(): Promise<void> {
      peers.stop();
      releases.stop();
      listings.close();
      stopPurging?.();
      await Promise.all([member.stop(), master.stop(), coordinator.stop()]);
    },
  };
}
