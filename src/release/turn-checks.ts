import { pause, type Clock } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Peers } from '../cluster/membership/peers.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import { isLive } from '../repository/item.js';
import type { Version } from '../repository/version.js';
import type { AppServer, Assurance, ServerChange } from './app-server.js';
import { checksFor } from './checks.js';
import type { HealthMonitor } from './health.js';
import type { NodeEvent, NodeState, Turn } from './turn-machine.js';

export interface TurnChecksParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly server: AppServer | null;
  readonly health: HealthMonitor;
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly state: () => NodeState;
  readonly dispatch: (event: NodeEvent) => void;
}

/** What the installer has made of a turn. */
export interface Attempt {
  readonly change: ServerChange;
  /** Why the node may not hold what was checked, if it does not. */
  readonly doubt: () => Promise<string | null>;
  /** After its hook, and again after its checks. */
  readonly ended: (error: string | null, checks?: readonly string[], assurance?: Assurance) => void;
}

const PRECHECK_MS = 5_000;
const BYSTANDER_POLL_MS = 500;

/** Runs the health checks before and after a switch, and tells the turn machine what they say. */
export class TurnChecks {
  readonly #checking = new Map<string, AbortController>();
  /** For each turn, the checks that were passing just before it. */
  readonly #passing = new Map<string, readonly string[]>();

  constructor(private readonly parts: TurnChecksParts) {}

  /** With no id, all. */
  stop(id?: string): void {
    for (const [own, check] of this.#checking) if (id === undefined || own === id) check.abort();
  }

  /** When a file that was dropped on this node got there; undefined for any other revision. */
  #droppedAt(id: Version): number | undefined {
    const { replica, peers } = this.parts;
    const { cause, origin } = replica.history.outline(id) ?? {};
    if (cause !== 'edit' || origin !== peers.identity.name) return undefined;
    let earliest = Infinity;
    for (const path of replica.rollouts.get(id)?.rollbackRecords.keys() ?? [])
      earliest = Math.min(earliest, replica.get(path)?.timestamp ?? Infinity);
    return earliest;
  }

  async precheck(turn: Turn): Promise<void> {
    const { health } = this.parts;
    const own = turn.checks.filter((check) => health.checks.includes(check));
    // A new deployment's check cannot pass yet. Then only a server that is down altogether is sick.
    const checks = own.length > 0 ? own : health.checks;
    const droppedAt = turn.kind === 'rollout' ? this.#droppedAt(turn.id) : undefined;
    // A check that is slow to answer proves nothing, and its last result has to do.
    const probed = droppedAt === undefined ? health.probe(checks) : undefined;
    await Promise.race([probed, pause(this.parts.clock, PRECHECK_MS)]);
    const failing = health.failedBefore(checks, droppedAt ?? Infinity);
    for (const id of this.#passing.keys())
      if (!this.parts.state().turns.some((each) => each.id === id)) this.#passing.delete(id);
    this.#passing.set(
      turn.id,
      health.checks.filter((check) => !health.failedBefore([check], droppedAt ?? Infinity)),
    );
    this.parts.dispatch({
      type: 'prechecked',
      id: turn.id,
      sick: failing && (own.length > 0 || health.standing.down),
    });
  }

  async check(turn: Turn, told: ServerChange, attempt: Attempt | undefined): Promise<void> {
    const { server, peers, placement, replica } = this.parts;
    const { id } = turn;
    const rollout = turn.kind === 'rollout' ? replica.rollouts.get(id) : undefined;
    const change = rollout ? { ...told, paths: [...rollout.rollbackRecords.keys()] } : told;
    const checks = rollout
      ? turn.checks
      : checksFor(peers.identity.checks, change.paths, (name) => !placement.has(name));
    const abort = new AbortController();
    this.#checking.set(id, abort);
    // A file that was dropped here had its own check before the turn.
    const isNew = (name: string) =>
      rollout?.rollbackRecords.has(name) === true && !isLive(rollout.rollbackRecords.get(name));
    // The way back has no check before it, and goes by the last results.
    const wasPassing = (name: string) =>
      this.#passing.get(id)?.includes(name) ?? this.parts.health.errorOf([name]) === null;
    const fresh = checks.filter((name) => isNew(name) || !wasPassing(name));
    let assurance: Assurance | undefined;
    let error: string | null = null;
    try {
      assurance = await server?.awaitHealth(change, { all: checks, fresh }, abort.signal);
    } catch (thrown) {
      error = messageOf(thrown);
    }
    if (!abort.signal.aborted) this.parts.health.note(checks, error);
    if (error === null) await this.#awaitBystanders(abort.signal);
    const doubt = error === null && rollout ? ((await attempt?.doubt()) ?? null) : null;
    if (this.#checking.get(id) === abort) this.#checking.delete(id);
    if (abort.signal.aborted) return;
    if (doubt !== null) return this.parts.dispatch({ type: 'blocked', id, reason: doubt });
    attempt?.ended(error, checks, assurance);
    this.parts.dispatch({ type: 'checked', id, error, assurance });
  }

  /** The other checks do not judge the release, but a hook may have restarted their apps too. The node returns once they are back. */
  async #awaitBystanders(signal: AbortSignal): Promise<void> {
    const { clock, timeoutMs } = this.parts;
    const deadlineMs = clock.monotonic() + timeoutMs;
    const busy = () =>
      this.parts.state().turns.flatMap(({ step: at, checks }) => (at === 'checking' ? checks : []));
    let awaited = this.parts.health.checks.filter(
      (check) => this.parts.health.isOwed(check) && !busy().includes(check),
    );
    while (awaited.length > 0 && !signal.aborted) {
      await this.parts.health.probe(awaited);
      awaited = awaited.filter(
        (check) => this.parts.health.errorOf([check]) && !this.parts.state().excused.includes(check),
      );
      if (awaited.length === 0 || clock.monotonic() > deadlineMs) return;
      await pause(clock, BYSTANDER_POLL_MS);
    }
  }
}
