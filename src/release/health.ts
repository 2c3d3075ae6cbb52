import { pause, type Clock } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Problems } from '../base/problems.js';
import type { CheckPlan, Health } from '../cluster/release-schemas.js';
import type { Placement } from '../repository/index/placement.js';
import { GENERAL_CHECK } from './checks.js';

export interface HealthParts {
  readonly plan: CheckPlan;
  /** Between releases; 0 for never. */
  readonly intervalMs: number;
  readonly placement: Placement;
  readonly clock: Clock;
  readonly time: { now(): number };
  readonly problems: Problems;
  /** Runs a check once. */
  readonly probe: (check: string) => Promise<void>;
  readonly changed: () => void;
}

interface Result {
  readonly error: string | null;
  /** In cluster time, since when it has been failing. */
  readonly since: number;
  readonly atMs: number;
}

/** One dropped connection must not take a node out of service. */
const CONFIRM_MS = 250;
const RECHECK_MS = 2_000;

/** What this node's checks have last said of its app server. */
export class HealthMonitor {
  readonly #results = new Map<string, Result>();
  /** The checks that have yet to be run on the present content. */
  readonly #owed = new Set<string>();
  readonly #probing = new Set<string>();
  /** Grows with every switch, so that a probe of the content before it is not believed. */
  #epoch = 0;

  constructor(private readonly parts: HealthParts) {}

  /** A deployment's own check counts only while the node holds that deployment. */
  get checks(): string[] {
    const { plan, placement } = this.parts;
    const own = plan.deployments.flatMap(({ name }) => (placement.has(name) ? name : []));
    return plan.general ? [GENERAL_CHECK, ...own] : own;
  }

  /** Those that speak of these deployments; with null, all. */
  checksOf(deployments: readonly string[] | null): string[] {
    const { checks } = this;
    const asked = new Set(
      deployments?.map((name) => (checks.includes(name) ? name : GENERAL_CHECK)) ?? checks,
    );
    return checks.filter((check) => asked.has(check));
  }

  errorOf(checks: readonly string[] = this.checks): string | null {
    return (
      checks.map((check) => this.#results.get(check)?.error).find((error) => typeof error === 'string') ??
      null
    );
  }

  get standing(): { health: Health; failing: string[] | null; down: boolean; seen: boolean } {
    const { checks } = this;
    const failing = checks.filter((check) => this.errorOf([check]) !== null);
    const unseen = checks.filter((check) => !this.#results.has(check));
    const stale = checks.some((check) => this.#owed.has(check));
    const good = checks.length > unseen.length && !stale ? 'healthy' : 'unchecked';
    return {
      health: failing.length > 0 ? 'unhealthy' : good,
      failing: stale ? null : failing,
      down: failing.length > 0 && failing.length === checks.length,
      seen: checks.length > unseen.length || !unseen.some((check) => this.#owed.has(check)),
    };
  }

  /** Whether one of them has been failing since before that time. */
  failedBefore(checks: readonly string[], time: number): boolean {
    return checks.some(
      (check) => this.errorOf([check]) !== null && (this.#results.get(check)?.since ?? time) < time,
    );
  }

  isOwed(check: string): boolean {
    return this.#owed.has(check);
  }

  /** The content has changed under these checks. */
  doubt(checks: readonly string[]): void {
    this.#epoch += 1;
    for (const check of checks) this.#owed.add(check);
  }

  note(checks: readonly string[], error: string | null): void {
    const { clock, time, changed } = this.parts;
    for (const check of checks) {
      const last = this.#results.get(check);
      const since = last && last.error !== null ? last.since : time.now();
      this.#results.set(check, { error, since, atMs: clock.monotonic() });
      this.#owed.delete(check);
    }
    changed();
  }

  /** Runs them now, and notes the results. */
  async probe(checks: readonly string[]): Promise<void> {
    const { probe, clock } = this.parts;
    const epoch = this.#epoch;
    const once = (check: string) => probe(check).then(() => null, messageOf);
    await Promise.all(
      checks.map(async (check) => {
        const startMs = clock.monotonic();
        let error = await once(check);
        if (error !== null && this.errorOf([check]) === null && clock.monotonic() - startMs < RECHECK_MS) {
          await pause(clock, CONFIRM_MS);
          error = await once(check);
        }
        if (epoch === this.#epoch)
          this.note([check], error === null ? null : `the health check fails: ${error}`);
      }),
    );
  }

  /** Starts the checks that are due, unless `resting`, and lists those that fail. Returns when the next is. */
  tend(resting: boolean): number {
    const { clock, intervalMs, problems } = this.parts;
    const { checks } = this;
    for (const check of this.#results.keys()) if (!checks.includes(check)) this.#results.delete(check);
    problems.set(
      'health',
      checks.flatMap((check) => {
        const message = this.errorOf([check]);
        return message === null ? [] : { code: 'unhealthy', path: check || null, message };
      }),
    );
    let nextMs = Infinity;
    for (const check of resting ? [] : checks.filter((each) => !this.#probing.has(each))) {
      const last = this.#results.get(check);
      const gapMs = Math.min(intervalMs || Infinity, last && last.error !== null ? RECHECK_MS : Infinity);
      const dueMs = this.#owed.has(check) || (!last && intervalMs > 0) ? 0 : (last?.atMs ?? 0) + gapMs;
      if (dueMs > clock.monotonic()) {
        nextMs = Math.min(nextMs, dueMs);
        continue;
      }
      this.#probing.add(check);
      void this.probe([check]).finally(() => {
        this.#probing.delete(check);
        this.parts.changed();
      });
    }
    return nextMs;
  }
}
