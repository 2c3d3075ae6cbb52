import { LIMITS } from '../../base/limits.js';
import { isFile } from '../item.js';
import { parentOf } from '../path.js';
import { APART_MS } from './busy-paths.js';
import type { Hint } from './hints.js';
import { anyCopierRuns } from './processes.js';
import type { Finding } from './survey.js';
import { isArchivePath } from '../archive/archive-fault.js';

/** A deployment must be quiet for one settle time for each path that changed lately, up to this many. */
const MOST_SETTLE_TIMES = 10;
const PAUSE_MS = 1_000;
/** An editor leaves the mtime as the kernel set it. A copy may carry an earlier one over. */
const FRESH_MS = 2_000;

/** For how long a copy may pause, and still be one change. */
export const pauseFor = (settleMs: number): number =>
  Math.min(MOST_SETTLE_TIMES * settleMs, Math.max(PAUSE_MS, settleMs));

/** Says when the changes on this node have ended, so that those of one burst ship together. */
export class Bursts {
  readonly #pauseMs: number;
  /** The latest change that a look has found, and the latest to another path. */
  #latest: { path: string; atMs: number }[] = [];

  constructor(private readonly settleMs: number) {
    this.#pauseMs = pauseFor(settleMs);
  }

  /** Takes in what a look has found, and returns when that last changed. */
  note(hint: Hint, findings: readonly Finding[]): number {
    const offsetMs = performance.now() - Date.now();
    let lastMs = hint.lastEventMs;
    for (const { path, observed, changedAt } of findings) {
      const changedMs = (observed?.ctimeMs ?? changedAt) + offsetMs;
      // A ctime in the future comes from another clock, and tells nothing.
      const known = changedMs < performance.now() + this.settleMs && changedAt > 0;
      if (known) lastMs = Math.max(lastMs, changedMs);
      const atMs = known ? changedMs : hint.lastEventMs;
      if (atMs > (this.#latest[1]?.atMs ?? -Infinity))
        this.#latest = [{ path, atMs }, ...this.#latest.filter((other) => other.path !== path)]
          .sort((a, b) => b.atMs - a.atMs)
          .slice(0, 2);
    }
    return lastMs;
  }

  /** One file that is whole by itself, with no sign that it begins a copy. Nothing else ships before a full pause. */
  #isSave(hint: Hint, findings: readonly Finding[], lastChangeMs: number): boolean {
    const [only, second] = findings;
    if (second || only?.observed?.type !== 'file') return false;
    const { path, placed, observed } = only;
    if (this.#latest.some((other) => other.path !== path && lastChangeMs - other.atMs < this.#pauseMs))
      return false;
    if (!path.includes('/') && isArchivePath(path)) return true;
    const fresh = observed.ctimeMs - observed.mtimeMs < FRESH_MS || observed.mtimeMs === placed?.signature[2];
    return isFile(placed?.item) && fresh && hint.lastUploadMs < hint.movingSinceMs && !anyCopierRuns();
  }

  /** For how long the deployment must have been quiet. A tree that is renamed in or out counts as one path. */
  quietFor(hint: Hint, findings: readonly Finding[], lastChangeMs: number): number {
    const { settleMs } = this;
    const now = Date.now();
    const sinceEventMs = performance.now() - hint.lastEventMs;
    const removed = new Set(findings.flatMap(({ path, observed }) => (observed ? [] : path)));
    const isRecent = ({ path, observed }: Finding) => {
      if (!observed) return !removed.has(parentOf(path));
      const ageMs = now - observed.ctimeMs;
      return ageMs < sinceEventMs + MOST_SETTLE_TIMES * settleMs && Math.abs(ageMs) < LIMITS.busyMs;
    };
    const paths = Math.min(MOST_SETTLE_TIMES, Math.max(1, findings.filter(isRecent).length));
    const isOver = performance.now() - lastChangeMs >= this.#pauseMs;
    const leastMs = !isOver && this.#isSave(hint, findings, lastChangeMs) ? settleMs : this.#pauseMs;
    return Math.max(paths * settleMs, leastMs);
  }

  /** When a deployment will have been quiet for long enough, if nothing more happens in it. */
  readyAtMs({ found, lastEventMs }: Hint): number {
    return Math.max(lastEventMs, found?.lastChangeMs ?? -Infinity) + (found?.quietMs ?? this.settleMs);
  }

  /** The other deployment that `own` must wait for, as it is changing in the same burst. `quiet` were found so in the scan that began at `now`. */
  holderOf(
    own: Hint,
    others: readonly Hint[],
    quiet: ReadonlySet<Hint>,
    now: number,
  ): { deployment: string; untilMs: number } | undefined {
    const lastMs = Math.max(own.lastEventMs, own.found?.lastChangeMs ?? -Infinity);
    if (now - (own.changingSinceMs ?? now) > LIMITS.burstMs) return undefined;
    let holder;
    for (const other of others) {
      if (other === own) continue;
      const { deployment, movingSinceMs, lastEventMs, lastUploadMs } = other;
      const follows =
        movingSinceMs >= own.movingSinceMs &&
        movingSinceMs <= Math.max(lastMs + this.#pauseMs, own.heldUntilMs);
      // One that has long been changing, and goes on after this change, has nothing to do with it.
      const precedes = now - movingSinceMs < LIMITS.busyMs || lastEventMs <= lastMs + APART_MS;
      const firstLookMs =
        lastEventMs > other.lookedAtMs ? Math.min(other.dueMs, now + this.#pauseMs) : -Infinity;
      // An app may go on filling a directory for good.
      const isCopied = () =>
        now - lastUploadMs < this.#pauseMs && (now - movingSinceMs < 2 * LIMITS.busyMs || anyCopierRuns());
      const untilMs = Math.max(
        (follows || precedes) && !quiet.has(other) ? Math.max(this.readyAtMs(other), firstLookMs) : -Infinity,
        follows && isCopied() ? lastUploadMs + this.#pauseMs : -Infinity,
      );
      if (untilMs > (holder?.untilMs ?? now)) holder = { deployment, untilMs };
    }
    return holder;
  }
}
