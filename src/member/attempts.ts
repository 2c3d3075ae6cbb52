import type { Clock } from '../cluster/clock.js';
import type { Peers } from '../cluster/peers.js';
import type { Attempt } from '../cluster/schemas.js';
import { messageOf } from '../repository/errors.js';
import { Cell, type Database } from '../repository/index/database.js';
import type { Replica } from '../repository/index/replica.js';
import { LIMITS } from '../repository/limits.js';
import type { Log } from '../repository/log.js';
import type { Problems } from '../repository/problems.js';
import type { Version } from '../repository/version.js';
import type { AppServer, ServerChange } from './app-server.js';

export interface AttemptsParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly peers: Peers;
  readonly clock: Clock;
  readonly problems: Problems;
  readonly log: Log;
  /** Null if the node has no hooks and no health check. */
  readonly server: AppServer | null;
}

const REMEMBERED_FAILURES = 16;
const RECHECK_MS = 5_000;

/** This node's part in rollouts: how far it is with the revision on trial, and its health on it. */
export class Attempts {
  /** It outlives the trial until the node has applied what came after, so that a way back is known for one. */
  readonly #cell: Cell<Attempt | null>;
  readonly #failures = new Map<Version, string>();
  #check?: { revision: Version; abort: AbortController };

  constructor(private readonly parts: AttemptsParts) {
    this.#cell = new Cell<Attempt | null>(parts.database, 'attempt', null);
    const { value } = this.#cell;
    if (value?.stage === 'failed') this.#failures.set(value.revision, value.reason ?? '');
    // What was staged is gone, and what kept it out may be.
    if (value?.stage !== 'staged' && value?.stage !== 'left-out') parts.peers.announce({ attempt: value });
    parts.replica.onAdvance(({ gated, undoes }) => (gated || undoes) && this.stop());
  }

  /** Its attempt at the revision that is on trial. */
  get current(): Attempt | null {
    const { attempt } = this.parts.peers.announcement;
    return attempt?.revision === this.parts.replica.trial.rollout?.revision ? attempt : null;
  }

  /** It has tried a revision that was undone, and has yet to go back. */
  get returning(): boolean {
    const { value } = this.#cell;
    return value !== null && this.parts.replica.history.undoing(value.revision) !== undefined;
  }

  /** It is this node's turn to try the revision on trial. */
  get admitted(): boolean {
    const { replica, peers } = this.parts;
    const listed = replica.trial.rollout?.admitted.includes(peers.identity.name) ?? false;
    return (listed || this.current !== null) && this.current?.stage !== 'left-out' && !this.returning;
  }

  failureOf(revision: Version): string | undefined {
    return this.#failures.get(revision);
  }

  report(revision: Version, stage: Attempt['stage'], reason: string | null = null): void {
    if (this.parts.replica.trial.rollout?.revision !== revision) return;
    const attempt = { revision, stage, reason: reason?.slice(0, 2 * LIMITS.reasonChars) ?? null };
    this.parts.peers.announce({ attempt });
    try {
      this.#cell.set(attempt);
    } catch {
      // The disk is full. After a restart the node then makes its attempt again.
    }
  }

  fail(revision: Version, reason: string): void {
    this.#failures.set(revision, reason);
    for (const old of [...this.#failures.keys()].slice(0, -REMEMBERED_FAILURES)) this.#failures.delete(old);
    if (this.admitted) this.report(revision, 'failed', reason);
  }

  /** Call once the node has applied what it may, and told its server. */
  forgetPast(): void {
    const { value } = this.#cell;
    if (!value || value.revision === this.parts.replica.trial.rollout?.revision) return;
    this.#cell.set(null);
    this.parts.peers.announce({ attempt: null });
  }

  /** Starts the health check, unless it is running. It does not hold up the member's loop. */
  check(change: ServerChange): void {
    const { id } = change.revision;
    if (this.#check?.revision === id) return;
    this.stop();
    this.#check = { revision: id, abort: new AbortController() };
    this.report(id, 'checking');
    void this.#awaitHealth(change, this.#check.abort.signal);
  }

  async #awaitHealth(change: ServerChange, signal: AbortSignal): Promise<void> {
    const { server, problems, clock, log } = this.parts;
    const { id, number } = change.revision;
    try {
      await server?.awaitHealth(change, signal);
      if (signal.aborted) return;
      // Recovering does not take back a failure that the rollout has counted.
      if (!this.#failures.delete(id)) this.report(id, 'healthy');
      problems.clear('health');
      log.info({ revision: number }, 'healthy');
    } catch (error) {
      if (signal.aborted) return;
      this.fail(id, messageOf(error));
      problems.report('health', 'unhealthy', `on revision ${number}, ${messageOf(error)}`);
      clock.after(RECHECK_MS, () => void (signal.aborted || this.#awaitHealth(change, signal)));
    }
  }

  stop(): void {
    this.#check?.abort.abort();
    this.#check = undefined;
    this.parts.problems.clear('health');
  }
}
