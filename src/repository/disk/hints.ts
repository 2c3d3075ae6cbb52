import { deploymentOf } from '../path.js';

/** Where a deployment may have changed, and when to look. Times are monotonic unless said otherwise. */
export interface Hint {
  readonly deployment: string;
  paths: Set<string>;
  dueMs: number;
  /** Counts watch events, so that a scan can tell whether it ran undisturbed. */
  events: number;
  lastEventMs: number;
  /** Infinity and zero if the watcher has seen nothing. */
  firstEventWallMs: number;
  lastEventWallMs: number;
  /** Since when a change is known to be under way. Null for a routine look. */
  changingSinceMs: number | null;
}

const MOST_PATHS = 5_000;

/** The deployments that wait for a scan. */
export class Hints {
  readonly #byDeployment = new Map<string, Hint>();
  #timer?: NodeJS.Timeout;
  #timerDueMs = Infinity;

  constructor(
    private readonly settleMs: number,
    private readonly onDue: () => void,
  ) {}

  get(deployment: string): Hint | undefined {
    return this.#byDeployment.get(deployment);
  }

  all(): Hint[] {
    return [...this.#byDeployment.values()];
  }

  get changing(): boolean {
    for (const hint of this.#byDeployment.values()) if (hint.changingSinceMs !== null) return true;
    return false;
  }

  #add(path: string): Hint {
    const deployment = deploymentOf(path);
    let hint = this.#byDeployment.get(deployment);
    if (!hint) {
      hint = {
        deployment,
        paths: new Set(),
        dueMs: 0,
        events: 0,
        lastEventMs: -Infinity,
        firstEventWallMs: Infinity,
        lastEventWallMs: 0,
        changingSinceMs: null,
      };
      this.#byDeployment.set(deployment, hint);
    }
    if (path === deployment || hint.paths.size >= MOST_PATHS) hint.paths = new Set([deployment]);
    else if (!hint.paths.has(deployment)) hint.paths.add(path);
    return hint;
  }

  /** A watch event: look once the deployment has been quiet. */
  event(path: string): void {
    const hint = this.#add(path);
    hint.events += 1;
    hint.lastEventMs = performance.now();
    hint.lastEventWallMs = Date.now();
    hint.firstEventWallMs = Math.min(hint.firstEventWallMs, hint.lastEventWallMs);
    hint.changingSinceMs ??= hint.lastEventMs;
    this.postpone(hint, this.settleMs);
  }

  /** Its filesystem has changed under it: look at all of it now, and void a scan that is under way. */
  disturb(deployment: string): void {
    const hint = this.#add(deployment);
    hint.events += 1;
    hint.changingSinceMs ??= performance.now();
    this.postpone(hint, 0);
  }

  /** No sign of a change: look after `delayMs`, or with the change that is under way. */
  routine(path: string, delayMs = 0): void {
    const hint = this.#add(path);
    if (hint.changingSinceMs === null) this.postpone(hint, delayMs);
  }

  postpone(hint: Hint, delayMs: number): void {
    hint.dueMs = performance.now() + delayMs;
    if (hint.dueMs < this.#timerDueMs) this.#arm(hint.dueMs);
  }

  remove({ deployment }: Hint): void {
    this.#byDeployment.delete(deployment);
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
      Math.ceil(dueMs - performance.now()),
    ).unref();
  }
}
