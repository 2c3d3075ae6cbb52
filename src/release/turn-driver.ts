import { Listeners } from '../base/listeners.js';
import type { Clock } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';
import { sameJson } from '../base/same-json.js';
import { masterPeer, whyNotReady, type Announcer, type Peers } from '../cluster/membership/peers.js';
import { Cell, type Database } from '../repository/index/database.js';
import type { OpenRollout } from '../repository/index/open-rollouts.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import { isLive } from '../repository/item.js';
import { sequenceOf } from '../repository/version.js';
import type { AppServer, ServerChange } from './app-server.js';
import type { RolloutSettings } from './batches.js';
import { checksFor, GENERAL_CHECK } from './checks.js';
import { resultOf, shownOutcome } from './evidence.js';
import { HealthMonitor } from './health.js';
import type { ProgressLog } from './progress-log.js';
import type { ReleaseGate } from './release-gate.js';
import type { ReleaseLog } from './release-log.js';
import { TurnChecks, type Attempt } from './turn-checks.js';
import { durablePart, isOut, isSwitching, SERVING, step } from './turn-machine.js';
import type { News, NodeEffect, NodeEvent, NodeState, Turn } from './turn-machine.js';

export interface TurnDriverParts {
  readonly database: Database;
  readonly peers: Peers;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly gate: ReleaseGate;
  readonly releaseLog: ReleaseLog;
  readonly progressLog: ProgressLog;
  readonly server: AppServer | null;
  readonly rollout: RolloutSettings;
  readonly health: { readonly intervalMs: number; readonly timeoutMs: number };
  readonly clock: Clock;
  readonly time: { now(): number };
  readonly problems: Problems;
  readonly log: Log;
}

/** These touch the content directory, and so wait for the member's loop. */
export type DiskEffect = Extract<NodeEffect, { turn: Turn }> & { type: 'stage' | 'discard' | 'switch' };

const RESTORE_RETRY_MS = 5_000;
const BLOCKED_RETRY_MS = 5_000;
const MOST_REST_MS = 5_000;

/** Feeds a node's turn machine, and performs its effects: the durable ones, then the others in order, then the announcement. */
export class TurnDriver {
  readonly health: HealthMonitor;
  /** They are told after every change of the turns. */
  readonly stepped = new Listeners();
  readonly diskEffects: DiskEffect[] = [];
  readonly attempts = new Map<string, Attempt>();
  state: NodeState;
  /** The installer's word that the node can take a turn, and that it has had a round since it joined. */
  standing = { available: false, settled: false };
  readonly #announce: Announcer<'service'>;
  readonly #turnChecks: TurnChecks;
  readonly #cell: Cell<NodeState>;
  readonly #events: NodeEvent[] = [];
  readonly #checks = new WeakMap<OpenRollout, string[]>();
  readonly #timers = new Map<'rest' | 'health' | 'drain', () => void>();
  #healthDueMs = Infinity;
  #stopped = true;

  constructor(private readonly parts: TurnDriverParts) {
    const { database, peers, server, health } = parts;
    const plan = peers.identity.checks;
    this.#announce = peers.claim('service');
    this.#cell = new Cell(database, 'turns', SERVING);
    this.state = { ...SERVING, ...this.#cell.value };
    this.health = new HealthMonitor({
      ...parts,
      plan,
      intervalMs: health.intervalMs,
      probe: async (check) => server?.probe(check, this.changeOf()),
      changed: () => this.update(),
    });
    const { replica, placement, clock } = parts;
    this.#turnChecks = new TurnChecks({
      peers,
      replica,
      placement,
      server,
      clock,
      health: this.health,
      timeoutMs: health.timeoutMs,
      state: () => this.state,
      dispatch: (event) => this.dispatch(event),
    });
    if (health.intervalMs > 0 || this.state.service !== 'serving')
      this.health.doubt([GENERAL_CHECK, ...plan.deployments.map(({ name }) => name)]);
  }

  start(): void {
    this.#stopped = false;
    this.dispatch({ type: 'restarted' });
  }

  stop(): void {
    this.#stopped = true;
    for (const cancel of this.#timers.values()) cancel();
    this.#turnChecks.stop();
  }

  /** Null if the load balancer should send it traffic. Anyone may read the reason, so it names no path and quotes no check. */
  get whyOutOfService(): string | null {
    const { peers, releaseLog } = this.parts;
    const { service } = this.state;
    if (releaseLog.maintenanceOf(peers.identity.name)) return 'this node is in maintenance';
    if (whyNotReady(peers.announcement) !== null) return 'this node is not ready';
    if (this.health.errorOf() !== null) return 'the health check fails';
    if (!this.health.standing.seen) return 'the first health check has yet to end';
    const serving = (service === 'serving' || service === 'returning') && !isSwitching(this.state);
    return serving ? null : 'this node is taking its turn in a release';
  }

  /** What the hooks are told of a turn, or with none of the content as it is. */
  changeOf(turn?: Turn): ServerChange {
    const { history, head } = this.parts.replica;
    const attempt = turn && this.attempts.get(turn.id);
    if (attempt) return attempt.change;
    const undoing = turn?.kind === 'rollback' ? history.undoing(turn.revision) : undefined;
    const own = turn?.kind === 'rollout' ? history.outline(turn.revision) : undefined;
    const { id = '', number = 0, cause = 'edit' } = own ?? undoing ?? head ?? {};
    return { revision: { id, number, cause }, paths: [], returning: turn?.kind === 'rollback' };
  }

  #checksOf(rollout: OpenRollout): string[] {
    const { peers, replica } = this.parts;
    const removed = (name: string) => !isLive(replica.get(name));
    const checks =
      this.#checks.get(rollout) ?? checksFor(peers.identity.checks, rollout.rollbackRecords.keys(), removed);
    this.#checks.set(rollout, checks);
    return checks;
  }

  #news(): News {
    const { peers, replica, releaseLog, progressLog } = this.parts;
    const { name } = peers.identity;
    const { grants, open } = (masterPeer(peers) ?? peers).announcement.rollouts;
    const goesOn = ({ id }: OpenRollout) =>
      open.some((each) => each.id === id) && progressLog.of(id).aborted === null;
    const { failing, down } = this.health.standing;
    return {
      grants: grants.filter(({ node }) => node === name),
      rollouts: replica.rollouts
        .all()
        .filter(goesOn)
        .map((rollout) => ({ id: rollout.id, checks: this.#checksOf(rollout) })),
      maintenance: releaseLog.maintenanceOf(name) !== null,
      settled: this.standing.settled,
      failing,
      error: this.health.errorOf(),
      down,
    };
  }

  /** Tells the machine all that has changed around it. */
  update(): void {
    const { rollouts, history, pending } = this.parts.replica;
    const news = this.#news();
    const ended = this.state.turns.filter(({ kind, id }) => kind === 'rollout' && !rollouts.has(id));
    this.dispatch(
      ...ended.map(
        ({ id }) =>
          ({
            type: 'closed',
            id,
            undone: history.undoing(id) !== undefined,
            replaced: history.get(id)?.deployments?.some((name) => pending.has(name)),
          }) as const,
      ),
      ...(sameJson(news, this.state.news) ? [] : [{ type: 'news', news } as const]),
    );
  }

  /** An event that an effect causes waits for the effects before it. */
  dispatch(...events: NodeEvent[]): void {
    if (this.#stopped || this.#events.push(...events) > events.length) return;
    const before = this.state;
    try {
      for (let event; (event = this.#events[0]); this.#events.shift()) {
        const { state, effects } = step(this.state, event);
        this.state = state;
        this.#save();
        for (const effect of effects) this.#perform(effect);
      }
    } finally {
      this.#events.length = 0;
    }
    this.#tidy();
    const { turns, service, news } = this.state;
    if (turns !== before.turns || service !== before.service || news.maintenance !== before.news.maintenance)
      this.stepped.tell();
  }

  #save(): void {
    const durable = durablePart(this.state);
    try {
      if (!sameJson(durable, this.#cell.value)) this.#cell.set(durable);
    } catch {
      // The disk is full. After a restart the node then takes its turn again.
    }
  }

  #after(name: 'rest' | 'health' | 'drain', delayMs: number, run: () => void): void {
    this.#timers.get(name)?.();
    this.#timers.delete(name);
    if (delayMs < Infinity && !this.#stopped) this.#timers.set(name, this.parts.clock.after(delayMs, run));
  }

  #tidy(): void {
    const { peers, gate, problems, clock } = this.parts;
    const { turns, service, returned, fault, news } = this.state;
    for (const id of this.attempts.keys())
      if (!turns.some((turn) => turn.id === id)) this.attempts.delete(id);
    const resting = isSwitching(this.state) || !peers.announcement.ready;
    const dueMs = this.health.tend(resting);
    if (dueMs !== this.#healthDueMs || dueMs <= clock.monotonic())
      this.#after('health', dueMs - clock.monotonic() + 1, () => this.update());
    this.#healthDueMs = dueMs;
    const paused = turns.find(
      ({ kind, step: at, revision }) => kind === 'rollback' && at === 'queued' && gate.pauseOf(revision),
    );
    if (paused) {
      const message = `this node keeps serving revision ${sequenceOf(paused.revision)}, which was rolled back, because the nodes that went back are not in service again; mend one of those, or deploy again`;
      problems.report('way back', 'rollback-paused', message);
    } else problems.clear('way back');
    const { health, down } = this.health.standing;
    this.#announce({
      service: {
        available: this.standing.available,
        turns: turns.map(({ id, kind, revision, step: at, sick, reason }) => ({
          ...{ id, kind, revision, sick, step: at },
          reason: at === 'blocked' ? cut(reason) : null,
        })),
        out: isOut(this.state, this.standing.available),
        inService: this.whyOutOfService === null,
        resting:
          news.maintenance &&
          service === 'drained' &&
          fault?.hook !== 'drain' &&
          !turns.some(({ step: at }) => at === 'switching'),
        fault: fault && { ...fault, reason: cut(fault.reason) ?? '' },
        health,
        down,
        returned,
      },
    });
  }

  #perform(effect: NodeEffect): void {
    const { replica, clock, rollout } = this.parts;
    if (effect.type === 'rest') {
      const delayMs = effect.failed ? RESTORE_RETRY_MS : Math.min(rollout.drainTime, MOST_REST_MS);
      return this.#after('rest', delayMs, () => this.dispatch({ type: 'rested' }));
    }
    if (effect.type === 'drain' || effect.type === 'restore')
      return void this.#runHook(effect.type, effect.turn);
    const { type, turn } = effect as Extract<NodeEffect, { turn: Turn }>;
    const { id } = turn;
    switch (type) {
      case 'stage':
      case 'discard':
      case 'switch':
        return void this.diskEffects.push({ type, turn });
      case 'precheck':
        return void this.#turnChecks.precheck(turn);
      case 'check':
        return void this.#turnChecks.check(turn, this.changeOf(turn), this.attempts.get(id));
      case 'stop-check':
        return this.#turnChecks.stop(id);
      case 'record':
        return this.#record(turn);
      case 'retreat':
        return this.#retreat(replica.rollouts.get(id));
      case 'retry':
        return void clock.after(BLOCKED_RETRY_MS, () => this.dispatch({ type: 'unblocked', id }));
    }
  }

  #record({ id, outcome, reason, assurance }: Turn): void {
    const { progressLog, peers, log } = this.parts;
    if (!outcome || resultOf(progressLog.of(id), peers.identity.name)?.outcome === outcome) return;
    const whyUnchecked = reason === null ? cut(assurance?.whyUnchecked ?? null) : null;
    const result = {
      node: peers.identity.name,
      outcome,
      reason: cut(reason),
      ...(whyUnchecked !== null && { whyUnchecked }),
    };
    log.info(
      {
        revision: sequenceOf(id),
        outcome: shownOutcome(result),
        reason: reason ?? whyUnchecked ?? undefined,
      },
      'took its turn',
    );
    progressLog.note(id, { results: [result] });
  }

  #retreat(rollout: OpenRollout | undefined): void {
    const { database, replica } = this.parts;
    try {
      if (rollout) database.transaction(() => replica.pending.add(rollout.rollbackRecords.keys()));
    } catch {
      // The disk is full. The node then goes back with the others.
    }
  }

  async #runHook(hook: 'drain' | 'restore', turn: Turn | undefined): Promise<void> {
    const { server, problems, rollout } = this.parts;
    const error = await Promise.resolve(server?.[hook](this.changeOf(turn))).then(() => null, messageOf);
    if (this.#stopped) return;
    const message = `${error ?? ''}${hook === 'restore' || this.state.news.maintenance ? '; trying again' : ''}`;
    problems.set(hook, error === null ? [] : [{ code: 'hook-failed', path: null, message }]);
    if (hook === 'restore') return this.dispatch({ type: 'restored', error });
    // A server that is down has no requests to finish.
    const waitMs = error === null && !this.health.standing.down ? rollout.drainTime : 0;
    this.#after('drain', waitMs, () => this.dispatch({ type: 'drained', error }));
  }
}

const cut = (reason: string | null) => reason?.slice(0, 2 * LIMITS.reasonChars) ?? null;
