import type { Clock } from '../base/clock.js';
import type { Content } from '../cluster/transfer/content.js';
import { isMaster, masterPeer, type Announcer, type Peer, type Peers } from '../cluster/membership/peers.js';
import { RULE_ON_HELD } from '../cluster/protocol.js';
import type { NodeState } from '../cluster/schemas.js';
import { causeOf, codeOf, diskFaultOf, isDiskFault } from '../base/errors.js';
import { placedBelow } from '../repository/index/placement.js';
import { deploymentOf } from '../repository/path.js';
import { degrades } from '../base/problems.js';
import { catchUp, type CatchUpParts } from './catch-up.js';
import type { Installer } from './installer.js';
import { OfferSender, type OfferSenderParts } from './offer-sender.js';
import { Outbox } from './outbox.js';
import { Publisher, type PublisherParts } from './publisher.js';
import { ReadAhead } from './read-ahead.js';
import { refusalOf } from './refusal.js';
import { RemovalGuard } from './removal-guard.js';
import { Repairs } from './repairs.js';
import type { PendingHookPaths } from './pending-hook-paths.js';
import { WaitingEdits } from './waiting-edits.js';
import { narrowPending } from './whole-deployments.js';

export interface MemberParts
  extends CatchUpParts, Omit<PublisherParts, 'outbox' | 'guard' | 'repairs' | 'time' | 'waiting' | 'ahead'> {
  readonly listings: OfferSenderParts['listings'];
  readonly own: OfferSenderParts['own'];
  readonly installer: Installer;
  readonly hookPaths: PendingHookPaths;
  readonly peers: Peers;
  readonly content: Content;
  readonly clock: Clock;
  readonly majorityOnly: boolean;
  readonly localChanges: 'publish' | 'revert';
}

/** These pass by themselves, at the next election or heartbeat. */
const PASSING = new Set(['disconnected', 'not-master', 'moved', 'no-majority', 'busy']);
const PASSING_RETRY_MS = 50;
const FAILED_RETRY_MS = 1_000;

/** A node's side of the cluster: one loop that catches up, offers its edits and applies. */
export class Member {
  readonly outbox: Outbox;
  readonly sender: OfferSender;
  readonly #tell: Announcer<'head' | 'tombstones' | 'state' | 'ready' | 'problems'>;
  readonly #waiting: WaitingEdits;
  readonly #guard: RemovalGuard;
  readonly #repairs: Repairs;
  readonly #ahead: ReadAhead;
  readonly #publisher: Publisher;
  #loop?: Promise<void>;
  #stopped = true;
  #again = false;
  #notBeforeMs = 0;
  #cancelRetry?: () => void;
  #joined = false;
  #ready = false;
  #publishing = false;
  #inMaintenance = false;

  constructor(private readonly parts: MemberParts) {
    const { database, replica, placement, content, clock, problems, peers, workspace, hookPaths, installer } =
      parts;
    this.#tell = peers.claim('head', 'tombstones', 'state', 'ready', 'problems');
    this.#waiting = new WaitingEdits((name) => installer.obstacleTo(name), problems);
    this.outbox = new Outbox(database, replica, placement, content, hookPaths, clock);
    this.#ahead = new ReadAhead(parts);
    this.#guard = new RemovalGuard(database, clock, problems);
    this.#repairs = new Repairs(database, problems);
    this.#publisher = new Publisher({
      ...parts,
      outbox: this.outbox,
      guard: this.#guard,
      repairs: this.#repairs,
      waiting: this.#waiting,
      ahead: this.#ahead,
    });
    this.sender = new OfferSender({
      database,
      peers,
      replica,
      placement,
      clock,
      listings: parts.listings,
      replication: parts.replication,
      own: parts.own,
      outbox: this.outbox,
      publisher: this.#publisher,
      repairs: this.#repairs,
      waiting: this.#waiting,
    });
    const wake = () => {
      this.#announce();
      this.#wake();
    };
    workspace.settled.add(wake);
    problems.changed.add(() => this.#announce());
    installer.stepped.add(wake);
    replica.onAdvance(wake);
    peers.onChange(wake);
    peers.serve(RULE_ON_HELD, ({ body }) => ({ body: null, rows: this.ruleOnHeld(body.approve) }));
  }

  start(): void {
    this.#stopped = false;
    this.#publisher.beginJoin();
    this.#announce();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#cancelRetry?.();
    await this.#loop;
    try {
      if (this.#joined && !this.#waiting.any) this.#publisher.markRunning(true);
    } catch {
      // On a full disk the mark of at most a minute ago has to do.
    }
  }

  /** Lets this node's held removals through, or puts the deployments back, with those that wait for a missing volume. */
  ruleOnHeld(approve: boolean): readonly string[] {
    const { database, placement, replica, workspace, log } = this.parts;
    let held: readonly string[] = [];
    database.transaction(() => {
      held = this.#guard.release(approve);
      for (const deployment of approve ? [] : held) {
        const paths = [
          deployment,
          ...placedBelow(placement, deployment).map(({ item }) => item.relativePath),
        ];
        for (const path of paths) placement.delete(path);
        replica.pending.add(paths);
      }
    });
    if (!approve) held = [...new Set([...held, ...workspace.abandonMissingVolumes()])];
    if (held.length > 0)
      log.warn({ deployments: held.length }, `held removals were ${approve ? 'approved' : 'rejected'}`);
    workspace.rescan(held);
    this.#publishing ||= held.length > 0;
    this.#announce();
    this.#wake();
    return held;
  }

  /** Has an edit that is waiting kept and reverted. False if there is none. */
  abortEdit(deployment: string): boolean {
    if (!this.#waiting.abort(deployment)) return false;
    this.sender.giveUp(deployment);
    this.parts.workspace.rescan([deployment]);
    this.#wake();
    return true;
  }

  #state(): NodeState {
    const { problems, replica, workspace, peers, installer } = this.parts;
    if (problems.list().some(degrades)) return 'degraded';
    const master = masterPeer(peers);
    const behind = master !== undefined && (master.announcement.head?.id ?? null) !== replica.headId;
    const working =
      this.#publishing ||
      workspace.unsettled ||
      this.outbox.pending !== null ||
      !replica.pending.empty ||
      this.#waiting.any ||
      installer.busy;
    return !this.#joined || behind || working ? 'syncing' : 'in-sync';
  }

  #announce(): void {
    if (this.#stopped) return;
    const { replica, problems } = this.parts;
    const { head } = replica;
    this.#tell({
      head: head && {
        id: head.id,
        number: head.number,
        founding: head.founding.id,
        lastMutable: head.lastMutable,
      },
      tombstones: replica.totals.tombstones,
      state: this.#state(),
      ready: this.#ready,
      problems: problems.list(),
    });
  }

  #wake(): void {
    this.#again = true;
    if (this.#loop || this.#stopped || this.parts.clock.monotonic() < this.#notBeforeMs) return;
    this.#loop = Promise.resolve().then(() => this.#run());
  }

  async #run(): Promise<void> {
    const { problems, clock, installer, log } = this.parts;
    try {
      while (this.#again && !this.#stopped) {
        this.#again = false;
        await this.#turn().catch(async (error: unknown) => {
          // What has no room must hold up neither the other deployments, nor the upkeep that may make room.
          if (isDiskFault(error)) await this.#apply(false);
          throw error;
        });
        problems.clear('member');
        this.#announce();
      }
    } catch (error) {
      const passing = PASSING.has(codeOf(error) ?? '');
      log.debug({ err: error }, 'a turn failed');
      if (!passing && !this.#stopped) {
        installer.report(null);
        problems.report('member', diskFaultOf(error) ?? 'sync-failed', `${causeOf(error)}; trying again`);
      }
      const delayMs = passing ? PASSING_RETRY_MS : FAILED_RETRY_MS;
      this.#notBeforeMs = clock.monotonic() + delayMs - 1;
      if (!this.#stopped) this.#cancelRetry = clock.after(delayMs, () => this.#wake());
    }
    this.#loop = undefined;
  }

  async #turn(): Promise<void> {
    const { peers, problems, replica, installer, workspace } = this.parts;
    const master = masterPeer(peers);
    if (!master && !isMaster(peers)) return;
    if (master) await installer.learnFrom(master);
    if (installer.inMaintenance) return this.#rest(master);
    if (this.#inMaintenance) this.#publisher.beginJoin();
    this.#inMaintenance = false;
    const { writable } = (master ?? peers).announcement;
    // First too: starting afresh costs less before the records arrive than after.
    await this.#publisher.resetIfReplaced();
    const { head } = replica;
    const following = await this.#follow(master);
    if (replica.head !== head) await this.#publisher.resetIfReplaced();
    const narrowable = replica.pending.wholeDeployments().filter((name) => this.#mayNarrow(name));
    if (narrowable.length > 0) await narrowPending(this.parts, narrowable);

    const refusal = this.#refusal(master);
    if (writable || refusal || !this.parts.majorityOnly) problems.clear('majority');
    else
      problems.report(
        'majority',
        'no-majority',
        'this node reaches no majority of the cluster, so its edits are held until it does',
      );
    if (refusal || (writable && following)) {
      const deliver = () => {
        if (this.outbox.pending) this.#announce();
        return this.sender.deliver(master, this.#refusal(master, this.outbox.pending?.data));
      };
      await deliver();
      workspace.rescan(this.#waiting.review());
      const sendsData = this.#refusal(master, true) !== null || (writable && following);
      if (!this.outbox.pending) await this.#publisher.publish(refusal !== null, deliver, sendsData);
      workspace.rescan(this.#waiting.review());
      this.#joined = true;
      this.#publishing = false;
    }
    await this.#apply(following);
  }

  /** Not while its placement is still being read or offered, nor while the server has yet to hear of all its paths. */
  #mayNarrow(deployment: string): boolean {
    const { placement, hookPaths } = this.parts;
    const isUnsent =
      this.#ahead.has(deployment) || this.outbox.pending?.deployments.includes(deployment) === true;
    return placement.has(deployment) && !isUnsent && !hookPaths.isSwitching(deployment);
  }

  /** Whether the records are level with the master's afterwards. */
  async #follow(master: Peer | undefined): Promise<boolean> {
    const { problems, installer } = this.parts;
    if (!master) problems.clear('immutability');
    else if (await catchUp(this.parts, master, master.announcement.writable)) await installer.follow(master);
    else return false;
    return true;
  }

  /** In maintenance only the records follow. The app server may start, since that is what maintenance is for. */
  async #rest(master: Peer | undefined): Promise<void> {
    const { installer, workspace } = this.parts;
    [this.#inMaintenance, this.#joined, this.#ready] = [true, false, true];
    const standing = { following: await this.#follow(master), ready: true };
    await installer.run({ ...standing, waits: () => true, dataWaits: () => true });
    installer.report(standing);
    await workspace.tidy();
  }

  /** `following`: the records are level with the master's. */
  async #apply(following: boolean): Promise<void> {
    const { peers, replica, workspace, immutableSince, time, installer } = this.parts;
    if (!this.#joined) return workspace.tidy();
    const dataWaits = (name: string) => this.#waits(name);
    const waits = (name: string) => this.#waiting.has(name) || dataWaits(name);
    await installer.run({ following, ready: this.#ready, waits, dataWaits });
    const offered = new Set(this.outbox.pending?.deployments);
    this.#repairs.review((name) => !offered.has(name) && installer.isLevel(name));
    this.#ready ||= this.#caughtUp();
    installer.report({ following, ready: this.#ready });
    if (peers.identity.immutable && replica.head && following && immutableSince.value === null)
      immutableSince.set(time.now());
    // After a restart, an edit that is waiting would be dated no earlier than this mark.
    if (!this.#waiting.any) this.#publisher.markRunning();
    await workspace.tidy();
  }

  /** Whether a deployment must be left as it is on disk, until the cluster has ruled on it. */
  #waits(deployment: string): boolean {
    const { pending } = this.outbox;
    if (this.#publisher.refounded || this.#guard.holds(deployment) || this.#ahead.has(deployment))
      return true;
    return (
      pending !== null &&
      (this.#publisher.unjoined.has(deployment) || pending.deployments.includes(deployment))
    );
  }

  /** A path that cannot be synced must not keep an app server waiting for good, but missing content does. */
  #caughtUp(): boolean {
    const { problems, replica } = this.parts;
    const listed = problems.list();
    if (
      this.sender.awaitsAnswer ||
      listed.some(({ code }) => code === 'disk-full' || code === 'io-error' || code === 'content-unavailable')
    )
      return false;
    const excused = new Set(
      listed.filter(({ code }) => code !== 'unhealthy').map(({ path }) => deploymentOf(path ?? '')),
    );
    const behind = replica.pending.deployments().filter((name) => !this.parts.installer.isLevel(name));
    return [...this.#publisher.unjoined, ...behind].every(
      (deployment) => excused.has(deployment) || this.#guard.holds(deployment),
    );
  }

  /** `localChanges: revert` locks the code, and lets uploads through. */
  #refusal(master: Peer | undefined, data = false): string | null {
    const { peers, replica } = this.parts;
    const localChanges = data ? 'publish' : this.parts.localChanges;
    return refusalOf(replica, peers.identity.immutable || master?.identity.immutable === true, localChanges);
  }
}
