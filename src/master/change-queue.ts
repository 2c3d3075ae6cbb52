import type { Clock } from '../base/clock.js';
import { DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { QueuedChange } from '../cluster/release-schemas.js';
import { Held } from './commit-gate.js';
import { busy } from './commit-lock.js';

/** What a change is, for the list of those that wait. With no `cause` it is not listed. */
export interface Waiter extends Partial<Omit<QueuedChange, 'reason'>> {
  /** Why it cannot be tried yet, if so. */
  readonly obstacle?: () => string | null;
  readonly mostWaitMs?: number;
}

interface Entry extends Waiter {
  readonly sinceMs: number;
  readonly attempt: () => Promise<void>;
  readonly reject: (error: unknown) => void;
  running: boolean;
  held?: Held;
  reason: string | null;
}

const MOST_LISTED_DEPLOYMENTS = 20;

/** The changes that wait on the master. Those to one deployment keep their order, and any other passes them. */
export class ChangeQueue {
  #entries: Entry[] = [];

  constructor(
    private readonly clock: Clock,
    private readonly announce: (queued: QueuedChange[]) => void,
  ) {}

  get any(): boolean {
    return this.#entries.length > 0;
  }

  /** Tries `work` until it no longer throws `Held`. */
  add<Result>(work: () => Promise<Result>, waiter: Waiter): Promise<Result> {
    if (this.#entries.length >= LIMITS.masterQueue) return Promise.reject(busy());
    return new Promise((resolve, reject) => {
      const attempt = () => work().then(resolve);
      this.#entries.push({
        ...waiter,
        sinceMs: this.clock.monotonic(),
        attempt,
        reject,
        running: false,
        reason: null,
      });
      this.advance(false);
    });
  }

  /** `retry`: something may have changed for those that were held. */
  advance(retry = true): void {
    const earlier = new Set<string>();
    for (const entry of this.#entries) {
      const { deployments = [], held, running, obstacle, mostWaitMs = Infinity } = entry;
      const behind = deployments.some((name) => earlier.has(name));
      for (const name of deployments) earlier.add(name);
      if (running) continue;
      const stillHeld = held && !(retry && held.isOver()) ? held.message : null;
      entry.reason = obstacle?.() ?? stillHeld ?? (behind ? 'an earlier change to it comes first' : null);
      if (entry.reason === null) this.#run(entry);
      else if (this.clock.monotonic() - entry.sinceMs > mostWaitMs)
        this.#drop(entry, new DeploysyncError('timeout', `the change was not made, as ${entry.reason}`));
    }
    this.announce(
      this.#entries.flatMap(({ id = '', cause, node = '', deployments = [], reason, held }) => {
        const why = reason ?? held?.message;
        if (cause === undefined || why === undefined) return [];
        return { id, cause, node, deployments: deployments.slice(0, MOST_LISTED_DEPLOYMENTS), reason: why };
      }),
    );
  }

  #run(entry: Entry): void {
    entry.running = true;
    void entry
      .attempt()
      .then(
        () => this.#drop(entry),
        (error: unknown) => {
          entry.running = false;
          if (error instanceof Held && this.#entries.includes(entry)) entry.held = error;
          else this.#drop(entry, error);
        },
      )
      .then(() => this.advance(false));
  }

  #drop(entry: Entry, error?: unknown): void {
    this.#entries = this.#entries.filter((each) => each !== entry);
    if (error !== undefined) entry.reject(error);
  }

  /** Ends the wait of one change, or with null of all. Returns whether any was waiting. */
  cancel(id: string | null, error: Error): boolean {
    const waiting = this.#entries.filter((entry) => !entry.running && (id === null || entry.id === id));
    for (const entry of waiting) this.#drop(entry, error);
    this.advance(false);
    return waiting.length > 0;
  }
}
