import { LIMITS } from '../../base/limits.js';
import type { Problem } from '../../base/problems.js';
import { sizeOfChange } from '../change-size.js';
import { sameOnDisk } from '../item.js';
import type { Bursts } from './bursts.js';
import type { BusyPaths, Sorted } from './busy-paths.js';
import type { Doubt } from './damage-check.js';
import { rottenAmong } from './diagnose.js';
import { FindingsReader } from './findings-reader.js';
import { HardLinks } from './hard-links.js';
import type { HintRouter } from './hint-router.js';
import type { Hint } from './hints.js';
import { restamp } from './restamp.js';
import type { RetiredVersions } from './retired-versions.js';
import { isLeftOver, leftOverAmong, problemOf } from './scan-problems.js';
import type { Read, Round, ScannerParts } from './scanner.js';
import { displacedAmong, refill, splitFindings } from './shared-findings.js';
import { Spill } from './spill.js';
import { survey, type Finding, type Survey, type Surveyor } from './survey.js';

const WRITER_RETRY_MS = 250;
export const PROBLEM_RETRY_MS = 1_000;
/** Mounting the volume again is noticed at once. */
const VOLUME_RETRY_MS = 10_000;

/** What a survey has found in one deployment. */
export interface Look {
  readonly hint: Hint;
  /** The hint's count of events when the survey began. */
  readonly events: number;
  readonly surveyor: Surveyor;
  readonly found: Survey;
  /** Set if something has befallen the deployment. */
  readonly doubted: Doubt | null;
  /** Known at once only for a doubted deployment. */
  readonly suspects?: Map<string, string>;
  readonly sorted: Sorted;
  /** Shared paths that a new tree has left out. */
  readonly displaced: readonly Finding[];
  readonly lastChangeMs: number;
}

/** Finds the edits in one deployment, but for its shared and its busy paths, and puts their bytes in the store. */
export class ReleaseScanner {
  /** The file that held each deployment up last time: checking it first spares reading the rest again. */
  readonly #blockers = new WeakMap<Hint, Problem>();
  readonly #hardLinks: HardLinks;

  constructor(
    private readonly parts: ScannerParts,
    private readonly busy: BusyPaths,
    private readonly bursts: Bursts,
    private readonly router: HintRouter,
    private readonly retired: RetiredVersions,
  ) {
    this.#hardLinks = new HardLinks(parts.placement, parts.displacedLinks);
  }

  isBlocked(hint: Hint): boolean {
    return this.#blockers.has(hint);
  }

  /** Puts the deployment off. */
  wait(
    {
      hint,
      doubted,
      suspects,
      found,
      sorted,
    }: Pick<Look, 'hint' | 'doubted' | 'suspects' | 'found'> & Partial<Look>,
    delayMs: number,
    ...listed: Problem[]
  ): null {
    const { hints, problems } = this.parts;
    hint.changingSinceMs ??= performance.now();
    // A deployment that cannot ship for other reasons must not keep incoming changes out for good.
    if (doubted && suspects?.size === 0 && !found.incomplete) doubted.clear();
    const [[path, reason] = []] = suspects ?? [];
    if (reason && (listed.length > 0 || performance.now() - hint.changingSinceMs > LIMITS.busyMs))
      listed.push({
        code: 'damaged',
        path: hint.deployment,
        message: `${path ?? ''} ${reason}; it is repaired once it can be read and is quiet`,
      });
    if (listed.length > 0) problems.set(`scan ${hint.deployment}`, listed);
    if (sorted) problems.set(`busy ${hint.deployment}`, sorted.problems);
    hints.postpone(hint, Math.max(delayMs, hint.dueMs - performance.now()));
    return null;
  }

  /** Surveys the deployment, and reads no file. Null if it cannot ship for now. */
  async look(hint: Hint, round: Round): Promise<Look | null> {
    const { hints, dataHints, check, watching, replica } = this.parts;
    const { deployment, events } = hint;
    const { tree, pace } = round.surveyor;
    const doubted = check.doubtOf(deployment, tree);
    // Late or lost events may name only a part of the change.
    if (watching.unreliable || doubted) hint.paths = new Set([deployment]);
    const surveyor = { ...round.surveyor, rereads: doubted?.rereads };
    const startMs = performance.now();
    hints.beginLook(hint);
    const { overflow } = round;
    const spill = overflow?.takes(deployment) ? new Spill(this.parts, round, hint, overflow) : undefined;
    const found = await survey(hint.paths, { ...surveyor, spill: spill?.ifFull });
    await spill?.atTheEnd(found.findings);
    hints.endLook(hint, performance.now() - startMs);
    hint.found = undefined;
    if (this.retired.explains(deployment, found.findings)) {
      if (tree.stat(deployment)) return this.wait({ hint, doubted, found }, WRITER_RETRY_MS);
      this.retired.add(deployment);
      found.findings.length = 0;
    }
    const missing = check.missingVolumes(deployment, found.findings, tree);
    check.shortWrites.note(deployment, found.findings);
    const suspects =
      doubted && missing.length === 0 ? await check.suspects(hint, found.findings, surveyor) : undefined;
    const seen = { hint, events, surveyor, found, doubted, suspects };
    if (missing.length > 0) return this.wait(seen, VOLUME_RETRY_MS, ...missing);
    const withheld = found.findings.length > 0 ? this.parts.layout.withholds?.(deployment) : null;
    if (withheld) return this.wait(seen, PROBLEM_RETRY_MS, withheld);
    if (found.incomplete) return this.wait(seen, PROBLEM_RETRY_MS, ...found.problems);

    for (const path of await this.#hardLinks.otherNames(found.findings, pace))
      if (!hints.covers(path) && !dataHints.covers(path)) this.router.written(path);
    const { code, data } = splitFindings(found.findings, this.parts);
    const dataSuspects =
      data.length > 0 ? (suspects ?? (await check.suspects(hint, data, surveyor))) : undefined;
    // Damage is repaired a deployment at a time, with its data. So is a cluster founded.
    const takesAll = (dataSuspects?.size ?? 0) > 0 || !replica.head || overflow?.holds(deployment) === true;
    const displaced = takesAll || this.parts.lookOnly ? [] : displacedAmong(found.findings, tree, this.parts);
    if (!takesAll) for (const { path } of data) dataHints.differs(path);
    const sorted = await this.busy.sort(hint, takesAll ? found.findings : code, found.temporaries, surveyor);
    const lastChangeMs = this.bursts.note(hint, [...sorted.going, ...displaced]);
    return { ...seen, sorted, displaced, lastChangeMs };
  }

  /** False if the deployment has yet to be quiet for long enough. Call it once all deployments have had their look. */
  isQuiet(look: Look, { isUnrecorded, overflow }: Round): boolean {
    const { hint, sorted, displaced, lastChangeMs } = look;
    const changes = [...sorted.going, ...displaced];
    const { deployment } = hint;
    // What a newcomer offered later would pass for an edit.
    if (isUnrecorded?.(deployment) && sorted.aside.some(({ path }) => path === deployment))
      return this.wait(look, PROBLEM_RETRY_MS) ?? false;
    // What has been placed ahead cannot be told from what waits.
    if (sorted.parks && overflow?.holds(deployment)) return this.wait(look, PROBLEM_RETRY_MS) ?? false;
    if (changes.length === 0) return true;
    hint.found = { lastChangeMs, quietMs: this.bursts.quietFor(hint, changes, lastChangeMs) };
    const remainingMs = this.bursts.readyAtMs(hint) - performance.now();
    if (remainingMs <= 0 && !sorted.undecided) return true;
    return this.wait(look, remainingMs > 0 ? remainingMs : this.parts.settleMs) ?? false;
  }

  /** Null if the deployment cannot ship yet. */
  async read(look: Look, round: Round): Promise<Read | null> {
    const { settleMs, watching, check, replica, signal, lookOnly } = this.parts;
    const { hint, surveyor, found, sorted, displaced } = look;
    const { deployment } = hint;
    const { going: findings } = sorted;
    const { tree } = surveyor;
    const young = found.temporaries.filter((each) => !isLeftOver(each));
    const leftOver = leftOverAmong(found.temporaries.filter(({ path }) => !this.busy.isAside(path)));
    const rest = {
      problems: [...found.problems, ...leftOver],
      busy: sorted.problems,
      watched: [...sorted.watched, ...young.map(({ path }) => path)],
      differs: sorted.aside.length > 0,
    };
    if (displaced.length > 0) {
      refill(displaced, tree, this.parts);
      return this.wait(look, 0);
    }
    if (findings.length === 0)
      return { ...rest, edits: [], directories: await round.writes.add([], found.moved) };
    if (sizeOfChange(findings, ({ placed }) => placed !== undefined) > LIMITS.itemsPerChange) {
      const message = `${findings.length} items changed at once, and the limit is ${LIMITS.itemsPerChange}, or fewer with long paths; add them in parts`;
      return this.wait(look, 60_000, { code: 'too-many-items', path: deployment, message });
    }
    const suspects = look.suspects ?? (await check.suspects(hint, findings, surveyor));
    const wait = (delayMs: number, ...listed: Problem[]) =>
      this.wait({ ...look, suspects }, delayMs, ...listed);
    // Damage is repaired a deployment at a time, so all that differs in it has to be known.
    const knowsTooLittle = () => suspects.size > 0 && !hint.paths.has(deployment);
    const widen = () => {
      hint.paths = new Set([deployment]);
      return wait(0);
    };
    if (knowsTooLittle()) return widen();

    const reading = new FindingsReader(
      { ...this.parts, ...round, surveyor, suspected: suspects.size > 0 },
      hint,
    );
    let result: Read;
    try {
      reading.tryBlocker(findings, this.#blockers.get(hint));
      this.#blockers.delete(hint);
      const directories = await round.writes.add(findings, found.moved);
      const edits = await reading.read(findings);
      for (const [path, reason] of rottenAmong(findings, edits)) suspects.set(path, reason);
      if (knowsTooLittle()) return widen();
      // What the cluster has anyway does no harm, however it came here.
      const damaged = edits.find(
        ({ path, after }) => suspects.has(path) && !sameOnDisk(replica.get(path), after?.item),
      );
      if (!damaged && suspects.size > 0) reading.checkAll(edits);
      if (!damaged && !round.takeAnything && !lookOnly && restamp(edits, tree)) return wait(settleMs);
      const damage = damaged && `${damaged.path} ${suspects.get(damaged.path) ?? ''}`;
      result = { ...rest, edits, directories, damage };
    } catch (error) {
      signal.throwIfAborted();
      const problem = problemOf(reading.path, error);
      if (!problem) return wait(settleMs);
      const isOpen = problem.code === 'open-for-writing';
      if (isOpen && !this.busy.wasOpen(reading.path)) await this.busy.findWriters(hint, findings, surveyor);
      this.#blockers.set(hint, problem);
      return wait(isOpen ? WRITER_RETRY_MS : PROBLEM_RETRY_MS, problem);
    } finally {
      tree.release();
    }
    if (!watching.unreliable) return result;
    const summary = (all: readonly Finding[]) =>
      JSON.stringify(
        splitFindings(all, this.parts)
          .code.filter(({ path }) => !this.busy.isAside(path))
          .map((finding) => [finding.path, finding.observed?.ctimeMs]),
      );
    const again = await survey(hint.paths, surveyor);
    return summary(again.findings) === summary(found.findings) ? result : wait(settleMs);
  }
}
