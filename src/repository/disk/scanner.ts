import { closeSync } from 'node:fs';
import { causeOf, codeOf, DeploysyncError, isAbsence, isDiskFull, messageOf } from '../errors.js';
import { requireSpace } from '../file-io.js';
import type { Database } from '../index/database.js';
import { place, type Placed, type Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { isFile, isLive, sameOnDisk } from '../item.js';
import { LIMITS } from '../limits.js';
import { Pace } from '../pace.js';
import { parentOf } from '../path.js';
import type { Problem, Problems } from '../problems.js';
import type { ContentStore } from '../store/content-store.js';
import type { Edit, ScanManner, Scanned } from '../workspace.js';
import type { Hint, Hints } from './hints.js';
import { hashOfContent, isDamageTo, type Damage, type KnownDamage } from './known-damage.js';
import type { Layout } from './layout.js';
import { native } from './native.js';
import { readItem } from './read-item.js';
import type { Relinks } from './relinks.js';
import { survey, type Finding, type Survey, type Surveyor } from './survey.js';
import { signatureOf, Tree } from './tree.js';
import { isArchiveName, isTruncatedZip } from './truncated-zip.js';
import type { Watching } from './watching.js';

/** Where a scan puts the bytes that it reads. */
export type ScanStore = Pick<ContentStore, 'addFile' | 'flush' | 'listenerFor'> & {
  readonly packs: { readonly directory: string };
};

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
  readonly problems: Problems;
  readonly signal: AbortSignal;
}

/** A deployment must be quiet for one settle time for each path that changed lately, up to this many. */
const MOST_SETTLE_TIMES = 10;
/** After this long a change that does not settle is listed, and no longer holds up incoming ones. */
const PATIENCE_MS = 10_000;
const WRITER_RETRY_MS = 250;
const PROBLEM_RETRY_MS = 1_000;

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
  if (isDiskFull(error)) return { code: 'disk-full', path, message: `cannot store it: ${causeOf(error)}` };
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
    const { directory, placement, replica, signal, watching } = this.parts;
    const tree = new Tree(directory);
    return {
      tree,
      placement,
      ignores: replica.ignores,
      owns: this.parts.layout.owns,
      pace: new Pace(signal, tree.release),
      entering: (path, stats) => watching.entering(path, stats, () => tree.directory(path)),
      listings: new Map(),
    };
  }

  async busy(deployment: string): Promise<boolean> {
    const hint = this.parts.hints.get(deployment);
    if (!hint || performance.now() - (hint.changingSinceMs ?? -Infinity) > PATIENCE_MS) return false;
    return (await survey(hint.paths, this.#surveyor())).findings.length > 0;
  }

  async scan({ takeAnything, together }: ScanManner): Promise<Scanned[]> {
    const { hints, store, database, placement, problems } = this.parts;
    const surveyor = this.#surveyor();
    const refreshed = new Map<string, Placed | null>();
    const read: { hint: Hint; events: number; edits: Edit[]; lasting: Problem[] }[] = [];
    for (const hint of hints.all()) {
      if (hint.dueMs <= performance.now()) {
        const { events } = hint;
        // Late or lost events may name only a part of the change.
        if (this.parts.watching.unreliable) hint.paths = new Set([hint.deployment]);
        const found = await survey(hint.paths, surveyor);
        const edits = await this.#read(hint, found, surveyor, takeAnything, refreshed);
        if (edits) read.push({ hint, events, edits, lasting: found.problems });
      }
      if (
        performance.now() - (hint.changingSinceMs ?? Infinity) > PATIENCE_MS &&
        performance.now() - hint.lastEventMs < PROBLEM_RETRY_MS &&
        !this.#blockers.has(hint)
      ) {
        const message =
          'it keeps changing, and ships only once it is quiet; add what the app server writes there to "ignore"';
        problems.report(`scan ${hint.deployment}`, 'unsettled', message, hint.deployment);
      }
    }
    if (refreshed.size > 0)
      database.transaction(() => refreshed.forEach((placed, path) => place(placement, path, placed)));
    if (read.some(({ edits }) => edits.length > 0)) {
      await store.flush();
      // The events of the last slice have yet to be delivered.
      await surveyor.pace.rest();
    }
    const undisturbed = read.filter(({ hint, events }) => hint.events === events);
    if (together && this.#awaitOthers(new Set(undisturbed.map(({ hint }) => hint)))) return [];
    return undisturbed.map(({ hint, events, edits, lasting }) => ({
      deployment: hint.deployment,
      edits,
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
  async #read(
    hint: Hint,
    found: Survey,
    surveyor: Surveyor,
    takeAnything: boolean,
    refreshed: Map<string, Placed | null>,
  ): Promise<Edit[] | null> {
    const { hints, problems, store, settleMs, watching, relinks, damage, signal } = this.parts;
    const { tree, pace } = surveyor;
    const { findings } = found;
    const wait = (delayMs: number, ...listed: Problem[]) => {
      hint.changingSinceMs ??= performance.now();
      if (listed.length > 0) problems.set(`scan ${hint.deployment}`, listed);
      hints.postpone(hint, Math.max(delayMs, hint.dueMs - performance.now()));
      return null;
    };
    if (found.incomplete) return wait(PROBLEM_RETRY_MS, ...found.problems);
    if (findings.length === 0) return [];
    const remainingMs = this.#remainingMs(hint, findings);
    if (remainingMs > 0) return wait(remainingMs);
    if (findings.length > LIMITS.itemsPerChange) {
      const message = `${findings.length} items changed at once, and the limit is ${LIMITS.itemsPerChange}; add them in parts`;
      return wait(60_000, { code: 'too-many-items', path: hint.deployment, message });
    }

    const edits: Edit[] = [];
    const touched: Damage[] = [];
    let path = this.#blockers.get(hint)?.path ?? '';
    try {
      const blocker = findings.find((finding) => finding.path === path)?.observed;
      const changeBytes = findings.reduce(
        (sum, { observed }) => sum + (observed?.type === 'file' ? observed.size : 0),
        0,
      );
      // Storing it part way, again and again, would take the room that other deployments need.
      if (blocker && this.#blockers.get(hint)?.code === 'disk-full')
        requireSpace(store.packs.directory, changeBytes);
      if (blocker?.type === 'file') this.#checkPath(tree, path, blocker.size, takeAnything);
      this.#blockers.delete(hint);
      // An edit that is about to be reverted stays on this node.
      const listener = takeAnything ? undefined : store.listenerFor(changeBytes);
      for (const finding of findings) {
        const { placed, observed } = finding;
        path = finding.path;
        if (placed && observed && relinks.explains(placed, observed)) {
          refreshed.set(path, { item: placed.item, signature: signatureOf(observed) });
          continue;
        }
        const digest = (fd: number, size: number) => {
          // What the cluster already holds is not held up for being a broken archive.
          const looksAsPlaced =
            isFile(placed?.item) && placed.item.size === size && placed.signature[2] === observed?.mtimeMs;
          this.#check(fd, size, path, takeAnything || looksAsPlaced);
          return store.addFile(fd, size, pace, listener);
        };
        const after = observed && (await readItem(tree, finding, observed, digest));
        const before = isLive(placed?.item) ? placed.item : null;
        // The watch event is dated by our own clock, which a file server's ctime is not.
        const changedAt = hint.events > 0 ? hint.lastEventWallMs : finding.changedAt || Date.now();
        const known = observed && damage.find(observed.ino, hashOfContent(after?.item));
        const corrupt = known && placed && isDamageTo(placed, known);
        if (corrupt && known.mtimeMs !== observed.mtimeMs)
          touched.push({ ...known, mtimeMs: observed.mtimeMs });
        if (known && !corrupt && known.path !== path && known.mtimeMs === observed.mtimeMs)
          throw new DeploysyncError(
            'corrupt',
            `verify found it corrupt as ${known.path}; its deployment waits until you replace or remove it`,
          );
        if (!corrupt && !sameOnDisk(before, after?.item))
          edits.push({ path, before, after, changedAt, modifiedAt: observed?.mtimeMs ?? changedAt });
        else refreshed.set(path, before && after && { item: before, signature: after.signature });
        if (pace.due) await pace.rest();
      }
      // A later move is told by the mtime.
      damage.add(touched);
    } catch (error) {
      signal.throwIfAborted();
      const problem = problemOf(path, error);
      if (!problem) return wait(settleMs);
      this.#blockers.set(hint, problem);
      return wait(problem.code === 'open-for-writing' ? WRITER_RETRY_MS : PROBLEM_RETRY_MS, problem);
    } finally {
      tree.release();
    }
    if (!watching.unreliable) return edits;
    const summary = (all: readonly Finding[]) =>
      JSON.stringify(all.map((finding) => [finding.path, finding.observed?.ctimeMs]));
    return summary((await survey(hint.paths, surveyor)).findings) === summary(findings)
      ? edits
      : wait(settleMs);
  }

  #checkPath(tree: Tree, path: string, size: number, takeAnything: boolean): void {
    const fd = tree.openFile(path);
    try {
      this.#check(fd, size, path, takeAnything);
    } finally {
      closeSync(fd);
    }
  }

  /** Throws if the file must not ship as it is. */
  #check(fd: number, size: number, path: string, takeAnything: boolean): void {
    const hasWriter = native()?.hasWriter(fd) ?? null;
    if (hasWriter)
      throw new DeploysyncError(
        'open-for-writing',
        'a process has it open for writing; its deployment ships once it is closed',
      );
    if (hasWriter === null) {
      const message =
        "open writers cannot be seen here, so an upload that stalls may ship in part; upload beside the directory and rename, or run the agent on Linux as the files' owner or with CAP_LEASE";
      this.parts.problems.report('writers', 'writers-unseen', message);
    }
    if (size > LIMITS.fileBytes)
      throw new DeploysyncError('too-large', `it is larger than the limit of ${LIMITS.fileBytes} bytes`);
    if (!takeAnything && isArchiveName(path) && isTruncatedZip(fd, size)) {
      throw new DeploysyncError(
        'incomplete-archive',
        'it is a zip archive without its end; its deployment ships once it is whole',
      );
    }
  }
}
