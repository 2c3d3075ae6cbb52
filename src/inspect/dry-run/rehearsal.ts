import { setTimeout as sleep } from 'node:timers/promises';
import type { Clock } from '../../base/clock.js';
import { CorrectedTime } from '../../cluster/membership/cluster-time.js';
import type { Connection } from '../../cluster/transport/connection.js';
import type { Content } from '../../cluster/transfer/content.js';
import { openImmutableSince, refusesHistory } from '../../cluster/membership/immutability.js';
import { readLineage } from '../../cluster/membership/lineage.js';
import type { Offer } from '../../cluster/transfer/offer.js';
import { precedenceOf, reasonOf, type Precedence } from '../../cluster/membership/precedence.js';
import { Replication, type Comparison, type Source } from '../../cluster/transfer/replication.js';
import { Roster } from '../../cluster/membership/roster.js';
import { mergeDifference } from '../../master/merge-differences.js';
import { reconcile, type Outcome } from '../../master/reconcile.js';
import { Applier } from '../../member/applier.js';
import { Outbox } from '../../member/outbox.js';
import { Publisher } from '../../member/publisher.js';
import { refusalOf } from '../../member/refusal.js';
import { RemovalGuard } from '../../member/removal-guard.js';
import { Repairs } from '../../member/repairs.js';
import { PendingHookPaths } from '../../member/pending-hook-paths.js';
import { ignoreRules } from '../../repository/ignore-rules.js';
import { fromChangeRow } from '../../repository/index/change-rows.js';
import type { Decision } from '../../repository/index/decision-log.js';
import { Knowledge } from '../../repository/index/knowledge.js';
import type { RecordChanges, Revision } from '../../repository/index/revision.js';
import { sameOnDisk, type Item } from '../../repository/item.js';
import type { Log } from '../../base/log.js';
import { deploymentOf } from '../../repository/path.js';
import { hasSeen, seenOf, unionOf, versionOf } from '../../repository/version.js';
import { ImmutableSynchronizationPolicy } from '../../sync-policy/immutable-policy.js';
import { effectsOf, movesIn, type Footing, type Forecast, type Move } from './forecast.js';
import { LookOnlyWorkspace, type LookOnlyParts } from './look-only-workspace.js';
import { forDryRun, PREVIEW, toDifferenceRow, type Standing } from './protocol.js';

/** The index is a copy, which the rehearsal changes as the join would change the real one. */
export interface RehearsalParts extends LookOnlyParts {
  readonly name: string;
  readonly immutable: boolean;
  readonly localChanges: 'publish' | 'revert';
  /** To any member. */
  readonly connection: Pick<Connection, 'request'>;
  readonly standing: Standing;
  readonly clock: Clock;
  readonly newId: () => string;
  readonly log: Log;
}

type Ruled = Pick<Outcome, 'changes' | 'rejected' | 'decisions' | 'losers'>;

const POLL_MS = 50;
/** For a deployment to stand still, once no other has been read for so long. */
const PATIENCE_MS = 15_000;

const ignore = () => undefined;

const NOTHING_DECIDED = {
  withoutRecords: false,
  decisions: [],
  here: [],
  there: [],
  waiting: [],
  unfinished: [],
  problems: [],
  policyErrors: 0,
};

/** Takes a member's steps at a join, with a master that only says what it would decide. */
export class Rehearsal {
  readonly #workspace: LookOnlyWorkspace;
  readonly #replication: Replication;
  readonly #outbox: Outbox;
  readonly #guard: RemovalGuard;
  readonly #repairs: Repairs;
  readonly #publisher: Publisher;
  readonly #time: CorrectedTime;
  readonly #master: Source;
  readonly #immutableSince: number | null;
  readonly #decisions: Decision[] = [];
  readonly #kept = new Map<string, Item>();
  readonly #there = new Map<string, Move>();
  #policyErrors = 0;
  #withoutRecords = false;

  constructor(private readonly parts: RehearsalParts) {
    const { database, replica, placement, clock, problems, standing, connection } = parts;
    const content: Content = {
      fetch: () => Promise.resolve(new Map()),
      keep: (items) => Promise.resolve(items.forEach((item) => this.#kept.set(item.relativePath, item))),
    };
    const immutableSince = openImmutableSince(database, parts.immutable);
    this.#immutableSince = immutableSince.value;
    const workspace = (this.#workspace = new LookOnlyWorkspace(parts));
    const time = (this.#time = new CorrectedTime(clock, database));
    time.correctionMs = standing.now - clock.now();
    this.#replication = new Replication({ ...parts, peers: { serve: ignore }, content, immutableSince });
    const outbox = (this.#outbox = new Outbox(
      database,
      replica,
      placement,
      content,
      new PendingHookPaths(database, false),
      clock,
    ));
    const guard = (this.#guard = new RemovalGuard(database, clock, problems));
    const repairs = (this.#repairs = new Repairs(database, problems));
    this.#publisher = new Publisher({ ...parts, workspace, outbox, guard, repairs, time });
    const request: Connection['request'] = (procedure, payload) =>
      connection.request(forDryRun(procedure), payload);
    this.#master = { identity: standing.master, connection: { request, slow: false } };
  }

  async run(): Promise<Forecast> {
    const { replica, placement, problems } = this.parts;
    const publisher = this.#publisher;
    const revision = replica.head?.number ?? null;
    const verdict = this.#precedence();
    const because = verdict && reasonOf(verdict);
    if (verdict?.prevails === 'neither') return { ...NOTHING_DECIDED, footing: 'foreign', because, revision };
    publisher.beginJoin();
    await publisher.resetIfReplaced();
    const footing = await this.#catchUp(verdict);
    await publisher.resetIfReplaced();
    await this.#offerAll();
    const waiting = [...publisher.unjoined];
    const waits = (name: string) => publisher.unjoined.has(name) || this.#guard.holds(name);
    const applier = new Applier({ ...this.parts, workspace: this.#workspace, pinnedTo: () => undefined });
    const due = replica.head ? (await applier.due()).filter((name) => !waits(name)) : [];
    const plans = applier.settle(applier.plan(due));
    if (plans.length > 0) await this.#workspace.stage(plans);
    const kept = Array.from(this.#kept, ([path, after]) => ({ path, before: null, after }));
    return {
      footing,
      because,
      revision,
      withoutRecords: this.#withoutRecords,
      decisions: this.#decisions,
      here: [...effectsOf(movesIn(this.#workspace.plans, placement), 'fetch'), ...effectsOf(kept, 'keep')],
      there: effectsOf(
        [...this.#there.values()].filter(({ before, after }) => !sameOnDisk(before, after)),
        'add',
      ),
      waiting,
      unfinished: [...this.#workspace.unfinished],
      problems: problems.list(),
      policyErrors: this.#policyErrors,
    };
  }

  #precedence(): Precedence | null {
    const { database, replica, name, immutable, standing, clock } = this.parts;
    const lineage = readLineage({ database, replica, roster: new Roster(database, name), time: this.#time });
    const { master, head, foundedAgoMs } = standing;
    const masters = standing.lineage && {
      ...standing.lineage,
      // By this node's clock.
      history: standing.lineage.history && {
        ...standing.lineage.history,
        foundedAt: clock.now() - foundedAgoMs,
      },
    };
    return precedenceOf(
      { identity: { immutable }, announcement: { lineage, head: null } },
      { identity: master, announcement: { lineage: masters, head: head && { founding: head.founding.id } } },
    );
  }

  /** Makes the records those that the cluster would have once it has met this node's history. */
  async #catchUp(verdict: Precedence | null): Promise<Footing> {
    const { replica, standing } = this.parts;
    const own = replica.head;
    const related = own !== null && own.founding.id === standing.head?.founding.id;
    const weRefuse =
      related && refusesHistory(this.#immutableSince, replica.seen, standing.head?.lastMutable ?? null);
    if (weRefuse && !standing.master.immutable) return 'refuses';
    if (!weRefuse && (await this.#replication.pull(this.#master)))
      return own ? 'follows' : replica.head ? 'new' : 'founds';
    const cluster = await this.#replication.compare(this.#master);
    if (!own || !cluster.head) {
      for (const item of replica.all()) this.#noteThere(item.relativePath, null, item);
      return 'ahead';
    }
    if (verdict?.prevails === 'theirs') {
      await this.#replication.adopt(cluster);
      return 'gives-way';
    }
    const theyRefuse = refusesHistory(standing.immutableSince, cluster.seen, own.lastMutable);
    if (related && (weRefuse || theyRefuse || !hasSeen(replica.seen, cluster.head.id))) {
      await this.#merge(cluster, cluster.head, own, weRefuse);
      return weRefuse ? 'overrules' : 'merges';
    }
    for (const [path, before] of cluster.records) this.#noteThere(path, before, replica.get(path));
    return related ? 'ahead' : 'takes-over';
  }

  /** With `weDecide`, the cluster's changes are those that the policy rules on. */
  async #merge(cluster: Comparison, head: Revision, own: Revision, weDecide: boolean): Promise<void> {
    const { replica, name, standing, newId } = this.parts;
    const oursAreLater =
      hasSeen(replica.seen, head.ignore.version) && !hasSeen(cluster.seen, own.ignore.version);
    const rules = (oursAreLater ? own : head).ignore;
    const ignores = ignoreRules(rules.patterns);
    const unlessIgnored = (item: Item | null) =>
      item && ignores(item.relativePath, item.directory) ? null : item;
    const known = Knowledge.ofReplica(cluster.seen, head.gaps);
    const [deciders, offerers] = weDecide ? [replica.knowledge, known] : [known, replica.knowledge];
    const records = new Map<string, Item | null>();
    const differences = Array.from(cluster.records, ([path, record]) => {
      const [deciding, offered] = weDecide ? [replica.get(path), record] : [record, replica.get(path)];
      records.set(path, deciding);
      return mergeDifference(path, unlessIgnored(deciding), unlessIgnored(offered), {
        ourSeen: deciders.seenIn(deploymentOf(path)),
        theirSeen: offerers.seenIn(deploymentOf(path)),
        theirNode: weDecide ? standing.master.name : name,
        now: this.#time.now(),
      });
    });
    const id = versionOf(newId(), Math.max(head.number, own.number) + 1);
    const { changes, losers } = await this.#preview(
      { version: id, withoutRecords: false, differences },
      'merge',
    );
    for (const [path, after] of changes) records.set(path, after);
    for (const [path, after] of records)
      this.#noteThere(path, cluster.records.has(path) ? cluster.records.get(path) : replica.get(path), after);
    await this.#replication.adopt({
      ...cluster,
      head: {
        ...head,
        id,
        losers,
        ignore: rules,
        gated: false,
        lastMutable: (weDecide ? own : head).lastMutable,
      },
      seen: unionOf(cluster.seen, replica.seen),
      records,
    });
  }

  #noteThere(path: string, before: Item | null | undefined, after: Item | null): void {
    this.#there.set(path, { before, ...this.#there.get(path), path, after });
  }

  async #offerAll(): Promise<void> {
    const { replica, standing, immutable, localChanges, problems, clock, settleMs } = this.parts;
    const refusal = refusalOf(replica, immutable || standing.master.immutable, localChanges);
    const deliver = () => this.#deliver(refusal);
    const { unjoined } = this.#publisher;
    await deliver();
    for (let left = Infinity, deadlineMs = Infinity; clock.monotonic() < deadlineMs; await sleep(POLL_MS)) {
      await this.#publisher.publish(refusal !== null, deliver);
      const listed = new Set(problems.list().map(({ path }) => deploymentOf(path ?? '')));
      if ([...unjoined].every((name) => listed.has(name) || this.#guard.holds(name))) return;
      if (unjoined.size < left)
        [left, deadlineMs] = [unjoined.size, clock.monotonic() + PATIENCE_MS + settleMs];
    }
  }

  async #deliver(refusal: string | null): Promise<void> {
    const { replica } = this.parts;
    const { pending } = this.#outbox;
    if (!pending) return;
    if (hasSeen(replica.seen, pending.version)) return this.#outbox.close(pending, null);
    this.#withoutRecords ||= pending.withoutRecords;
    const offer = this.#outbox.offerOf(pending);
    if (pending.damaged)
      return this.#outbox.close(
        pending,
        this.#repairs.refuse(offer, (part, reason) => this.#refuse(part, reason).rejected),
      );
    const { changes, rejected } =
      refusal === null ? await this.#preview(offer, offer.occasion) : this.#refuse(offer, refusal);
    this.#commit(changes, pending.version);
    await this.#outbox.close(pending, rejected);
  }

  #commit(changes: RecordChanges, version: string): void {
    const { replica, newId } = this.parts;
    const { head } = replica;
    for (const [path, after] of changes) this.#noteThere(path, replica.get(path), after);
    if (!head || changes.size === 0) return;
    const revision = { ...head, id: versionOf(newId(), head.number + 1), saw: seenOf(version) };
    replica.advance(head.id, [{ revision, changes }]);
  }

  /** A node reverts its own edits without asking the master, or any policy. */
  #refuse({ differences, occasion, version }: Offer, refusal: string): Ruled {
    const policy = new ImmutableSynchronizationPolicy();
    const given = { occasion, version, refusal, policy, node: this.parts.name, now: this.#time.now() };
    const outcome = reconcile(differences, { ...given, conflictScope: 'deployment' });
    for (const decision of outcome.decisions) this.#decisions.push(decision);
    return outcome;
  }

  async #preview(
    { version, withoutRecords, differences }: Pick<Offer, 'version' | 'withoutRecords' | 'differences'>,
    occasion: Offer['occasion'] | 'merge',
  ): Promise<Ruled> {
    const { body, rows } = await this.#master.connection.request(PREVIEW, {
      body: { node: this.parts.name, version, occasion, withoutRecords },
      rows: differences.map(toDifferenceRow),
    });
    const ruled: Ruled = { changes: new Map(), rejected: new Map(), decisions: this.#decisions, losers: [] };
    for (const row of rows) {
      if (row.is === 'change') ruled.changes.set(...fromChangeRow(row.row));
      else if (row.is === 'rejected') ruled.rejected.set(row.path, row.reason);
      else if (row.is === 'decision') ruled.decisions.push(row.decision);
      else ruled.losers.push(row);
    }
    this.#policyErrors += body.policyErrors;
    return ruled;
  }
}
