import type { CorrectedTime } from '../cluster/membership/cluster-time.js';
import { sizeOfChange } from '../repository/change-size.js';
import { Cell, type Database, type Table } from '../repository/index/database.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import { isLive, pathOfItem, sameBytes, sameOnDisk, tombstoneOf, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { echoOf, versionOf, type Version } from '../repository/version.js';
import type { PendingOffer, Outbox } from './outbox.js';
import type { ReadAhead } from './read-ahead.js';
import type { RemovalGuard } from './removal-guard.js';
import type { Repairs } from './repairs.js';
import type { WaitingEdits } from './waiting-edits.js';
import { isPage, type Edit, type Overflow, type Scanned, type Workspace } from '../repository/workspace.js';

export interface PublisherParts {
  readonly name: string;
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly workspace: Workspace;
  readonly outbox: Outbox;
  readonly guard: RemovalGuard;
  readonly repairs: Repairs;
  readonly waiting?: WaitingEdits;
  /** With none, a scan holds all that it finds. */
  readonly ahead?: ReadAhead;
  readonly time: CorrectedTime;
  readonly newId: () => string;
  readonly log: Log;
}

type OfferKind = Pick<PendingOffer, 'occasion' | 'withoutRecords' | 'data'>;
type Outgoing = Pick<Scanned, 'deployment' | 'edits' | 'damage'>;

const AS_NEWCOMER: OfferKind = { occasion: 'join', withoutRecords: true };
const AS_JOINER: OfferKind = { occasion: 'join', withoutRecords: false };
const AS_MEMBER: OfferKind = { occasion: 'live', withoutRecords: false };
const DATA_OF_JOINER: OfferKind = { ...AS_JOINER, data: true };
const DATA_OF_MEMBER: OfferKind = { ...AS_MEMBER, data: true };
/** Data first: a page may name an upload. */
const OFFER_KINDS = [AS_NEWCOMER, DATA_OF_JOINER, AS_JOINER, DATA_OF_MEMBER, AS_MEMBER];
const RUNNING_MARK_MS = 60_000;

/** Turns what a scan found into offers: it knows which deployments have yet to join, and dates the edits. */
export class Publisher {
  #term: string;
  #sequence = 0;
  /** Deployments that have not been offered since the start. */
  #unjoined = new Set<string>();
  /** Those of them that came with a directory or history that we have no records of. */
  readonly #unrecorded: Table<string>;
  readonly #refoundings: Cell<number>;
  readonly #runningAt: Cell<number>;
  readonly #stoppedAt: number;
  #ignores: Replica['ignores'];
  /** `#ignores` are this node's own, as it had no records when it last looked. */
  #ownRules: boolean;

  constructor(private readonly parts: PublisherParts) {
    const { database, replica, newId } = parts;
    this.#term = newId();
    this.#unrecorded = database.table('unrecorded');
    this.#refoundings = new Cell(database, 'placed-refoundings', 0);
    this.#runningAt = new Cell(database, 'running-at', 0);
    this.#stoppedAt = this.#runningAt.value;
    this.#ignores = replica.ignores;
    this.#ownRules = replica.head === null;
  }

  beginJoin(): void {
    const { workspace, placement, replica } = this.parts;
    this.#unjoined = new Set([
      ...workspace.deployments(),
      ...placement.children('').map(({ item }) => item.relativePath),
      ...this.#unrecorded.values(),
      ...replica.pending.deployments(),
    ]);
    workspace.rescan([...this.#unjoined]);
  }

  /** The deployments that were here at the start and have yet to be offered. */
  get unjoined(): ReadonlySet<string> {
    return this.#unjoined;
  }

  /** Notes that the node is up, as the lower bound for dating the edits of its next downtime. */
  markRunning(force = false): void {
    const now = this.parts.time.now();
    if (force || Math.abs(now - this.#runningAt.value) > RUNNING_MARK_MS) this.#runningAt.set(now);
  }

  /** The placement belongs to another history than the records do. */
  get refounded(): boolean {
    return this.#refoundings.value !== this.parts.replica.refoundings;
  }

  /** Starts afresh if the directory or the cluster's history is not the one that the placement describes. */
  async resetIfReplaced(): Promise<void> {
    const { workspace, replica, placement, outbox, database, guard, repairs, time, log } = this.parts;
    if (this.refounded || workspace.replacement()) {
      if (outbox.pending)
        await outbox.close(outbox.pending, null, 'the node started afresh before this edit was committed');
      const replacement = workspace.replacement();
      const deployments = replacement?.deployments ?? workspace.deployments();
      const emptied = !this.refounded && deployments.length === 0 && placement.children('').length > 0;
      if (this.refounded)
        log.warn({}, 'this node has given its history up for another, and joins that with no records');
      else if (placement.children('').length > 0) {
        const outcome =
          deployments.length === 0
            ? 'is missing or empty, so it is refilled'
            : 'is another one than before, so it joins with no records';
        log.warn({}, `the content directory ${outcome}; this counts as no removal`);
      } else if (deployments.length > 0)
        log.info(
          {},
          'this node has no records of its directory, so it founds the cluster or joins as a new node',
        );
      // A term's offers must form one line, and another site may hold those of a history that is given up.
      this.#term = this.parts.newId();
      database.transaction(() => {
        replacement?.accept();
        placement.clear();
        guard.release(false);
        repairs.clear();
        this.#unrecorded.clear();
        this.parts.ahead?.clear();
        for (const name of deployments) this.#unrecorded.put(name, name);
        if (replica.totals.files > LIMITS.itemsPerPage) replica.pending.addWhole(replica.deployments());
        else replica.pending.add([...replica.all()].filter(isLive).map(pathOfItem));
        for (const { rollbackRecords } of replica.rollouts.all()) replica.pending.add(rollbackRecords.keys());
        this.#refoundings.set(replica.refoundings);
        for (const name of emptied ? replica.deployments() : [])
          repairs.begin(name, 'the whole content directory was missing or empty');
      });
      repairs.list();
      this.beginJoin();
    }
    if (replica.head) time.foundedAt(replica.head.founding);
    if (this.#ignores !== replica.ignores) {
      if (this.#ownRules) this.#joinUnhidden();
      workspace.rescan();
    }
    [this.#ignores, this.#ownRules] = [replica.ignores, replica.head === null];
  }

  /** What only this node's own rules had hidden came with its directory like the rest, and is no edit. */
  #joinUnhidden(): void {
    const { database, workspace, placement } = this.parts;
    const wasHidden = (name: string) => this.#ignores(name, true) || this.#ignores(name, false);
    const names = workspace.deployments().filter((name) => wasHidden(name) && !placement.has(name));
    database.transaction(() => names.forEach((name) => this.#unrecorded.put(name, name)));
    for (const name of names) this.#unjoined.add(name);
  }

  /** Why what a scan found must not be offered, if it is damage or was made on top of damage. */
  #damageOf({ deployment, edits, damage }: Scanned): string | undefined {
    const { replica, placement, repairs } = this.parts;
    // With no content yet there is none to harm, and none to repair from.
    if (!replica.head) return undefined;
    const earlier = repairs.reasonFor(deployment);
    if (damage !== undefined || earlier === undefined) return damage;
    const edited = new Set(edits.map(({ path }) => path));
    const isMended = (path: string) =>
      edited.has(path) || sameOnDisk(replica.get(path), placement.get(path)?.item);
    return replica.pending.in(deployment).every(isMended) ? undefined : earlier;
  }

  #overflow(): Overflow | undefined {
    const { ahead, replica } = this.parts;
    const isNew = (name: string) => replica.head === null || this.#kindOf(name) === AS_NEWCOMER;
    // That of the next offer, which spares writing them again if they are in it.
    const version = versionOf(this.#term, this.#sequence + 1);
    return (
      ahead && {
        takes: (name) => ahead.has(name) || (isNew(name) && ahead.mayBegin(name)),
        holds: (name) => ahead.has(name),
        place: (name, edits) => {
          const kind = this.#kindOf(name);
          ahead.place(name, edits, (edit) => this.#itemOf(edit, version, kind));
        },
      }
    );
  }

  /** Scans, and posts one offer after another; `deliver` must have closed each before the next. */
  async publish(reverting: boolean, deliver: () => Promise<void>, sendsData = true): Promise<void> {
    const { workspace, guard, replica, placement, outbox, database, repairs, waiting, ahead } = this.parts;
    const overdue = ahead?.overdue() ?? [];
    if (overdue.length > 0) await this.#readAgain(overdue);
    // Whatever misses the founding would be reverted in an immutable cluster.
    const scanned = await workspace.scan({
      overflow: this.#overflow(),
      takeAnything: reverting,
      together: replica.head === null,
      withData: sendsData,
      isUnrecorded: (name) => this.#kindOf(name) === AS_NEWCOMER,
    });
    const doubted: string[] = [];
    const found = scanned.flatMap((each) => {
      const { deployment, edits, data, partial } = each;
      const damage = data ? undefined : this.#damageOf(each);
      // Such a scan says nothing of an edit that is waiting.
      const isBeside = data === true || (partial === true && edits.length === 0);
      // The edit may have been taken back.
      if (isBeside && !data && each.touched && waiting?.has(deployment)) doubted.push(deployment);
      const edited = edits.length > 0 && damage === undefined && !reverting;
      const fate = isBeside ? 'goes' : waiting?.sort(deployment, edited, edited ? this.#aheadOf(each) : []);
      if (fate === 'waits') each.done();
      const refusal = damage === undefined ? fate === 'aborted' && 'aborted' : 'damaged';
      return fate === 'waits' ? [] : { ...each, damage, refusal, kind: this.#kindOf(deployment, data) };
    });
    workspace.rescan(doubted);
    if (!reverting && found.length > 0)
      this.#reviewRemovals(found.filter(({ refusal, data }) => refusal !== 'aborted' && !data));
    for (const each of found) if (guard.holds(each.deployment)) each.done();

    for (const [refusal, kind] of (['damaged', 'aborted', false] as const).flatMap((bad) =>
      OFFER_KINDS.map((each) => [bad, each] as const),
    )) {
      let room = LIMITS.itemsPerChange;
      // What does not fit is not marked done, and so comes with the next scan.
      const batch = found.filter(
        (each) =>
          each.kind === kind &&
          each.refusal === refusal &&
          !guard.holds(each.deployment) &&
          (room -= sizeOfChange(each.edits, ({ before }) => before !== null)) >= 0,
      );
      if (batch.length === 0) continue;
      if (this.refounded || workspace.replacement()) return;
      const showsCopies = kind.occasion === 'join' && !refusal && !kind.data;
      const offered = batch.filter(
        ({ deployment, edits }) =>
          edits.length > 0 ||
          ahead?.has(deployment) === true ||
          (showsCopies && replica.pending.has(deployment) && placement.has(deployment)),
      );
      if (offered.length > 0 || kind.withoutRecords || batch.some(({ record }) => record)) {
        database.transaction(() => {
          if (kind.withoutRecords) for (const { deployment } of batch) this.#unrecorded.delete(deployment);
          this.#post(kind, refusal, offered);
          for (const { record } of batch) record?.();
        });
        repairs.list();
      }
      for (const each of batch) {
        if (!each.data) {
          this.#unjoined.delete(each.deployment);
          guard.offered(each.deployment);
        }
        each.done();
      }
      await deliver();
      if (outbox.pending) return;
    }
  }

  /** The deployments whose rollouts a symlink or a page must not overtake. */
  #aheadOf({ deployment, linksInto = [] }: Scanned): readonly string[] {
    const { replica, waiting, name } = this.parts;
    if (!isPage(deployment)) return linksInto;
    const own = replica.rollouts.terms.filter(({ id }) => {
      const { cause, origin } = replica.history.outline(id) ?? {};
      return cause === 'edit' && origin === name;
    });
    return [...own.flatMap(({ id }) => replica.rollouts.deploymentsOf(id)), ...(waiting?.deployments ?? [])];
  }

  #reviewRemovals(found: readonly Outgoing[]): void {
    const { guard, replica } = this.parts;
    const removes = ({ deployment, edits, damage }: Outgoing) =>
      damage === undefined && edits.some(({ path, after }) => path === deployment && !after);
    const names = (some: Outgoing[]) => some.map(({ deployment }) => deployment);
    guard.review(
      names(found.filter((each) => removes(each) && isLive(replica.get(each.deployment)))),
      names(found.filter((each) => !removes(each))),
      replica.totals.deployments,
    );
  }

  /** Inside a transaction. */
  #post(kind: OfferKind, refusal: 'damaged' | 'aborted' | false, offered: readonly Outgoing[]): void {
    const { outbox, repairs, ahead } = this.parts;
    if (offered.length === 0) return;
    const whole = offered.flatMap(({ deployment }) => (ahead?.has(deployment) ? deployment : []));
    ahead?.end(whole);
    for (const { deployment, damage } of kind.data ? [] : offered)
      if (damage === undefined) repairs.end(deployment);
      else repairs.begin(deployment, damage);
    const heading = {
      ...kind,
      ...(refusal && { [refusal]: true }),
      ...(whole.length > 0 && { whole }),
      version: versionOf(this.#term, ++this.#sequence),
      deployments: offered.map(({ deployment }) => deployment),
    };
    outbox.post(
      heading,
      offered.flatMap(({ edits }) => edits),
      (edit, version) => this.#itemOf(edit, version, kind),
    );
  }

  /** For an offer that no master has committed: its bytes have been damaged in the store since the scan, or it must wait. */
  withdraw(pending: PendingOffer): void {
    const { database, outbox, workspace } = this.parts;
    database.transaction(() => {
      outbox.withdraw(pending);
      this.parts.ahead?.resume(pending.whole ?? pending.itemized ?? []);
      if (pending.withoutRecords) for (const name of pending.deployments) this.#unrecorded.put(name, name);
    });
    if (pending.occasion === 'join' && !pending.data)
      for (const name of pending.deployments) this.#unjoined.add(name);
    // A later version of the term would say that this one had been seen.
    this.#term = this.parts.newId();
    workspace.rescan(pending.deployments);
  }

  /** For an offer whose whole deployments have more edits than a list may. A scan says so of each that is too large. */
  async withdrawWhole(pending: PendingOffer): Promise<void> {
    this.withdraw(pending);
    await this.#readAgain(pending.whole ?? []);
  }

  async #readAgain(deployments: readonly string[]): Promise<void> {
    await this.parts.ahead?.giveUp(deployments);
    this.parts.workspace.rescan(deployments);
  }

  #kindOf(deployment: string, data = false): OfferKind {
    if (!this.#unjoined.has(deployment)) return data ? DATA_OF_MEMBER : AS_MEMBER;
    if (this.#unrecorded.get(deployment) !== undefined) return AS_NEWCOMER;
    return data ? DATA_OF_JOINER : AS_JOINER;
  }

  #itemOf(
    { before, after, changedAt, modifiedAt, path }: Edit,
    version: Version,
    { occasion, withoutRecords }: OfferKind,
  ): Item {
    const { name, time } = this.parts;
    const now = time.now();
    const changed = Math.min(now, Math.round(changedAt + time.correctionMs));
    if (!after) {
      const removed = before ?? {
        relativePath: path,
        directory: false,
        removed: true,
        timestamp: now,
        originatingNode: name,
      };
      // Nothing tells when an offline removal happened, so it must not outrank a change made meanwhile.
      return {
        ...tombstoneOf(removed, name, occasion === 'join' ? removed.timestamp : changed, now),
        version,
      };
    }
    const offline = withoutRecords ? Math.round(modifiedAt) : Math.max(this.#stoppedAt, changed);
    return {
      ...after.item,
      // A `chmod` or `touch` only restates the bytes, so it must not win against a change of them.
      version: before?.version && sameBytes(before, after.item) ? echoOf(version, before.version) : version,
      originatingNode: name,
      timestamp: occasion === 'join' ? Math.min(now, offline) : changed,
    };
  }
}
