import { deploymentOf } from '../path.js';
import { SPELL_GAP_MS } from './activity.js';

/** Where a deployment may have changed, and when to look. Times are monotonic unless said otherwise. */
export interface Hint {
  readonly deployment: string;
  paths: Set<string>;
  dueMs: number;
  /** However many events come, the next look is due no later. */
  latestDueMs: number;
  /** Counts watch events, so that a scan can tell whether it ran undisturbed. Those of busy paths do not count. */
  events: number;
  lastEventMs: number;
  /** Infinity and zero if the watcher has seen nothing. */
  firstEventWallMs: number;
  lastEventWallMs: number;
  /** Since when a change is known to be under way. Null for a routine look. */
  changingSinceMs: number | null;
  /** The run of writes that may belong to one copy. `lastUploadMs` is of those to a temporary or busy path. */
  movingSinceMs: number;
  lastMoveMs: number;
  lastUploadMs: number;
  /** What its last look has found: when it last changed, and for how long it must be quiet. */
  found?: { readonly lastChangeMs: number; readonly quietMs: number };
  lookedAtMs: number;
  /** Until when it last had to wait for another deployment. */
  heldUntilMs: number;
  /** It has changes that are set aside. */
  differs: boolean;
  /** Paths that were named, without an event, since its last look began. */
  late: Set<string>;
}

const MOST_PATHS = 5_000;
/** A deployment that never goes quiet is still looked at, to find what in it is busy. */
const LONGEST_UNSEEN_MS = 1_000;

const including = (paths: Set<string>, path: string, deployment: string) => {
  if (path === deployment || paths.size >= MOST_PATHS) return new Set([deployment]);
  return paths.has(deployment) ? paths : paths.add(path);
};

/** The deployments that wait for a scan. */
export class Hints {
  readonly #byDeployment = new Map<string, Hint>();
  readonly #longestUnseenMs: number;
  #timer?: NodeJS.Timeout;
  #timerDueMs = Infinity;

  constructor(
    private readonly settleMs: number,
    private readonly onDue: () => void,
  ) {
    this.#longestUnseenMs = Math.max(LONGEST_UNSEEN_MS, settleMs);
  }

  get(deployment: string): Hint | undefined {
    return this.#byDeployment.get(deployment);
  }

  all(): Hint[] {
    return [...this.#byDeployment.values()];
  }

  /** Whether the next look at its deployment will take the path in. */
  covers(path: string): boolean {
    const paths = this.get(deploymentOf(path))?.paths;
    return paths !== undefined && (paths.has(path) || paths.has(deploymentOf(path)));
  }

  due(): Hint[] {
    const now = performance.now();
    return this.all().filter(({ dueMs }) => dueMs <= now);
  }

  get changing(): boolean {
    for (const hint of this.#byDeployment.values())
      if (hint.changingSinceMs !== null || hint.differs) return true;
    return false;
  }

  #add(path: string): Hint {
    const deployment = deploymentOf(path);
    let hint = this.#byDeployment.get(deployment);
    if (!hint) {
      hint = {
        deployment,
        paths: new Set(),
        dueMs: Infinity,
        latestDueMs: Infinity,
        events: 0,
        lastEventMs: -Infinity,
        firstEventWallMs: Infinity,
        lastEventWallMs: 0,
        changingSinceMs: null,
        movingSinceMs: -Infinity,
        lastMoveMs: -Infinity,
        lastUploadMs: -Infinity,
        lookedAtMs: -Infinity,
        heldUntilMs: -Infinity,
        differs: false,
        late: new Set(),
      };
      this.#byDeployment.set(deployment, hint);
    }
    hint.paths = including(hint.paths, path, deployment);
    return hint;
  }

  #move(hint: Hint, now: number): void {
    if (now - hint.lastMoveMs > SPELL_GAP_MS) hint.movingSinceMs = now;
    hint.lastMoveMs = now;
  }

  /** A watch event: look once the deployment has been quiet. */
  event(path: string): void {
    const hint = this.#add(path);
    const now = performance.now();
    this.#move(hint, now);
    hint.events += 1;
    hint.lastEventMs = now;
    hint.lastEventWallMs = Date.now();
    hint.firstEventWallMs = Math.min(hint.firstEventWallMs, hint.lastEventWallMs);
    hint.changingSinceMs ??= now;
    if (hint.latestDueMs === Infinity) hint.latestDueMs = now + this.#longestUnseenMs;
    this.postpone(hint, Math.min(this.settleMs, hint.latestDueMs - now));
  }

  /** A write to a path that is set aside. It disturbs no scan. */
  aside(path: string, mayBeCopy: boolean): void {
    const hint = this.#add(path);
    const now = performance.now();
    hint.late = including(hint.late, path, hint.deployment);
    if (mayBeCopy) {
      this.#move(hint, now);
      hint.lastUploadMs = now;
    }
    if (hint.dueMs > now + this.#longestUnseenMs) this.postpone(hint, this.#longestUnseenMs);
  }

  /** A watch event for a file that ships by itself: look soon, however many others follow. */
  touch(path: string): void {
    const hint = this.#add(path);
    hint.late = including(hint.late, path, hint.deployment);
    hint.events += 1;
    hint.lastEventWallMs = Date.now();
    hint.firstEventWallMs = Math.min(hint.firstEventWallMs, hint.lastEventWallMs);
    hint.differs = true;
    if (hint.dueMs > performance.now() + this.settleMs) this.postpone(hint, this.settleMs);
  }

  /** Its filesystem has changed under it: look at all of it now, and void a scan that is under way. */
  disturb(deployment: string): void {
    const hint = this.#add(deployment);
    hint.events += 1;
    hint.changingSinceMs ??= performance.now();
    this.postpone(hint, 0);
  }

  /** A difference that a survey has come across: look now, or with the change that is under way. */
  differs(path: string): void {
    this.routine(path);
    this.#add(path).changingSinceMs ??= performance.now();
  }

  /** No sign of a change: look after `delayMs`, or with the change that is under way. */
  routine(path: string, delayMs = 0): void {
    const hint = this.#add(path);
    hint.late = including(hint.late, path, hint.deployment);
    if (hint.changingSinceMs === null) this.postpone(hint, Math.min(delayMs, hint.dueMs - performance.now()));
  }

  /** Call just before its survey. */
  beginLook(hint: Hint): void {
    hint.late = new Set();
    hint.lookedAtMs = performance.now();
  }

  /** A long survey is not repeated as often as a short one. */
  endLook(hint: Hint, tookMs: number): void {
    hint.latestDueMs = performance.now() + Math.max(this.#longestUnseenMs, 5 * tookMs);
  }

  postpone(hint: Hint, delayMs: number): void {
    hint.dueMs = performance.now() + delayMs;
    if (hint.dueMs < this.#timerDueMs) this.#arm(hint.dueMs);
  }

  /** Its change has been dealt with, but for the paths that are `watched`. `differs`: some of them are changes too. */
  finish(hint: Hint, watched: readonly string[] = [], differs = false): void {
    this.#byDeployment.delete(hint.deployment);
    for (const path of hint.late)
      this.routine(path, watched.length > 0 ? this.#longestUnseenMs : this.settleMs);
    for (const path of watched) this.routine(path, this.#longestUnseenMs);
    const next = this.get(hint.deployment);
    if (!next || watched.length === 0) return;
    const { movingSinceMs, lastMoveMs, lastUploadMs } = hint;
    Object.assign(next, { differs, movingSinceMs, lastMoveMs, lastUploadMs });
  }

  #arm(dueMs: number): void {
    clearTimeout(this.#timer);
    this.#timerDueMs = dueMs;
    this.#timer = setTimeout(
      () => {
        const now = performance.now();
        const dues = this.all().map((hint) => hint.dueMs);
        const next = dues.reduce((soonest, due) => (due > now ? Math.min(soonest, due) : soonest), Infinity);
        this.#timerDueMs = Infinity;
        if (next < Infinity) this.#arm(next);
        if (dues.some((due) => due <= now)) this.onDue();
      },
      Math.max(0, Math.ceil(dueMs - performance.now())),
    ).unref();
  }
}
