import type { AnnouncedTurn, Outcome, ServiceNews, TurnStep } from '../cluster/release-schemas.js';
import type { Version } from '../repository/version.js';
import type { Assurance } from './app-server.js';

// A node's machine: its turns, and whether it is in service. It does no I/O.
//
//   queued → prechecking → staging → staged → draining → switching → checking → restoring → done

export interface Turn extends AnnouncedTurn {
  /** The health checks that judge it. */
  readonly checks: readonly string[];
  /** It asks the master for no place: the node is starting, or is out of service for it already. */
  readonly free: boolean;
  /** The node may hold its content. */
  readonly switched: boolean;
  /** From its check on. */
  readonly assurance?: Assurance | undefined;
  readonly outcome: Outcome | null;
}

/** What the node knows besides its turns. */
export interface News {
  readonly grants: readonly { readonly turn: string; readonly go: boolean }[];
  /** The rollouts that this node has recorded, and that go on as far as it has heard. */
  readonly rollouts: readonly { readonly id: Version; readonly checks: readonly string[] }[];
  readonly maintenance: boolean;
  /** It has joined, and has nothing left to apply that needs a turn. */
  readonly settled: boolean;
  /** The checks that fail; null while one has yet to be run on the present content. */
  readonly failing: readonly string[] | null;
  /** What the first of them said. */
  readonly error?: string | null;
  /** All of them fail. */
  readonly down: boolean;
}

export interface NodeState {
  readonly turns: readonly Turn[];
  /** `returning`: it is in service again, and the load balancer may have yet to notice. `stranded`: a hook is to be tried again. */
  readonly service: 'serving' | 'draining' | 'drained' | 'restoring' | 'stranded' | 'returning';
  /** The checks that were failing when it left service, and so need not pass for it to return. */
  readonly excused: readonly string[];
  readonly returned: ServiceNews['returned'];
  readonly fault: ServiceNews['fault'];
  readonly news: News;
}

export const NO_NEWS: News = {
  grants: [],
  rollouts: [],
  maintenance: false,
  settled: false,
  failing: null,
  down: false,
};
export const SERVING: NodeState = {
  turns: [],
  service: 'serving',
  excused: [],
  returned: null,
  fault: null,
  news: NO_NEWS,
};

export type NodeEvent =
  | { readonly type: 'news'; readonly news: News }
  /** On a state that `durablePart` has made. */
  | { readonly type: 'restarted' }
  /** A rollout has left this node's records. `replaced`: its deployments have other content to take. */
  | { readonly type: 'closed'; readonly id: Version; readonly undone: boolean; readonly replaced?: boolean }
  /** Content that stands waits to be applied. */
  | ({ readonly type: 'behind' } & Pick<Turn, 'id' | 'revision' | 'checks' | 'free'>)
  /** None does any more. */
  | { readonly type: 'level' }
  | { readonly type: 'prechecked'; readonly id: string; readonly sick: boolean }
  /** Without `work` there is nothing to switch, and no hook to run. */
  | { readonly type: 'staged'; readonly id: string; readonly work: boolean }
  | { readonly type: 'vetoed'; readonly id: string; readonly reason: string }
  /** `unswitched`: its switch has ended, and a deployment is known to be at its old version. */
  | { readonly type: 'blocked'; readonly id: string; readonly reason: string; readonly unswitched?: boolean }
  | { readonly type: 'unblocked'; readonly id: string }
  | { readonly type: 'drained' | 'restored'; readonly error: string | null }
  | { readonly type: 'switched'; readonly id: string; readonly error: string | null }
  | {
      readonly type: 'checked';
      readonly id: string;
      readonly error: string | null;
      readonly assurance?: Assurance;
    }
  /** The wait after a `restore` is over. */
  | { readonly type: 'rested' };

export type NodeEffect =
  | {
      readonly type: 'precheck' | 'stage' | 'discard' | 'switch' | 'check' | 'stop-check';
      readonly turn: Turn;
    }
  /** `record`: its result, for the rollout. `retreat`: its paths must go back. `retry`: send `unblocked` later. */
  | { readonly type: 'record' | 'retreat' | 'retry'; readonly turn: Turn }
  | { readonly type: 'drain' | 'restore'; readonly turn?: Turn }
  | { readonly type: 'rest'; readonly failed: boolean };

const PREPARING: readonly TurnStep[] = ['queued', 'prechecking', 'staging', 'staged'];
/** One turn at a time is at these. */
const EXCLUSIVE: readonly TurnStep[] = ['prechecking', 'staging', 'staged', 'draining', 'switching'];

export const isOver = ({ step: at }: AnnouncedTurn) => at === 'done' || at === 'blocked';
/** The server may be disturbed by it. */
const disturbs = (turn: Turn) =>
  ['draining', 'switching', 'checking'].includes(turn.step) || (turn.free && PREPARING.includes(turn.step));

/**
 * Whether the agent has taken the node out of service, so that it takes up a place in the budget. One that is not
 * `available` does only while a hook or a check runs: it may be waiting for the very rollout that wants its place.
 */
export function isOut({ turns, service, fault, news }: NodeState, available = true): boolean {
  // A turn that was called off, or cut short by a restart, leaves it out until it has been seen healthy.
  const between = service === 'draining' || (available && service === 'drained' && news.failing === null);
  if ((between || fault?.hook === 'restore') && !news.maintenance && !news.down) return true;
  if (service === 'restoring' || service === 'returning') return true;
  const costs = (turn: Turn) => disturbs(turn) && (available || !PREPARING.includes(turn.step));
  return turns.some((turn) => costs(turn) && !(news.down && turn.sick));
}

export const isBusy = ({ turns, service }: NodeState): boolean =>
  !turns.every(isOver) || service === 'restoring';

/** Checks between releases wait meanwhile: the server may be restarting. */
export const isSwitching = ({ turns }: NodeState): boolean =>
  turns.some(({ step: at }) => at === 'switching' || at === 'checking');

/** Whether the node should hold a rollout's content, by its own turn; undefined if it has none. */
export function takes({ turns }: NodeState, id: Version): boolean | undefined {
  const turn = turns.find((each) => each.id === id);
  if (!turn) return undefined;
  if (isOver(turn)) return turn.switched && turn.outcome !== 'failed';
  return turn.switched || (turn.step !== 'queued' && turn.step !== 'prechecking');
}

/** What a restart must not forget: that the node has left service, and what it may hold. */
export function durablePart({ turns, service, excused, returned, fault }: NodeState): NodeState {
  return {
    turns: turns.flatMap((turn) => {
      if (isOver(turn)) return turn;
      return turn.switched || turn.kind === 'rollback' ? { ...turn, step: 'queued' } : [];
    }),
    service: service === 'serving' || service === 'returning' ? 'serving' : 'drained',
    excused,
    returned,
    fault: service === 'draining' ? { hook: 'drain', reason: 'the agent stopped during drain' } : fault,
    news: NO_NEWS,
  };
}

const turnOf = (given: Pick<Turn, 'id' | 'kind' | 'revision' | 'checks' | 'free'>): Turn => ({
  ...given,
  step: 'queued',
  sick: false,
  switched: false,
  outcome: null,
  reason: null,
});

/** One event's consequences. Its fields are the next state in the making. */
class Transition {
  readonly effects: NodeEffect[] = [];
  turns: readonly Turn[];
  service: NodeState['service'];
  excused: readonly string[];
  returned: NodeState['returned'];
  fault: NodeState['fault'];
  news: News;

  constructor(state: NodeState) {
    ({ turns: this.turns, service: this.service, excused: this.excused } = state);
    ({ returned: this.returned, fault: this.fault, news: this.news } = state);
  }

  #at(id: string, ...steps: TurnStep[]): Turn | undefined {
    return this.turns.find((turn) => turn.id === id && steps.includes(turn.step));
  }

  #all(at: TurnStep): Turn[] {
    return this.turns.filter((turn) => turn.step === at);
  }

  #move(turn: Turn, change: Partial<Turn>, effect?: Extract<NodeEffect, { turn: Turn }>['type']): Turn {
    const next = { ...turn, ...change };
    this.turns = this.turns.map((each) => (each.id === turn.id ? next : each));
    if (effect) this.effects.push({ type: effect, turn: next });
    return next;
  }

  #drop(turn: Turn): void {
    this.turns = this.turns.filter(({ id }) => id !== turn.id);
    if (turn.step === 'staged' || turn.step === 'draining') this.effects.push({ type: 'discard', turn });
    if (turn.step === 'checking') this.effects.push({ type: 'stop-check', turn });
  }

  /** One turn takes back all that is due, so one that has not begun will do. */
  #goBack({ revision, checks, sick }: Turn, free: boolean): void {
    const queued = this.turns.find(({ kind, step: at }) => kind !== 'rollout' && at === 'queued');
    if (queued)
      return void this.#move(queued, { kind: 'rollback', revision, sick, free: free || queued.free });
    let id = `back ${revision}`;
    while (this.turns.some((turn) => turn.id === id)) id += "'";
    this.turns = [...this.turns, { ...turnOf({ id, kind: 'rollback', revision, checks, free }), sick }];
  }

  #end(turn: Turn, error: string | null): void {
    if (turn.kind !== 'rollout') {
      this.turns = this.turns.filter(({ id }) => id !== turn.id);
      // A node that failed the revision may be past helping, which says nothing of the way back.
      if (turn.kind === 'rollback' && !turn.sick && (error === null || !turn.free))
        this.returned = { revision: turn.revision, healthy: error === null };
      return;
    }
    const good = turn.checks.length > 0 || turn.assurance?.passed ? 'passed' : 'unchecked';
    const outcome = error === null ? good : turn.sick ? 'unhealthy' : 'failed';
    const done = this.#move(turn, { step: 'done', outcome, reason: error }, 'record');
    if (outcome !== 'failed' || !turn.switched) return;
    this.effects.push({ type: 'retreat', turn: done });
    this.#goBack(turn, true);
  }

  #closed(id: Version, undone: boolean, replaced = false): void {
    this.news = { ...this.news, rollouts: this.news.rollouts.filter((rollout) => rollout.id !== id) };
    const turn = this.turns.find((each) => each.id === id);
    // The loop is in the middle of its switch. It is told again afterwards.
    if (!turn || turn.step === 'switching') return;
    // Nobody waits any more for a dead server's check, or for one of content that is about to go. The checks between releases will find it.
    const inVain = (turn.sick || replaced) && turn.step === 'checking';
    if (!undone && turn.switched && !isOver(turn) && !inVain)
      return void this.#move(turn, { kind: 'catch-up' });
    this.#drop(turn);
    if (undone && turn.switched && turn.outcome !== 'failed')
      this.#goBack(turn, !isOver(turn) && turn.step !== 'restoring');
  }

  /** A pass holds only while the check does, for as long as the rollout is open. That is what a canary is for. */
  #learn(news: News): void {
    const { failing: before, maintenance } = this.news;
    this.news = news;
    const calm = this.turns.every(isOver) && (this.service === 'serving' || this.service === 'returning');
    const broken = news.failing?.filter((check) => before?.includes(check) === false) ?? [];
    for (const turn of calm && !maintenance && !news.maintenance ? this.#all('done') : []) {
      if (turn.outcome === 'passed' && turn.checks.some((check) => broken.includes(check)))
        this.#end({ ...turn, sick: false }, `it had passed, and then ${news.error ?? 'failed'}`);
    }
  }

  #restarted(): void {
    // A state is stored before its effects are performed, and the stop may have come between.
    for (const turn of this.#all('done')) {
      this.effects.push({ type: 'record', turn });
      if (turn.outcome === 'failed' && turn.switched) this.effects.push({ type: 'retreat', turn });
    }
    this.turns = this.turns.flatMap((turn) => {
      if (turn.step === 'done') return turn;
      const resumes = (turn.switched && turn.step !== 'blocked') || turn.kind === 'rollback';
      return resumes ? { ...turn, step: 'queued', free: turn.free || turn.switched } : [];
    });
  }

  hear(event: NodeEvent): void {
    switch (event.type) {
      case 'news':
        return this.#learn(event.news);
      case 'restarted':
        return this.#restarted();
      case 'closed':
        return this.#closed(event.id, event.undone, event.replaced);
      case 'behind': {
        const { id, revision, checks, free } = event;
        if (!this.turns.some(({ kind, step: at }) => kind !== 'rollout' && PREPARING.includes(at)))
          this.turns = [...this.turns, turnOf({ id, kind: 'catch-up', revision, checks, free })];
        return;
      }
      case 'level':
        for (const turn of this.#all('queued'))
          if (turn.kind !== 'rollout' && !turn.switched) this.#drop(turn);
        return;
      case 'drained':
        return this.#drained(event.error);
      case 'restored':
        if (this.service !== 'restoring') return;
        this.service = event.error === null ? 'returning' : 'stranded';
        this.fault = event.error === null ? null : { hook: 'restore', reason: event.error };
        this.effects.push({ type: 'rest', failed: event.error !== null });
        for (const turn of this.#all('restoring')) this.#end(turn, event.error);
        return;
      case 'rested':
        if (this.service === 'returning') this.service = 'serving';
        else if (this.service === 'stranded') this.service = 'drained';
        return;
      default:
        return this.#hearOfTurn(event);
    }
  }

  #hearOfTurn(event: Exclude<Extract<NodeEvent, { id: string }>, { type: 'closed' | 'behind' }>): void {
    const awaited = {
      prechecked: ['prechecking'],
      staged: ['staging'],
      vetoed: ['staging'],
      blocked: ['staging', 'switching', 'checking'],
      unblocked: ['blocked'],
      switched: ['switching'],
      checked: ['checking'],
    } satisfies Record<string, TurnStep[]>;
    const turn = this.#at(event.id, ...awaited[event.type]);
    if (!turn) return;
    switch (event.type) {
      case 'prechecked':
        return void this.#move(turn, { step: 'staging', sick: event.sick }, 'stage');
      case 'staged':
        if (event.work) return void this.#move(turn, { step: 'staged' });
        if (turn.kind !== 'rollout' && !turn.switched) return this.#drop(turn);
        return void this.#move(turn, { step: 'checking', switched: true }, 'check');
      case 'vetoed':
        return this.#end(turn, event.reason);
      case 'blocked':
        if (turn.kind !== 'rollout') return this.#drop(turn);
        return void this.#move(
          turn,
          // Otherwise it would get the new version in a catch-up turn, whose check does not count.
          { step: 'blocked', reason: event.reason, switched: turn.switched && !event.unswitched },
          'retry',
        );
      case 'unblocked':
        return turn.switched ? void this.#move(turn, { step: 'queued', free: false }) : this.#drop(turn);
      case 'switched':
        // A server that was not running has nothing to reload. The checks between releases will find it.
        if (event.error !== null || (turn.sick && turn.kind !== 'rollout'))
          return this.#end(turn, event.error);
        return void this.#move(turn, { step: 'checking' }, 'check');
      case 'checked':
        return event.error === null
          ? void this.#move(turn, { step: 'restoring', assurance: event.assurance })
          : this.#end(turn, event.error);
    }
  }

  #drained(error: string | null): void {
    if (this.service !== 'draining') return;
    this.fault = error === null ? null : { hook: 'drain', reason: error };
    this.service = error !== null && this.news.maintenance ? 'stranded' : 'drained';
    if (this.service === 'stranded') this.effects.push({ type: 'rest', failed: true });
    // What stands must reach the node all the same.
    for (const turn of error === null ? [] : this.#all('draining')) {
      if (turn.kind !== 'rollout') continue;
      this.effects.push({ type: 'discard', turn });
      this.#end(turn, error);
    }
  }

  /** Does all that the state allows, whatever the event was. */
  proceed(): void {
    const { grants, rollouts, maintenance } = this.news;
    const grantOf = ({ id }: { id: string }) => grants.find(({ turn }) => turn === id);
    for (const turn of this.turns) {
      const preparing = PREPARING.includes(turn.step);
      if (!preparing && turn.step !== 'draining') continue;
      const stopped = turn.kind === 'rollout' && !rollouts.some(({ id }) => id === turn.id);
      if (maintenance || stopped || (preparing && !turn.free && !grantOf(turn))) this.#withdraw(turn);
    }
    for (const { id, checks } of maintenance ? [] : rollouts) {
      if (grantOf({ id }) && !this.turns.some((turn) => turn.id === id))
        this.turns = [...this.turns, turnOf({ id, kind: 'rollout', revision: id, checks, free: false })];
    }
    const mayBegin = (turn: Turn) =>
      (turn.free || grantOf(turn)) &&
      (turn.kind !== 'rollout' || rollouts.some(({ id }) => id === turn.id)) &&
      // Of two turns under one check, nobody could tell which had failed it.
      !this.#all('checking').some(({ checks }) => checks.some((check) => turn.checks.includes(check)));
    // The config may have changed since a turn that is resumed began.
    const checksOf = ({ id, checks }: Turn) => rollouts.find((each) => each.id === id)?.checks ?? checks;
    const queued = this.#all('queued').toSorted((a, b) => Number(b.free) - Number(a.free));
    const next =
      !maintenance && !this.turns.some(({ step: at }) => EXCLUSIVE.includes(at)) && queued.find(mayBegin);
    // What has been switched already, or must go back at once, cannot be compared with a healthy past.
    if (next && (next.switched || (next.free && next.kind === 'rollback')))
      this.#move(next, { step: 'staging', checks: checksOf(next) }, 'stage');
    else if (next) this.#move(next, { step: 'prechecking' }, 'precheck');
    for (const turn of this.#all('staged'))
      if (turn.free || grantOf(turn)?.go) this.#move(turn, { step: 'draining' });
    this.#keepService();
  }

  /** Its grant or its rollout has gone. Only a rollout's turn that has changed nothing is forgotten. */
  #withdraw(turn: Turn): void {
    if (turn.kind === 'rollout' && !turn.switched) return this.#drop(turn);
    if (turn.step === 'staged' || turn.step === 'draining') this.effects.push({ type: 'discard', turn });
    if (turn.step !== 'queued') this.#move(turn, { step: 'queued' });
  }

  #keepService(): void {
    const { maintenance, settled, failing, down } = this.news;
    const [leaving] = this.#all('draining');
    if ((leaving || maintenance) && (this.service === 'serving' || this.service === 'returning')) {
      this.service = 'draining';
      this.excused = failing ?? [];
      this.effects.push({ type: 'drain', turn: leaving });
    }
    if (maintenance && this.service === 'drained' && this.fault?.hook === 'drain') {
      this.service = 'draining';
      this.effects.push({ type: 'drain' });
    }
    const isDrained = this.service === 'drained' || this.service === 'stranded';
    if (leaving && isDrained) this.#move(leaving, { step: 'switching', switched: true }, 'switch');

    const fit = failing !== null && !down && failing.every((check) => this.excused.includes(check));
    const [checked] = this.#all('restoring');
    if (
      (this.service === 'drained' || (this.service === 'stranded' && checked)) &&
      fit &&
      !maintenance &&
      (settled || checked) &&
      !this.turns.some(disturbs)
    ) {
      this.service = 'restoring';
      this.effects.push({ type: 'restore', turn: checked });
    }
    if (this.service !== 'restoring') for (const turn of this.#all('restoring')) this.#end(turn, null);
    if (this.returned?.healthy === false && this.service === 'returning')
      this.returned = { ...this.returned, healthy: true };
  }
}

export function step(
  state: NodeState,
  event: NodeEvent,
): { state: NodeState; effects: readonly NodeEffect[] } {
  const transition = new Transition(state);
  transition.hear(event);
  transition.proceed();
  const { turns, service, excused, returned, fault, news, effects } = transition;
  return { state: { turns, service, excused, returned, fault, news }, effects };
}
