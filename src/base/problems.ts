import { Listeners } from './listeners.js';
import { abridge, abridgePath } from './abridge.js';
import { LIMITS } from './limits.js';
import type { Log } from './log.js';

/** What each problem means for the node's state. docs/operations.md gives the cures. */
const EFFECTS = {
  unreadable: 'degraded',
  'unsupported-type': 'none',
  'bad-path': 'degraded',
  'too-large': 'degraded',
  'too-many-items': 'degraded',
  'incomplete-archive': 'degraded',
  corrupt: 'degraded',
  damaged: 'degraded',
  'missing-volume': 'degraded',
  'io-error': 'degraded',
  'disk-failed': 'degraded',
  'open-for-writing': 'none',
  unsettled: 'none',
  'temporary-file': 'none',
  'working-directory': 'none',
  'writers-unseen': 'none',
  'watch-limit': 'none',
  'disk-full': 'degraded',
  'cannot-apply': 'degraded',
  'cannot-clean': 'none',
  'not-atomic': 'none',
  'attributes-lost': 'none',
  'name-collision': 'degraded',
  'content-unavailable': 'degraded',
  'removals-held': 'degraded',
  'no-majority': 'degraded',
  'mutable-master': 'degraded',
  'foreign-history': 'degraded',
  'sync-failed': 'degraded',
  vetoed: 'degraded',
  unhealthy: 'none',
  'rollback-paused': 'degraded',
  'change-waiting': 'none',
  'etcd-unreachable': 'degraded',
  'master-unreachable': 'degraded',
  'commits-held': 'degraded',
  'store-unavailable': 'none',
  'left-over': 'none',
  descriptor: 'none',
  'server-refused': 'none',
  'name-clash': 'degraded',
  'hook-failed': 'none',
  'git-failed': 'none',
  'policy-error': 'none',
  'ignore-mismatch': 'none',
  'policy-mismatch': 'none',
  'clock-offset': 'none',
  'other-master': 'none',
  'peer-refused': 'none',
  'state-reset': 'none',
  'history-replaced': 'none',
  'secret-file': 'none',
  certificate: 'none',
  conflict: 'none',
  'conflict-loss': 'none',
  'site-unreachable': 'none',
  'site-mismatch': 'none',
  'site-held': 'none',
} as const;

export type ProblemCode = keyof typeof EFFECTS;

export const PROBLEM_CODES = Object.keys(EFFECTS) as ProblemCode[];

export interface Problem {
  readonly code: ProblemCode;
  readonly path: string | null;
  readonly message: string;
}

/** Every announcement repeats every problem, so only the log has a long one in full. */
function abridged({ code, path, message }: Problem): Problem {
  return { code, path: path && abridgePath(path), message: abridge(message) };
}

/** This node's open problems. Each source replaces its own, so one that is mended goes by itself. */
export class Problems {
  readonly changed = new Listeners();
  readonly #bySource = new Map<string, readonly Problem[]>();

  constructor(private readonly log: Log) {}

  set(source: string, problems: readonly Problem[]): void {
    if (problems.length === 0 && !this.#bySource.has(source)) return;
    const before = this.#bySource.get(source) ?? [];
    const after = problems.slice(0, LIMITS.problemsPerNode).map(abridged);
    if (JSON.stringify(before) === JSON.stringify(after)) return;
    for (const problem of problems.slice(0, after.length)) {
      const { code, path, message } = problem;
      const listed = abridged(problem);
      const known = before.some((old) => old.code === code && old.path === listed.path);
      if (!known) this.log.warn(path === null ? { code } : { code, path }, message);
    }
    if (after.length > 0) this.#bySource.set(source, after);
    else this.#bySource.delete(source);
    this.changed.tell();
  }

  report(source: string, code: ProblemCode, message: string, path: string | null = null): void {
    this.set(source, [{ code, path, message }]);
  }

  clear(source: string): void {
    this.set(source, []);
  }

  /** Those that degrade the node come first, so that the limit never hides them. */
  list(): Problem[] {
    const all = [...this.#bySource.values()].flat();
    return [...all.filter(degrades), ...all.filter((problem) => !degrades(problem))].slice(
      0,
      LIMITS.problemsPerNode,
    );
  }
}

export function degrades(problem: Problem): boolean {
  return EFFECTS[problem.code] === 'degraded';
}
