import { pause } from '../base/clock.js';
import { type Announcer, isMaster, masterPeer, type Peers } from '../cluster/membership/peers.js';
import type { StoreStatus } from '../cluster/schemas.js';
import type { BackingStores, TakesIn, Upcoming } from '../master/backing-stores.js';
import type { CommitLock } from '../master/commit-lock.js';
import { Held } from '../master/commit-gate.js';
import { DeploysyncError } from '../base/errors.js';
import { Cell, type Database } from '../repository/index/database.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';
import type { Leases } from '../repository/store/leases.js';
import { hasSeen } from '../repository/version.js';
import { purgeStore } from './purge-store.js';
import { compareWith, recallSteps, restoreFrom } from './read-stores.js';
import type { StoreLink } from './store-link.js';
import { storeProblems } from './store-problem.js';
import { writeStore, type WriteParts } from './write-store.js';

export interface KeeperParts extends WriteParts {
  readonly links: readonly StoreLink[];
  readonly peers: Peers;
  readonly database: Database;
  readonly leases: Leases;
  readonly problems: Problems;
  readonly log: Log;
  /** `history.revisions`. */
  readonly retained: number;
  readonly lock: CommitLock;
}

const LOOK_INTERVAL_MS = 5_000;
const RETRY_MS = 500;
const PURGE_INTERVAL_MS = 3_600_000;
const DRAIN_POLL_MS = 20;

interface Chores {
  running?: Promise<void>;
  purging?: Promise<void>;
  dueMs: number;
  /** After a failure, so that a store that cannot be brought level is no busy loop. */
  restUntilMs: number;
  /** The revision number of the last purge, and the time of the last that compared all records. */
  purged?: { number: number; atMs: number };
}

/** While this node is the master, keeps the lower stores level with it, and holds commits back where they ask for that. */
export class StoreKeeper implements BackingStores {
  readonly #chores = new Map<StoreLink, Chores>();
  /** The revision number that each store was last known to hold. Every node notes it, so a queue's bound outlasts a failover. */
  readonly #stored: Cell<Record<string, number>>;
  #stopped = false;
  readonly #announce: Announcer<'stores'>;

  constructor(readonly parts: KeeperParts) {
    const { links, database, peers } = parts;
    this.#announce = peers.claim('stores');
    this.#stored = new Cell(database, 'stored', {});
    for (const link of links) this.#chores.set(link, { dueMs: 0, restUntilMs: 0 });
  }

  /** From now on the stores are kept level. The master takes in what only they hold. */
  tendFor(master: TakesIn): void {
    const { peers, replica } = this.parts;
    peers.onChange(() => this.#update(master));
    replica.onAdvance(() => this.#update(master));
  }

  /** A cluster must not be founded while a store may hold one. */
  get unread(): boolean {
    return !this.parts.replica.head && this.parts.links.some(({ head }) => head !== null);
  }

  get holding(): boolean {
    return this.unread || this.parts.links.some((link) => this.#holds(link));
  }

  get #writeThrough(): StoreLink[] {
    return this.parts.links.filter(({ settings }) => settings.mode === 'write-through' && !settings.readOnly);
  }

  #covers({ head }: StoreLink): boolean {
    const { replica } = this.parts;
    return head === null || (head !== undefined && hasSeen(replica.seen, head.revision.id));
  }

  #lagOf({ head, settings }: StoreLink): number {
    const own = this.parts.replica.head?.number ?? 0;
    return Math.max(0, own - (head?.revision.number ?? this.#stored.value[settings.name] ?? own));
  }

  /** An empty store lacks everything, though its queue begins only where it was added. */
  #behindBy(link: StoreLink): number {
    if (link.settings.readOnly) return 0;
    return link.head === null ? (this.parts.replica.head?.number ?? 0) : this.#lagOf(link);
  }

  /** Whether it is this node's to look after. */
  #isOurs({ settings }: StoreLink): boolean {
    return isMaster(this.parts.peers) || (!settings.shared && this.parts.replica.head !== null);
  }

  /** The stores that this node looks after. */
  get tended(): StoreLink[] {
    return this.parts.links.filter((link) => this.#isOurs(link));
  }

  #holds(link: StoreLink): boolean {
    const { readOnly, mode, queue } = link.settings;
    if (readOnly) return false;
    return mode === 'write-through'
      ? link.failure !== null || !this.#covers(link)
      : this.#lagOf(link) >= queue;
  }

  #isLevel({ head, settings }: StoreLink): boolean {
    const { headId, rollouts } = this.parts.replica;
    if (settings.readOnly || head === undefined) return head !== undefined;
    const stored = head?.rollouts?.length ?? Number(head?.onTrial ?? false);
    return (head?.revision.id ?? null) === headId && stored === rollouts.terms.length;
  }

  async write(upcoming: Upcoming): Promise<void> {
    const { revision } = upcoming;
    // The way back from a failed release waits for no store.
    if (revision.undoes) return;
    // A store that holds something unseen waits for a merge: this one, or one that this must not wait for.
    const unmerged = (link: StoreLink) =>
      revision.cause === 'merge' && link.head !== undefined && !this.#covers(link);
    const isTaken = ({ head }: StoreLink) => hasSeen(revision.saw, head?.revision.id);
    if (this.unread || this.parts.links.some((link) => this.#holds(link) && !unmerged(link)))
      throw new Held();
    try {
      for (const link of this.#writeThrough.filter((each) => !unmerged(each) || isTaken(each)))
        await link.write((store) => writeStore(store, this.parts, { upcoming }));
    } catch {
      for (const chores of this.#chores.values()) chores.dueMs = 0;
      this.parts.peers.changed();
      throw new Held();
    }
  }

  /** Lets a node answer for revisions that only the stores were there for. */
  async recall(): Promise<void> {
    for (const { store } of this.parts.links) await recallSteps(store, this.parts).catch(() => undefined);
  }

  /** Gives each store that lags its `drainTimeout` to catch up. */
  async drain(): Promise<void> {
    const { clock, links, log } = this.parts;
    const startMs = clock.monotonic();
    const behind = () => links.filter((link) => this.#isOurs(link) && this.#behindBy(link) > 0);
    while (behind().some(({ settings }) => clock.monotonic() - startMs < settings.drainTimeoutMs)) {
      this.parts.peers.changed();
      await pause(clock, DRAIN_POLL_MS);
    }
    for (const link of behind())
      log.warn(
        { store: link.settings.name, lag: this.#behindBy(link) },
        'a store still lags; the next master goes on with it',
      );
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    await Promise.all(this.parts.links.map(({ store }) => store.close()));
    await Promise.all(
      [...this.#chores.values()].flatMap(({ running, purging }) => [running ?? [], purging ?? []].flat()),
    );
  }

  #update(master: TakesIn): void {
    const { peers, links, clock, problems } = this.parts;
    if (this.#stopped) return;
    const leading = isMaster(peers);
    for (const [link, chores] of this.#chores) {
      if (!this.#isOurs(link)) {
        link.head = undefined;
        chores.dueMs = 0;
        continue;
      }
      const lags = link.failure === null && this.#covers(link) && !this.#isLevel(link);
      if (!chores.running && clock.monotonic() >= (lags ? chores.restUntilMs : chores.dueMs))
        chores.running = this.#tend(link, chores, master);
    }
    const stores = leading ? links.map((link) => this.#statusOf(link)) : [];
    this.#note(masterPeer(peers)?.announcement.stores ?? stores);
    this.#announce({ stores });
    problems.set(
      'stores',
      links
        .filter((link) => this.#isOurs(link))
        .flatMap((link) => storeProblems(link, this.unread, leading && this.#holds(link))),
    );
  }

  #statusOf(link: StoreLink): StoreStatus {
    const { name, type, mode, readOnly } = link.settings;
    const lag = this.#behindBy(link);
    const revision =
      link.head === undefined ? (this.#stored.value[name] ?? null) : (link.head?.revision.number ?? null);
    return {
      name,
      type,
      mode,
      readOnly,
      available: link.failure === null && link.head !== undefined,
      revision,
      lag,
    };
  }

  #note(stores: readonly StoreStatus[]): void {
    const own = this.parts.replica.head?.number ?? 0;
    // The queue of a store that has never answered begins now.
    const numbers = Object.fromEntries(
      stores.map(({ name, revision }) => [name, revision ?? this.#stored.value[name] ?? own]),
    );
    if (stores.every(({ name }) => numbers[name] === this.#stored.value[name])) return;
    try {
      this.#stored.set(numbers);
    } catch {
      // The disk is full, and the next heartbeat tries again.
    }
  }

  async #tend(link: StoreLink, chores: Chores, master: TakesIn): Promise<void> {
    const { clock, leases } = this.parts;
    let delayMs = LOOK_INTERVAL_MS;
    try {
      await link.look();
      if (!this.parts.replica.head) await leases.during(() => this.#restore());
      else if (!link.settings.readOnly) await leases.during(() => this.#level(link, chores, master));
      link.failure = null;
    } catch (error) {
      if (!(error instanceof DeploysyncError && ['held', 'not-master', 'no-majority'].includes(error.code)))
        link.fail(error);
      delayMs = RETRY_MS;
    }
    if (this.unread) delayMs = RETRY_MS;
    chores.dueMs = clock.monotonic() + delayMs;
    chores.restUntilMs = delayMs === RETRY_MS ? chores.dueMs : 0;
    chores.running = undefined;
    clock.after(delayMs === RETRY_MS ? RETRY_MS : 0, () => this.#update(master));
  }

  /** Only once every store has answered, and no node has more to offer: an old store would bring back what was removed. */
  #restore(): Promise<void> {
    const { links, peers, replica, lock, log } = this.parts;
    return lock.asMaster(async () => {
      if (
        replica.head ||
        links.some(({ head }) => head === undefined) ||
        peers.all().some(({ announcement }) => announcement.head)
      )
        return;
      const [newest] = links
        .filter(({ head }) => head)
        .sort((a, b) => (b.head?.revision.number ?? 0) - (a.head?.revision.number ?? 0));
      if (!newest) return;
      await restoreFrom(newest.store, this.parts);
      log.info(
        { store: newest.settings.name, revision: newest.head?.revision.number },
        'restored the cluster from a store',
      );
    });
  }

  async #level(link: StoreLink, chores: Chores, master: TakesIn): Promise<void> {
    const { replica, local, clock, peers, leases } = this.parts;
    if (link.head && link.head.revision.founding.id !== replica.head?.founding.id)
      throw new DeploysyncError(
        'store-mismatch',
        "it holds the history of another cluster of this name; to restore from it, stop all nodes and start them with empty directories and state, and to keep the nodes' content instead, move it aside",
      );
    if (link.settings.shared && !peers.announcement.writable) throw new Held();
    if (!this.#covers(link)) {
      // It may be a commit of our own that another write-through store has yet to take.
      if (!isMaster(peers) || this.#writeThrough.some(({ head }) => head === undefined)) throw new Held();
      await master.takeIn(() => compareWith(link.store, local, clock));
    }
    // After a failure also with nothing to write, as a store that can be read may still refuse writes.
    if (!this.#isLevel(link) || link.failure !== null)
      await link.write((store) => writeStore(store, this.parts, {}));
    chores.purging ??= leases
      .during(() => this.#purgeIfDue(link, chores))
      .catch((error: unknown) => link.fail(error))
      .finally(() => (chores.purging = undefined));
  }

  /** A purge reads the whole store, so it waits until a fair part of the history has gone. */
  async #purgeIfDue(link: StoreLink, chores: Chores): Promise<void> {
    const { replica, clock, retained } = this.parts;
    const [number, nowMs] = [replica.head?.number ?? 0, clock.monotonic()];
    const last = (chores.purged ??= { number: 0, atMs: nowMs });
    const hourly = nowMs - last.atMs >= PURGE_INTERVAL_MS;
    if (!hourly && (number <= retained || number - last.number < Math.ceil(retained / 4))) return;
    chores.purged = { number, atMs: hourly ? nowMs : last.atMs };
    // Purging a tombstone is no revision, so only a comparison passes it on.
    if (hourly) await link.write((store) => writeStore(store, this.parts, { thorough: true }));
    await purgeStore(link, this.parts, retained);
  }
}
