import { LIMITS } from '../base/limits.js';
import type {
  AnnouncedTurn,
  Grant,
  Pause,
  Progress,
  ServiceNews,
  TurnStep,
} from '../cluster/release-schemas.js';
import type { Version } from '../repository/version.js';
import { budgetOf, inTurnOrder, type BatchSize, type Ordering } from './batches.js';
import { proofsIn, resultOf } from './evidence.js';

// The master's machine: whose turn it is, and whether a revision stands. It does no I/O, and needs
// nothing from the last master, since each node announces its own turns.

export interface NodeView extends Pick<
  ServiceNews,
  'available' | 'turns' | 'out' | 'down' | 'returned' | 'fault'
> {
  readonly name: string;
  /** It follows this master, and is not in maintenance. Any other node matters only while it is out. */
  readonly member: boolean;
  /** How long its hooks and checks may take for one turn. */
  readonly turnMs: number;
}

export interface RolloutView extends Ordering {
  readonly id: Version;
  /** Some known member checks it, present or away. */
  readonly needsPass: boolean;
  /** Nobody is waiting for an answer, so it can wait for a node that checks it. */
  readonly patient: boolean;
  /** With all that any node has told, and the operator's orders. */
  readonly progress: Progress;
}

export interface Rules {
  readonly batchSize: BatchSize;
  readonly maxFailures: number;
  readonly failureTimeoutMs: number;
}

export type MasterEvent =
  | { readonly type: 'elected'; readonly nowMs: number; readonly inherited: readonly Version[] }
  | {
      readonly type: 'news';
      readonly nowMs: number;
      readonly nodes: readonly NodeView[];
      readonly rollouts: readonly RolloutView[];
      /** The master may commit. */
      readonly writable: boolean;
    };

export interface Failure {
  readonly node: string;
  readonly reason: string;
  /** The node never took its turn. */
  readonly untried?: boolean;
}

export type MasterEffect =
  | { readonly type: 'admit'; readonly id: Version; readonly nodes: readonly string[] }
  | { readonly type: 'finish'; readonly id: Version }
  /** With no failures if it was aborted. */
  | { readonly type: 'roll-back'; readonly id: Version; readonly failures: readonly Failure[] };

interface Lease extends Grant {
  readonly sinceMs: number;
  readonly seenMs: number;
}

/** What this master has seen of one rollout. */
interface Watch {
  readonly id: Version;
  readonly sinceMs: number;
  /** Until then a new master may not know its followers. */
  readonly quietUntilMs: number;
  readonly servedMs: number;
  readonly longestTurnMs: number;
  /** The nodes whose turn ended with no result. */
  readonly leftOut: readonly (Failure & { readonly vanished: boolean; readonly final: boolean })[];
}

export interface MasterState {
  readonly leases: readonly Lease[];
  readonly watches: readonly Watch[];
  readonly pauses: readonly Pause[];
}

export const NOT_LEADING: MasterState = { leases: [], watches: [], pauses: [] };

const LEAST_ABSENCE_MS = 5_000;
const LEFT_SERVICE: readonly (TurnStep | undefined)[] = ['draining', 'switching', 'checking', 'restoring'];

/** It is back, and has yet to go on with its turn, if it ever will. */
const isStarting = ({ available, out }: NodeView) => !available && !out;

const watchOf = (id: Version, nowMs: number, quietUntilMs = nowMs): Watch => ({
  id,
  sinceMs: nowMs,
  quietUntilMs,
  servedMs: -1,
  longestTurnMs: 0,
  leftOut: [],
});

/** One pass over the news. Its fields are the next state in the making. */
class Pass {
  readonly effects: MasterEffect[] = [];
  readonly pauses: Pause[] = [];
  readonly watches: Map<Version, Watch>;
  leases: Lease[];
  readonly #nodes: Map<string, NodeView>;
  readonly #budget: number;
  /** A node is waiting for a place, so no later one may have it. */
  #full = false;
  /** The nodes that this pass has told to go. */
  readonly #going: string[] = [];

  constructor(
    state: MasterState,
    private readonly news: Extract<MasterEvent, { type: 'news' }>,
    private readonly rules: Rules,
  ) {
    const { nodes, rollouts, nowMs } = news;
    this.#nodes = new Map(nodes.map((node) => [node.name, node]));
    this.#budget = budgetOf(rules.batchSize, nodes.filter(({ member }) => member).length);
    this.leases = [...state.leases];
    this.watches = new Map(
      rollouts.map(({ id }) => [id, state.watches.find((watch) => watch.id === id) ?? watchOf(id, nowMs)]),
    );
  }

  run(): void {
    const live = this.news.rollouts.filter((rollout) => !this.#rollsBack(rollout));
    for (const rollout of live) this.#takeOver(rollout);
    this.leases = this.leases.flatMap((lease) => this.#renew(lease, live) ?? []);
    this.#serveRequests();
    // The one that has waited longest for a batch goes first.
    for (const rollout of live.toSorted((a, b) => this.#watch(a).servedMs - this.#watch(b).servedMs))
      this.#advance(rollout);
    this.leases = this.leases.map((lease) => (this.#mayGo(lease) ? { ...lease, go: true } : lease));
  }

  #watch({ id }: RolloutView): Watch {
    return this.watches.get(id) ?? watchOf(id, this.news.nowMs);
  }

  #note(rollout: RolloutView, change: Partial<Watch>): void {
    this.watches.set(rollout.id, { ...this.#watch(rollout), ...change });
  }

  #turnOf({ node, turn }: Grant): AnnouncedTurn | undefined {
    return this.#nodes.get(node)?.turns.find(({ id }) => id === turn);
  }

  #lease(node: string, turn: string, go = false): void {
    this.leases.push({ node, turn, go, sinceMs: this.news.nowMs, seenMs: this.news.nowMs });
  }

  #isLeased(node: string, turn: string): boolean {
    return this.leases.some((lease) => lease.node === node && lease.turn === turn);
  }

  #rollBack(id: Version, failures: readonly Failure[]): void {
    this.effects.push({ type: 'roll-back', id, failures });
  }

  #failuresOf({ progress }: RolloutView, outcome: 'failed' | 'unhealthy'): Failure[] {
    return progress.results.flatMap((result) =>
      result.outcome === outcome ? { node: result.node, reason: result.reason ?? '' } : [],
    );
  }

  #rollsBack(rollout: RolloutView): boolean {
    const failures = this.#failuresOf(rollout, 'failed');
    const failed = failures.length > this.rules.maxFailures;
    if (!failed && rollout.progress.aborted === null) return false;
    this.#rollBack(rollout.id, failed ? failures : []);
    return true;
  }

  /** Turns that another master let begin: those under way, and those of nodes that may be restarting in them. */
  #takeOver(rollout: RolloutView): void {
    const { id, progress } = rollout;
    const { leftOut } = this.#watch(rollout);
    for (const name of progress.admitted) {
      if (resultOf(progress, name) || this.#isLeased(name, id)) continue;
      const earlier = leftOut.find(({ node }) => node === name);
      const node = this.#nodes.get(name);
      const underWay = node?.out && LEFT_SERVICE.includes(node.turns.find((turn) => turn.id === id)?.step);
      if (node && !isStarting(node) ? underWay && node.member && !earlier?.final : !earlier)
        this.#lease(name, id, true);
    }
  }

  /** The lease as it goes on, or undefined if it has ended. */
  #renew(lease: Lease, live: readonly RolloutView[]): Lease | undefined {
    const { nowMs } = this.news;
    const [node, turn] = [this.#nodes.get(lease.node), this.#turnOf(lease)];
    const rollout = live.find(({ id }) => id === lease.turn);
    const leaveOut = (reason: string, { vanished = false, final = false } = {}) => {
      if (!rollout) return undefined;
      const others = this.#watch(rollout).leftOut.filter((each) => each.node !== lease.node);
      this.#note(rollout, { leftOut: [...others, { node: lease.node, reason, vanished, final }] });
      return undefined;
    };
    const result = rollout && resultOf(rollout.progress, lease.node);
    if (result) {
      const tookMs = result.outcome === 'passed' ? nowMs - lease.sinceMs : 0;
      this.#note(rollout, { longestTurnMs: Math.max(this.#watch(rollout).longestTurnMs, tookMs) });
      return undefined;
    }
    if (!node || (rollout && isStarting(node))) {
      const awayMs = Math.max(LEAST_ABSENCE_MS, 2 * this.rules.failureTimeoutMs);
      if (lease.go && nowMs - lease.seenMs < awayMs) return lease;
      if (node) return leaveOut('it is not level with the cluster');
      return leaveOut('it went away while it tried the revision', { vanished: lease.go });
    }
    if (!rollout && (!turn || turn.kind === 'rollout')) return undefined;
    if (!node.member && !node.out) return leaveOut('it cannot take part');
    if (turn?.step === 'blocked') return leaveOut(turn.reason ?? '');
    if (nowMs - lease.sinceMs > node.turnMs + LIMITS.rolloutNodeMs)
      return leaveOut('it did not finish in time', { final: true });
    return { ...lease, seenMs: nowMs };
  }

  /** The nodes that take up the budget. One that is down serves nobody, so taking it out costs nothing. */
  #occupied(): Set<string> {
    // The last master's `go` may be on its way to a node that has staged.
    const isOut = ({ out, down, turns }: NodeView) =>
      out || (!down && turns.some((turn) => turn.step === 'staged'));
    return new Set([
      ...this.news.nodes.flatMap((node) => (isOut(node) ? node.name : [])),
      ...this.leases.flatMap(({ node }) => (this.#nodes.get(node)?.down ? [] : node)),
    ]);
  }

  #fits({ name, down }: NodeView): boolean {
    if (down) return true;
    const occupied = this.#occupied();
    return !this.#full && occupied.add(name).size <= this.#budget;
  }

  /** The nodes that cannot return to service, if they take up the whole budget. */
  #stranded(): Failure[] {
    const stranded = this.news.nodes.flatMap(({ name, out, fault }) =>
      out && fault?.hook === 'restore'
        ? { node: name, reason: `it is out of service, as ${fault.reason}` }
        : [],
    );
    return stranded.length < this.#budget ? [] : stranded;
  }

  /** A way back that has harmed a node and helped none must not take the others down too. */
  #harms({ kind, revision }: AnnouncedTurn): boolean {
    const returns = this.news.nodes.flatMap(({ member, returned }) =>
      member && returned?.revision === revision ? returned : [],
    );
    return kind === 'rollback' && returns.length > 0 && !returns.some(({ healthy }) => healthy);
  }

  /** Nodes that must go back, or have missed a rollout. They come before any new batch. */
  #serveRequests(): void {
    let waiting = false;
    for (const node of this.news.nodes) {
      for (const turn of node.member ? node.turns : []) {
        if (turn.kind === 'rollout' || turn.step !== 'queued' || this.#isLeased(node.name, turn.id)) continue;
        const hopeless = turn.kind === 'rollback' && this.#stranded().length > 0 && !node.out;
        if (!node.down && (hopeless || this.#harms(turn))) {
          if (!this.pauses.some(({ id }) => id === turn.revision))
            this.pauses.push({ id: turn.revision, awaits: 'recovery' });
        } else if (this.#fits(node)) this.#lease(node.name, turn.id);
        else waiting = true;
      }
    }
    this.#full = waiting;
  }

  #advance(rollout: RolloutView): void {
    const { nowMs, writable } = this.news;
    const { id, progress, needsPass, checkers, canary } = rollout;
    const { quietUntilMs, leftOut, longestTurnMs } = this.#watch(rollout);
    if (nowMs < quietUntilMs || !writable) return;
    const proofs = proofsIn(progress, needsPass).length;
    const vanished = leftOut.filter((each) => each.vanished && !resultOf(progress, each.node));
    // One batch may die by chance. A release that takes its hosts down must not get them all.
    if (vanished.length > this.#budget) return this.#rollBack(id, vanished);
    const underWay = this.leases.filter(({ turn }) => turn === id);
    if (underWay.some((lease) => !this.#turnOf(lease)?.sick)) return;

    const wanted = canary === null || progress.promoted ? Infinity : canary - proofs;
    const candidates = this.news.nodes.filter(({ name, member, available, turns }) => {
      const earlier = leftOut.find(({ node }) => node === name);
      if (!member || !available || resultOf(progress, name) || this.#isLeased(name, id)) return false;
      if (turns.some((turn) => turn.id === id && turn.step === 'blocked')) return false;
      // It gets another turn only while the revision has nothing else to stand on.
      return !earlier || (proofs === 0 && !earlier.final);
    });
    // A node with no check takes no revision that is unproven, unless beside one that is judging it.
    const unproven = needsPass && proofs === 0;
    const judges = candidates.some(({ name }) => checkers.includes(name));
    if (wanted > 0 && candidates.length > 0 && (judges || !unproven)) {
      // A sick node may yet pass, and so be the canary.
      if (wanted > underWay.length) this.#admit(rollout, candidates, wanted - underWay.length, unproven);
      return;
    }
    // Once it is proven, a dead server gets twice as long as the others needed, and no more.
    const graceMs = proofs > 0 ? Math.max(LIMITS.stagingWaitMs, 2 * longestTurnMs) : Infinity;
    if (underWay.some(({ sinceMs }) => nowMs - sinceMs < graceMs)) return;
    if (proofs === 0) this.#endUnproven(rollout);
    else if (wanted < Infinity) this.pauses.push({ id, awaits: 'promote' });
    else this.effects.push({ type: 'finish', id });
  }

  #admit(rollout: RolloutView, candidates: readonly NodeView[], most: number, unproven: boolean): void {
    const { id, checkers, canary, progress } = rollout;
    const isCanary = canary !== null && !progress.promoted;
    const nodes: string[] = [];
    let judged = false;
    for (const node of inTurnOrder(candidates, rollout).slice(0, Math.min(most, this.#budget))) {
      const checks = checkers.includes(node.name);
      if (!this.#fits(node) || (unproven && !checks && (!judged || isCanary))) continue;
      judged ||= checks && !node.down;
      this.#lease(node.name, id);
      nodes.push(node.name);
    }
    if (nodes.length === 0) {
      const [stranded, { sinceMs, servedMs }] = [this.#stranded(), this.#watch(rollout)];
      const waitedMs = this.news.nowMs - Math.max(sinceMs, servedMs);
      if (stranded.length > 0 && waitedMs > LIMITS.stagingWaitMs) this.#rollBack(id, stranded);
      this.#full = true;
      return;
    }
    this.#note(rollout, { servedMs: this.news.nowMs });
    this.effects.push({ type: 'admit', id, nodes });
  }

  /** Every node that could try it has, and none has passed. */
  #endUnproven(rollout: RolloutView): void {
    const { id, needsPass, patient } = rollout;
    const { sinceMs, leftOut } = this.#watch(rollout);
    const failures = [...this.#failuresOf(rollout, 'failed'), ...this.#failuresOf(rollout, 'unhealthy')];
    if (failures.length > 0) return this.#rollBack(id, failures);
    if (patient && needsPass) return void this.pauses.push({ id, awaits: 'checker' });
    // Nodes that are still starting get some time to.
    if (this.news.nowMs - sinceMs < LIMITS.stagingWaitMs) return;
    if (!needsPass && (patient || leftOut.length === 0))
      return void this.effects.push({ type: 'finish', id });
    const untried = leftOut.map(({ node, reason }) => ({
      node,
      reason: `it could not try the revision: ${reason}`,
      untried: true,
    }));
    const away = {
      node: rollout.origin,
      reason: 'no node that checks the revision is within reach',
      untried: true,
    };
    this.#rollBack(id, untried.length > 0 ? untried : [away]);
  }

  /** A batch leaves service together, once all of it has staged, so that one veto keeps a revision off them all. */
  #mayGo(lease: Lease): boolean {
    const turn = this.#turnOf(lease);
    if (lease.go || turn?.step !== 'staged') return false;
    const node = this.#nodes.get(lease.node);
    // The budget again: it may have been down when it was let in, or a merge may have brought other turns.
    const gone = new Set([
      ...this.leases.flatMap((other) => (other.go && !this.#nodes.get(other.node)?.down ? other.node : [])),
      ...this.news.nodes.flatMap(({ name, out }) => (out ? name : [])),
      ...this.#going,
    ]);
    if (!node?.down && gone.add(lease.node).size > this.#budget) return false;
    const isPreparing = (other: Lease) => {
      const [view, step] = [this.#nodes.get(other.node), this.#turnOf(other)?.step];
      const late = this.news.nowMs - other.sinceMs > (view?.turnMs ?? 0) + LIMITS.stagingWaitMs;
      return view && !view.down && !late && [undefined, 'prechecking', 'staging'].includes(step);
    };
    if (
      turn.kind === 'rollout' &&
      this.leases.some((other) => other.turn === lease.turn && isPreparing(other))
    )
      return false;
    if (!node?.down) this.#going.push(lease.node);
    return true;
  }
}

export function step(
  state: MasterState,
  event: MasterEvent,
  rules: Rules,
): { state: MasterState; effects: readonly MasterEffect[] } {
  if (event.type === 'elected') {
    const { nowMs, inherited } = event;
    const watches = inherited.map((id) => watchOf(id, nowMs, nowMs + rules.failureTimeoutMs));
    return { state: { ...NOT_LEADING, watches }, effects: [] };
  }
  const pass = new Pass(state, event, rules);
  pass.run();
  const { leases, watches, pauses, effects } = pass;
  return { state: { leases, watches: [...watches.values()], pauses }, effects };
}
