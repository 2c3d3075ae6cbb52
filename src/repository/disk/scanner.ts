import { sizeOfChange } from '../change-size.js';
import { causeOf, codeOf, isAbsence, diskFaultOf, messageOf } from '../../base/errors.js';
import type { Database } from '../index/database.js';
import { place, type Placed, type Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { sameOnDisk } from '../item.js';
import { LIMITS } from '../../base/limits.js';
import { Pace } from '../../base/pace.js';
import { parentOf } from '../path.js';
import type { Problem, Problems } from '../../base/problems.js';
import type { ScanManner, Scanned } from '../workspace.js';
import type { DamageCheck, Doubt } from './damage-check.js';
import { rottenAmong } from './diagnose.js';
import { placeDirectories, UserWrites, type SyncedDirectories } from './durable.js';
import { FindingsReader, type ScanStore } from './findings-reader.js';
import type { Hint, Hints } from './hints.js';
import type { KnownDamage } from './known-damage.js';
import type { Layout } from './layout.js';
import type { Relinks } from './relinks.js';
import { survey, type Finding, type Survey, type Surveyor } from './survey.js';
import { Tree } from './tree.js';
import type { Watching } from './watching.js';

export interface ScannerParts {
  readonly directory: string;
  readonly settleMs: number;
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly store: ScanStore;
  readonly hints: Hints;
  readonly layout: Layout;
  readonly watching: Pick<Watching, 'entering' | 'unreliable'>;
  readonly relinks: Relinks;
  readonly damage: KnownDamage;
  readonly check: DamageCheck;
  readonly problems: Problems;
  readonly signal: AbortSignal;
}

/** A deployment must be quiet for one settle time for each path that changed lately, up to this many. */
const MOST_SETTLE_TIMES = 10;
/** After this long a change that does not settle is listed, and no longer holds up incoming ones. */
const PATIENCE_MS = 10_000;
const WRITER_RETRY_MS = 250;
const PROBLEM_RETRY_MS = 1_000;
/** Mounting the volume again is noticed at once. */
const VOLUME_RETRY_MS = 10_000;

/** What one deployment is read with. */
interface Round {
  readonly surveyor: Surveyor;
  readonly takeAnything: boolean;
  /** New signatures of what has not changed. */
  readonly refreshed: Map<string, Placed | null>;
  readonly writes: UserWrites;
  /** Set if something has befallen the deployment. */
  readonly doubted: Doubt | null;
}

interface Read extends Pick<Scanned, 'edits' | 'damage'> {
  readonly directories: SyncedDirectories;
}

/** Null if the file merely changed or went while it was read. */
function problemOf(path: string, error: unknown): Problem | null {
  const code = codeOf(error);
  if (code === 'changed' || code === 'ELOOP' || code === 'EINVAL' || code === 'EISDIR' || isAbsence(error))
    return null;
  if (
    code === 'open-for-writing' ||
    code === 'incomplete-archive' ||
    code === 'too-large' ||
    code === 'corrupt'
  )
    return { code, path, message: messageOf(error) };
  const fault = diskFaultOf(error);
  const inReading = error instanceof Error && 'syscall' in error && error.syscall === 'read';
  if (fault && !inReading) return { code: fault, path, message: `cannot store it: ${causeOf(error)}` };
  return {
    code: 'unreadable',
    path,
    message: `cannot read it: ${causeOf(error)}; its deployment waits until the agent's user may read it`,
  };
}

/** Finds the edits in deployments that have settled, and puts their bytes in the store. */
export class Scanner {
  /** The file that held each deployment up last time: checking it first spares reading the rest again. */
  readonly #blockers = new WeakMap<Hint, Problem>();

  constructor(private readonly parts: ScannerParts) {}

  #surveyor(): Surveyor {
    const { directory, placement, check, signal, watching } = this.parts;
    const tree = new Tree(directory);
    return {
      tree,
      placement,
      ignores: check.ignores,
      owns: this.parts.layout.owns,
      pace: new Pace(signal, tree.release),
      entering(path, stats) {
        check.entering(tree, path, stats);
        watching.entering(path, stats, () => tree.directory(path));
      },
      listings: new Map(),
    };
  }

  async busy(deployment: string): Promise<boolean> {
    const hint = this.parts.hints.get(deployment);
    if (!hint || performance.now() - (hint.changingSinceMs ?? -Infinity) > PATIENCE_MS) return false;
    return (await survey(hint.paths, this.#surveyor())).findings.length > 0;
  }

  async scan({ takeAnything, together }: ScanManner): Promise<Scanned[]> {
    const { hints, store, database, placement, problems, check } = this.parts;
    const anyDue = hints.all().some(({ dueMs }) => dueMs <= performance.now());
    if (anyDue) check.lookAround();
    const surveyor = this.#surveyor();
    const refreshed = new Map<string, Placed | null>();
    const stored = store.beginWrite();
    const writes = new UserWrites(surveyor, check.volumes.directories);
    const read: (Read & { hint: Hint; events: number; lasting: Problem[] })[] = [];
    for (const hint of hints.all()) {
      if (anyDue && hint.dueMs <= performance.now()) {
        const { events } = hint;
        const doubted = check.doubtOf(hint.deployment, surveyor.tree);
        // Late or lost events may name only a part of the change.
        if (this.parts.watching.unreliable || doubted) hint.paths = new Set([hint.deployment]);
        const own = { ...surveyor, rereads: doubted?.rereads };
        const found = await survey(hint.paths, own);
        const result = await this.#read(hint, found, {
          surveyor: own,
          takeAnything,
          refreshed,
          writes,
          doubted,
        }).finally(surveyor.tree.release);
        if (result) read.push({ ...result, hint, events, lasting: found.problems });
      }
      if (
        performance.now() - (hint.changingSinceMs ?? Infinity) > PATIENCE_MS &&
        performance.now() - hint.lastEventMs < PROBLEM_RETRY_MS &&
        !this.#blockers.has(hint) &&
        !check.doubts(hint.deployment)
      ) {
        const message =
          'it keeps changing, and ships only once it is quiet; add what the app server writes there to "ignore"';
        problems.report(`scan ${hint.deployment}`, 'unsettled', message, hint.deployment);
      }
    }
    const edited = read.some(({ edits }) => edits.length > 0);
    const [stamped] = await Promise.all([
      writes.any && writes.finish(check.incidents),
      edited && stored.flush(),
    ]);
    if (refreshed.size > 0)
      database.transaction(() => refreshed.forEach((placed, path) => place(placement, path, placed)));
    // The events of the last slice have yet to be delivered.
    if (edited) await surveyor.pace.rest();
    if (read.length > 0) check.lookAround();
    const undisturbed = read.filter(({ hint, events }) => hint.events === events);
    if (together && this.#awaitOthers(new Set(undisturbed.map(({ hint }) => hint)))) return [];
    const record =
      ({ deployment }: Hint, directories: SyncedDirectories) =>
      () => {
        check.scanned(deployment);
        placeDirectories(placement, directories);
        if (stamped) stamped(directories.get(''));
      };
    return undisturbed.map(({ hint, events, edits, damage, directories, lasting }) => ({
      deployment: hint.deployment,
      edits,
      damage,
      record: directories.size > 0 || check.doubts(hint.deployment) ? record(hint, directories) : undefined,
      done: () => {
        problems.set(`scan ${hint.deployment}`, lasting);
        if (hint.events !== events) return;
        hints.remove(hint);
        for (const { path, code } of lasting)
          hints.routine(
            code === 'bad-path' ? hint.deployment : (path ?? ''),
            code === 'unreadable' ? PROBLEM_RETRY_MS : 60_000,
          );
      },
    }));
  }

  /** Puts the settled deployments off until the others are due, if any are still settling. */
  #awaitOthers(settled: ReadonlySet<Hint>): boolean {
    const { hints } = this.parts;
    const now = performance.now();
    const settling = hints
      .all()
      .filter((hint) => !settled.has(hint) && now - (hint.changingSinceMs ?? -Infinity) < PATIENCE_MS);
    const delayMs = settling.reduce((longest, hint) => Math.max(longest, hint.dueMs - now), 0);
    for (const hint of settling.length > 0 ? settled : []) hints.postpone(hint, delayMs);
    return settling.length > 0;
  }

  /** How much longer the deployment must be quiet. A tree that is renamed in or out counts as one path. */
  #remainingMs(hint: Hint, findings: readonly Finding[]): number {
    const { settleMs } = this.parts;
    const now = Date.now();
    const sinceEventMs = performance.now() - hint.lastEventMs;
    const removed = new Set(findings.flatMap(({ path, observed }) => (observed ? [] : path)));
    let quietMs = sinceEventMs;
    let recent = 0;
    for (const { path, observed, changedAt } of findings) {
      const ageMs = now - (observed?.ctimeMs ?? changedAt);
      // A ctime in the future comes from another clock, and tells nothing.
      if (ageMs > -settleMs) quietMs = Math.min(quietMs, ageMs);
      const changedLately =
        ageMs < sinceEventMs + MOST_SETTLE_TIMES * settleMs && Math.abs(ageMs) < PATIENCE_MS;
      if (observed ? changedLately : !removed.has(parentOf(path))) recent += 1;
    }
    return Math.min(MOST_SETTLE_TIMES, Math.max(1, recent)) * settleMs - quietMs;
  }

  /** Null if the deployment cannot ship yet. */
  async #read(hint: Hint, found: Survey, round: Round): Promise<Read | null> {
    const { hints, problems, settleMs, watching, check, replica, signal } = this.parts;
    const { surveyor, writes } = round;
    const { tree } = surveyor;
    const { findings } = found;
    const missing = check.missingVolumes(hint.deployment, findings, tree);
    check.shortWrites.note(hint.deployment, findings);
    let suspects =
      round.doubted && missing.length === 0 ? await check.suspects(hint, findings, surveyor) : undefined;
    const wait = (delayMs: number, ...listed: Problem[]) => {
      hint.changingSinceMs ??= performance.now();
      // A deployment that cannot ship for other reasons must not keep incoming changes out for good.
      if (round.doubted && suspects?.size === 0 && !found.incomplete) round.doubted.clear();
      const [[path, reason] = []] = suspects ?? [];
      if (reason && (listed.length > 0 || performance.now() - hint.changingSinceMs > PATIENCE_MS))
        listed.push({
          code: 'damaged',
          path: hint.deployment,
          message: `${path ?? ''} ${reason}; it is repaired once it can be read and is quiet`,
        });
      if (listed.length > 0) problems.set(`scan ${hint.deployment}`, listed);
      hints.postpone(hint, Math.max(delayMs, hint.dueMs - performance.now()));
      return null;
    };
    if (missing.length > 0) return wait(VOLUME_RETRY_MS, ...missing);
    if (found.incomplete) return wait(PROBLEM_RETRY_MS, ...found.problems);
    if (findings.length === 0) return { edits: [], directories: await writes.add([], found.moved) };
    const remainingMs = this.#remainingMs(hint, findings);
    if (remainingMs > 0) return wait(remainingMs);
    if (sizeOfChange(findings, ({ placed }) => placed !== undefined) > LIMITS.itemsPerChange) {
      const message = `${findings.length} items changed at once, and the limit is ${LIMITS.itemsPerChange}, or fewer with long paths; add them in parts`;
      return wait(60_000, { code: 'too-many-items', path: hint.deployment, message });
    }
    const suspected = (suspects ??= await check.suspects(hint, findings, surveyor));
    // Damage is repaired a deployment at a time, so all that differs in it has to be known.
    const knowsTooLittle = () => suspected.size > 0 && !hint.paths.has(hint.deployment);
    const widen = () => {
      hint.paths = new Set([hint.deployment]);
      return wait(0);
    };
    if (knowsTooLittle()) return widen();

    const reading = new FindingsReader({ ...this.parts, ...round, suspected: suspected.size > 0 }, hint);
    let result: Read;
    try {
      reading.tryBlocker(findings, this.#blockers.get(hint));
      this.#blockers.delete(hint);
      const directories = await writes.add(findings, found.moved);
      const edits = await reading.read(findings);
      for (const [path, reason] of rottenAmong(findings, edits)) suspected.set(path, reason);
      if (knowsTooLittle()) return widen();
      // What the cluster has anyway does no harm, however it came here.
      const damaged = edits.find(
        ({ path, after }) => suspected.has(path) && !sameOnDisk(replica.get(path), after?.item),
      );
      if (!damaged && suspected.size > 0) reading.checkAll(edits);
      result = {
        edits,
        directories,
        damage: damaged && `${damaged.path} ${suspected.get(damaged.path) ?? ''}`,
      };
    } catch (error) {
      signal.throwIfAborted();
      const problem = problemOf(reading.path, error);
      if (!problem) return wait(settleMs);
      this.#blockers.set(hint, problem);
      return wait(problem.code === 'open-for-writing' ? WRITER_RETRY_MS : PROBLEM_RETRY_MS, problem);
    } finally {
      tree.release();
    }
    if (!watching.unreliable) return result;
    const summary = (all: readonly Finding[]) =>
      JSON.stringify(all.map((finding) => [finding.path, finding.observed?.ctimeMs]));
    return summary((await survey(hint.paths, surveyor)).findings) === summary(findings)
      ? result
      : wait(settleMs);
  }
}
