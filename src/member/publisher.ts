import type { CorrectedTime } from '../cluster/cluster-time.js';
import { Cell, type Database, type Table } from '../repository/index/database.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import { isLive, tombstoneOf, type Item } from '../repository/item.js';
import { LIMITS } from '../repository/limits.js';
import type { Log } from '../repository/log.js';
import { versionOf, type Version } from '../repository/version.js';
import type { Letter, Outbox } from './outbox.js';
import type { RemovalGuard } from './removal-guard.js';
import type { Edit, Scanned, Workspace } from '../repository/workspace.js';

export interface PublisherParts {
  readonly name: string;
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly workspace: Workspace;
  readonly outbox: Outbox;
  readonly guard: RemovalGuard;
  readonly time: CorrectedTime;
  readonly newId: () => string;
  readonly log: Log;
}

type Manner = Pick<Letter, 'occasion' | 'withoutRecords'>;

const AS_NEWCOMER: Manner = { occasion: 'join', withoutRecords: true };
const AS_JOINER: Manner = { occasion: 'join', withoutRecords: false };
const AS_MEMBER: Manner = { occasion: 'live', withoutRecords: false };
const RUNNING_MARK_MS = 60_000;

/** Turns what a scan found into letters: it knows which deployments have yet to join, and dates the edits. */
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

  constructor(private readonly parts: PublisherParts) {
    const { database, replica, newId } = parts;
    this.#term = newId();
    this.#unrecorded = database.table('unrecorded');
    this.#refoundings = new Cell(database, 'placed-refoundings', 0);
    this.#runningAt = new Cell(database, 'running-at', 0);
    this.#stoppedAt = this.#runningAt.value;
    this.#ignores = replica.ignores;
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
  async checkFooting(): Promise<void> {
    const { workspace, replica, placement, outbox, database, guard, time, log } = this.parts;
    if (this.refounded || workspace.replacement()) {
      if (outbox.letter)
        await outbox.close(outbox.letter, null, 'the node started afresh before this edit was committed');
      const replacement = workspace.replacement();
      const deployments = replacement?.deployments ?? workspace.deployments();
      if (this.refounded)
        log.warn({}, 'an earlier founded cluster is within reach; this node joins it with no records');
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
      database.transaction(() => {
        replacement?.accept();
        placement.clear();
        guard.release(false);
        this.#unrecorded.clear();
        for (const name of deployments) this.#unrecorded.put(name, name);
        replica.pending.add(
          Array.from(replica.all())
            .filter(isLive)
            .map((item) => item.relativePath),
        );
        replica.pending.add(replica.trial.healthy.keys());
        this.#refoundings.set(replica.refoundings);
      });
      // A term's offers must form one line, and another site may hold those of a history that is given up.
      this.#term = this.parts.newId();
      this.beginJoin();
    }
    if (replica.head) time.foundedAt(replica.head.founding);
    if (this.#ignores !== replica.ignores) workspace.rescan();
    this.#ignores = replica.ignores;
  }

  /** Scans, and posts one letter after another; `deliver` must have closed each before the next. */
  async publish(reverting: boolean, deliver: () => Promise<void>): Promise<void> {
    const { workspace, guard, replica, outbox } = this.parts;
    // Whatever misses the founding would be reverted in an immutable cluster.
    const found = await workspace.scan({ takeAnything: reverting, together: replica.head === null });
    const removes = ({ deployment, edits }: Scanned) =>
      edits.some(({ path, after }) => path === deployment && !after);
    if (!reverting && found.length > 0) {
      const names = (some: Scanned[]) => some.map((scanned) => scanned.deployment);
      const removed = found.filter((scanned) => removes(scanned) && isLive(replica.get(scanned.deployment)));
      guard.review(
        names(removed),
        names(found.filter((scanned) => !removes(scanned))),
        replica.totals.deployments,
      );
    }
    for (const scanned of found) if (guard.holds(scanned.deployment)) scanned.done();

    const manners = new Map(found.map((scanned) => [scanned, this.#mannerOf(scanned.deployment)]));
    for (const manner of [AS_NEWCOMER, AS_JOINER, AS_MEMBER]) {
      let room = LIMITS.itemsPerChange;
      // What does not fit is not marked done, and so comes with the next scan.
      const batch = found.filter(
        (scanned) =>
          manners.get(scanned) === manner &&
          !guard.holds(scanned.deployment) &&
          (room -= scanned.edits.length) >= 0,
      );
      if (batch.length === 0) continue;
      if (this.refounded || workspace.replacement()) return;
      const offered = batch.filter(
        ({ deployment, edits }) =>
          edits.length > 0 || (manner.occasion === 'join' && replica.pending.in(deployment).length > 0),
      );
      if (offered.length > 0 || manner.withoutRecords) {
        this.parts.database.transaction(() => {
          if (manner.withoutRecords) for (const { deployment } of batch) this.#unrecorded.delete(deployment);
          if (offered.length === 0) return;
          const heading = {
            ...manner,
            version: versionOf(this.#term, ++this.#sequence),
            deployments: offered.map(({ deployment }) => deployment),
          };
          outbox.post(
            heading,
            offered.flatMap(({ edits }) => edits),
            (edit, version) => this.#itemOf(edit, version, manner),
          );
        });
      }
      for (const scanned of batch) {
        this.#unjoined.delete(scanned.deployment);
        guard.offered(scanned.deployment);
        scanned.done();
      }
      await deliver();
      if (outbox.letter) return;
    }
  }

  /** For a letter whose bytes have been damaged in the store since the scan. */
  withdraw(letter: Letter): void {
    const { database, outbox, workspace } = this.parts;
    database.transaction(() => {
      outbox.withdraw(letter);
      if (letter.withoutRecords) for (const name of letter.deployments) this.#unrecorded.put(name, name);
    });
    if (letter.occasion === 'join') for (const name of letter.deployments) this.#unjoined.add(name);
    workspace.rescan(letter.deployments);
  }

  #mannerOf(deployment: string): Manner {
    if (!this.#unjoined.has(deployment)) return AS_MEMBER;
    return this.#unrecorded.get(deployment) === undefined ? AS_JOINER : AS_NEWCOMER;
  }

  #itemOf(
    { before, after, changedAt, modifiedAt, path }: Edit,
    version: Version,
    { occasion, withoutRecords }: Manner,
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
      version,
      originatingNode: name,
      timestamp: occasion === 'join' ? Math.min(now, offline) : changed,
    };
  }
}
