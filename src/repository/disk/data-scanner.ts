import { LIMITS } from '../../base/limits.js';
import type { Problem } from '../../base/problems.js';
import { sizeOfChange } from '../change-size.js';
import { ancestorsOf } from '../shared-paths.js';
import type { Edit } from '../workspace.js';
import { hasWriter } from './busy-paths.js';
import { FindingsReader } from './findings-reader.js';
import type { Hint } from './hints.js';
import { isLeftOver, leftOverAmong, problemOf } from './scan-problems.js';
import type { Read, Round, ScannerParts } from './scanner.js';
import { displacedAmong, splitFindings } from './shared-findings.js';
import { survey, type Finding } from './survey.js';

const RETRY_MS = 250;

/** Finds the changes to shared paths. Each file ships as soon as it is closed and quiet, whatever the others do. */
export class DataScanner {
  /** By deployment, the files that have been found unready, and since when. */
  readonly #unready = new Map<string, Map<string, number>>();
  /** By deployment, how many removals the last look found, and since when they have waited. */
  readonly #removals = new Map<string, { count: number; sinceMs: number }>();

  constructor(private readonly parts: ScannerParts) {}

  /** `rm -rf` of the whole deployment may have begun with its uploads. They then go with it, and come back with a rollback. */
  #mayRemove({ deployment }: Hint, count: number): boolean {
    const now = performance.now();
    const last = this.#removals.get(deployment);
    const sinceMs = last?.sinceMs ?? now;
    const releasing = (this.parts.hints.get(deployment)?.changingSinceMs ?? null) !== null;
    const may = count === 0 || (count === last?.count && !releasing) || now - sinceMs > LIMITS.busyMs;
    if (may) this.#removals.delete(deployment);
    else this.#removals.set(deployment, { count, sinceMs });
    return may;
  }

  async read(hint: Hint, round: Round): Promise<Read | null> {
    const { hints, dataHints, check, settleMs, signal } = this.parts;
    const { deployment } = hint;
    const { surveyor, writes } = round;
    const { tree } = surveyor;
    const leaveToRelease = (paths: readonly string[] = [deployment]) => {
      for (const path of paths) hints.differs(path);
      dataHints.postpone(hint, Math.max(RETRY_MS, settleMs));
      return null;
    };
    // Only a scan of the whole deployment can tell damage from an edit.
    if (check.doubts(deployment)) return leaveToRelease();
    // Data comes with its deployment's first offer.
    if (round.overflow?.holds(deployment)) return leaveToRelease();
    dataHints.beginLook(hint);
    const found = await survey(hint.paths, surveyor);
    const { code, data } = splitFindings(found.findings, this.parts);
    for (const { path } of code) if (!hints.covers(path)) hints.differs(path);
    check.shortWrites.note(deployment, data);
    if ((await check.suspects(hint, data, surveyor)).size > 0) return leaveToRelease();

    const removals = data.filter(({ observed }) => !observed);
    const displaced = displacedAmong(removals, tree, this.parts).length > 0;
    if (displaced) hints.differs(deployment);
    const removes = !displaced && this.#mayRemove(hint, removals.length);
    const isQuiet = ({ observed }: Finding) =>
      Math.abs(Date.now() - (observed?.ctimeMs ?? 0)) >= settleMs - 1;
    const holdsRemovals = new Set(removes ? [] : removals.flatMap(({ path }) => ancestorsOf(path)));
    const isReady = (finding: Finding) => {
      const { path, observed } = finding;
      if (!observed) return removes;
      if (observed.type === 'directory') return true;
      return (
        !holdsRemovals.has(path) && isQuiet(finding) && !(observed.type === 'file' && hasWriter(tree, path))
      );
    };
    let room = LIMITS.itemsPerChange;
    const fits = (finding: Finding) =>
      (room -= sizeOfChange([finding], ({ placed }) => placed !== undefined)) >= 0;
    const ready = new Set(data.filter((finding) => isReady(finding) && fits(finding)));
    const directories = await writes.add([...ready], []);
    const problems = [...found.problems, ...leftOverAmong(found.temporaries)];
    const edits: Edit[] = [];
    const reader = new FindingsReader({ ...this.parts, ...round, suspected: false }, hint);
    for (const finding of ready) {
      try {
        edits.push(...(await reader.read([finding])));
      } catch (error) {
        signal.throwIfAborted();
        ready.delete(finding);
        const problem = problemOf(finding.path, error);
        if (problem && problem.code !== 'open-for-writing') problems.push(problem);
      }
    }
    const waiting = data.filter((finding) => !ready.has(finding));
    problems.push(...this.#busyAmong(deployment, waiting, round));
    const young = found.temporaries.filter((each) => !isLeftOver(each));
    const watched = [...waiting, ...young].map(({ path }) => path);
    return { edits, directories, problems, watched, differs: waiting.length + young.length > 0, data: true };
  }

  #busyAmong(deployment: string, waiting: readonly Finding[], { surveyor }: Round): Problem[] {
    const now = performance.now();
    const before = this.#unready.get(deployment);
    const unready = new Map(
      waiting.flatMap(({ path, observed }) => (observed ? [[path, before?.get(path) ?? now] as const] : [])),
    );
    if (unready.size > 0) this.#unready.set(deployment, unready);
    else this.#unready.delete(deployment);
    return [...unready]
      .filter(([, sinceMs]) => now - sinceMs > LIMITS.busyMs)
      .map(([path]) => {
        const open = hasWriter(surveyor.tree, path) === true;
        return {
          code: open ? 'open-for-writing' : 'unsettled',
          path,
          message: `${open ? 'a process keeps it open for writing' : 'it keeps changing'}, so it does not ship until that ends; other files do. If it is a log or a database, add it to "ignore"`,
        };
      });
  }
}
