import type { Clock } from '../base/clock.js';
import type { Peers } from '../cluster/membership/peers.js';
import type { Attempt } from '../cluster/schemas.js';
import { messageOf } from '../base/errors.js';
import { Cell, type Database } from '../repository/index/database.js';
import type { Replica } from '../repository/index/replica.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';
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

const REMEMBERED_OUTCOMES = 16;
const RECHECK_MS = 5_000;

/** This node's part in rollouts: how far it is with a gated revision, and its health on it. */
export class Attempts {
  /** It outlives the trial until the node is healthy on the revision, or has gone back from it. */
  readonly #cell: Cell<Attempt | null>;
  #last: Attempt | null;
  /** The reason for a failure; null for healthy. */
  readonly #outcomes = new Map<Version, string | null>();
  #check?: { revision: Version; abort: AbortController };

  constructor(private readonly parts: AttemptsParts) {
    this.#cell = new Cell<Attempt | null>(parts.database, 'attempt', null);
    const last = (this.#last = this.#cell.value);
    if (last?.stage === 'failed' || last?.stage === 'unhealthy')
      this.#outcomes.set(last.revision, last.reason);
    // What was staged is gone, and what kept it out may be.
    if (last?.stage !== 'staged' && last?.stage !== 'left-out') parts.peers.announce({ attempt: last });
    parts.replica.onAdvance(({ gated, undoes }) => (gated || undoes) && this.stop());
  }

  /** Its attempt at the revision that is on trial. */
  get current(): Attempt | null {
    const { attempt } = this.parts.peers.announcement;
    return attempt?.revision === this.parts.replica.trial.rollout?.revision ? attempt : null;
  }

  /** It has tried a revision that was undone, and has yet to go back. */
  get returning(): boolean {
    return this.#last !== null && this.parts.replica.history.undoing(this.#last.revision) !== undefined;
  }

  /** It is this node's turn to try the revision on trial. */
  get admitted(): boolean {
    const { replica, peers } = this.parts;
    const listed = replica.trial.rollout?.admitted.includes(peers.identity.name) ?? false;
    return (listed || this.current !== null) && this.current?.stage !== 'left-out' && !this.returning;
  }

  /** A revision that has passed its trial without this node having been seen healthy on it. */
  get unproven(): Version | undefined {
    const open = this.#last && this.#last.stage !== 'healthy' && this.#last.stage !== 'failed';
    return open && !this.parts.replica.trial.rollout && !this.returning ? this.#last?.revision : undefined;
  }

  outcomeOf(revision: Version): string | null | undefined {
    return this.#outcomes.get(revision);
  }

  note(revision: Version, outcome: string | null): void {
    this.#outcomes.set(revision, outcome);
    for (const old of [...this.#outcomes.keys()].slice(0, -REMEMBERED_OUTCOMES)) this.#outcomes.delete(old);
  }

  report(revision: Version, stage: Attempt['stage'], reason: string | null = null): void {
    this.#set({ revision, stage, reason: reason?.slice(0, 2 * LIMITS.reasonChars) ?? null });
  }

  #set(attempt: Attempt | null): void {
    this.#last = attempt;
    this.parts.peers.announce({ attempt });
    try {
      this.#cell.set(attempt);
    } catch {
      // The disk is full. After a restart the node then makes its attempt again.
    }
  }

  /** Call once the node has applied what it may, and told its server. */
  forgetPast(): void {
    const { replica } = this.parts;
    if (!this.#last || this.#last.revision === replica.trial.rollout?.revision) return;
    if (this.unproven === undefined || !replica.history.get(this.unproven)) this.#set(null);
  }

  /** Starts the health check, unless it is running. It does not hold up the member's loop. */
  check(revision: Version, changeOf: () => ServerChange): void {
    if (this.#check?.revision === revision) return;
    this.stop();
    this.#check = { revision, abort: new AbortController() };
    if (this.#last?.revision !== revision || this.#last.stage !== 'unhealthy')
      this.report(revision, 'checking');
    void this.#awaitHealth(changeOf(), this.#check.abort.signal);
  }

  async #awaitHealth(change: ServerChange, signal: AbortSignal): Promise<void> {
    const { server, problems, clock, log } = this.parts;
    const { id, number } = change.revision;
    try {
      await server?.awaitHealth(change, signal);
      if (signal.aborted) return;
      // A failure that the rollout has counted stays counted.
      this.note(id, null);
      this.report(id, 'healthy');
      problems.clear('health');
      log.info({ revision: number }, 'healthy');
    } catch (error) {
      if (signal.aborted) return;
      this.note(id, messageOf(error));
      this.report(id, 'unhealthy', messageOf(error));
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
