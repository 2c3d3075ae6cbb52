import { LIMITS } from '../../base/limits.js';
import type { Replica } from '../index/replica.js';
import { deploymentOf } from '../path.js';
import type { Activity, Spell } from './activity.js';
import type { BusyPaths } from './busy-paths.js';
import type { Hint } from './hints.js';
import { pathBelow } from './links.js';
import { filesBeingCopied } from './processes.js';

/** rsync makes directories and removes files while it receives another. */
const AHEAD_MS = 2_000;

/** A copy on a slow link opens a file long before it writes to it, and so looks finished. Its process shows that it is not. */
export class Copies {
  /** The files that a copying program has open for writing, and since when that is known. */
  #open = new Map<string, number>();

  constructor(
    private readonly parts: { directory: string; replica: Replica },
    private readonly activity: Activity,
    private readonly busy: BusyPaths,
  ) {}

  /** An earlier version's writes say nothing of this copy. */
  #spellOf(path: string): Spell | undefined {
    const spell = this.activity.of(path);
    return spell?.shipped ? undefined : spell;
  }

  refresh(): void {
    const { directory, replica } = this.parts;
    const paths = filesBeingCopied()
      .flatMap((file) => pathBelow(directory, file) ?? [])
      .filter((path) => !replica.ignores(path, false) && !replica.shares(path, false));
    const sinceOf = (path: string) =>
      this.busy.sinceOf(path) ?? this.#open.get(path) ?? this.#spellOf(path)?.sinceMs ?? performance.now();
    this.#open = new Map(paths.map((path) => [path, sinceOf(path)]));
  }

  /** A file that the same copy has gone on to. One that has stalled holds back only its own deployment. */
  continuing({ deployment, changingSinceMs }: Hint): string | undefined {
    const now = performance.now();
    for (const [path, sinceMs] of this.#open) {
      const silentMs = now - Math.max(sinceMs, this.#spellOf(path)?.lastMs ?? sinceMs);
      // Once it has been written to, its own deployment knows of it.
      const isOwn = deploymentOf(path) === deployment;
      const isKnown = this.#spellOf(path) !== undefined || this.busy.sinceOf(path) !== undefined;
      const holds = isOwn ? !isKnown && silentMs < LIMITS.burstMs : silentMs < LIMITS.busyMs;
      if (
        holds &&
        sinceMs >= (changingSinceMs ?? now) - AHEAD_MS &&
        now - (changingSinceMs ?? now) < LIMITS.burstMs
      )
        return path;
    }
    return undefined;
  }
}
