import { closeSync } from 'node:fs';
import { LIMITS } from '../../base/limits.js';
import type { Problem } from '../../base/problems.js';
import { deploymentOf, parentOf } from '../path.js';
import { ancestorsOf } from '../shared-paths.js';
import type { Activity } from './activity.js';
import type { Hint } from './hints.js';
import { isOpenForWriting } from './native.js';
import { isOpenAsData } from './processes.js';
import type { Finding, Surveyor, Temporary } from './survey.js';
import { mayBeUpload } from './temporary-files.js';
import type { Tree } from './tree.js';
import { isArchivePath } from '../archive/archive-fault.js';

/** A path that is set aside, so that the rest of its deployment can ship. */
interface Busy {
  /**
   * `app`: a log or a database, which belongs with no other change. The others may be one step of a copy, so what
   * changed just before them waits with them: an `upload` that is open, a `temporary` file, a `directory` that keeps filling.
   */
  readonly kind: 'app' | 'upload' | 'temporary' | 'directory';
  readonly sinceMs: number;
  readonly open: boolean;
  /** Of its last write, if it is not open. */
  readonly lastMs: number;
  /** What waits with it, and one of those changes that came before it. */
  parked?: ReadonlySet<string>;
  first?: string;
}

export interface Sorted {
  /** What may ship once it is quiet. */
  readonly going: Finding[];
  readonly aside: Finding[];
  /** The paths to look at again. */
  readonly watched: string[];
  readonly problems: Problem[];
  /** A busy path may have been the first part of the change that is going, so that must wait to see. */
  readonly undecided: boolean;
  /** Other changes wait with a busy path. */
  readonly parks: boolean;
}

const LOG_NAME = /\.(?:log|out|pid|lock)(?:\.\d+)?$/;
/** How much later than a change a path must have been written to, to be no part of it. */
export const APART_MS = 200;
/** A watch event comes a little after the ctime that it tells of. */
const CLOCK_SLACK_MS = 50;
const MOST_BUSY_LISTED = 10;
const CURE = 'If the app writes it, add it to "ignore", or to "sharedPaths" if every node needs it';

/** Null where that cannot be seen. */
export function hasWriter(tree: Tree, path: string): boolean | null {
  let fd;
  try {
    fd = tree.openFile(path);
    return isOpenForWriting(fd);
  } catch {
    // It has gone, or cannot be read; the scan finds out which.
    return false;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

export function describeBusy(path: string, { open, parked }: Pick<Busy, 'open' | 'parked'>): Problem {
  const state = open ? 'a process keeps it open for writing' : 'it keeps changing';
  const others = parked?.size
    ? `, and neither does what came with it (${[...parked].slice(0, 1).join('')}${parked.size > 1 ? ` and ${parked.size - 1} more` : ''})`
    : '';
  return {
    code: open ? 'open-for-writing' : 'unsettled',
    path,
    message: `${state}, so it does not ship until that ends${others}; later changes do. ${CURE}`,
  };
}

/** Finds the files that never go quiet, and keeps them from holding their deployments back. */
export class BusyPaths {
  /** By deployment, as of its last look. */
  readonly #busy = new Map<string, Map<string, Busy>>();
  /** By deployment, the changed files that are open for writing, and since when. */
  readonly #open = new Map<string, Map<string, number>>();

  constructor(
    private readonly activity: Activity,
    private readonly pauseMs: number,
  ) {}

  /** What a write to this path is part of, if it is of no change that is going. */
  kindOf(path: string): Busy['kind'] | undefined {
    const busy = this.#busy.get(deploymentOf(path));
    for (let at = path; busy && at !== ''; at = parentOf(at)) if (busy.has(at)) return busy.get(at)?.kind;
    return undefined;
  }

  /** The busy directories that no other change waits with, as one of sessions or cache files. */
  fillingIn(deployment: string): string[] {
    const busy = [...(this.#busy.get(deployment) ?? [])];
    return busy.flatMap(([path, { kind, parked }]) => (kind === 'directory' && !parked ? path : []));
  }

  /** Since when a path that is set aside or open has been so. */
  sinceOf(path: string): number | undefined {
    const deployment = deploymentOf(path);
    return this.#busy.get(deployment)?.get(path)?.sinceMs ?? this.#open.get(deployment)?.get(path);
  }

  /** Whether the file has been found open, and was so at the last look. */
  wasOpen(path: string): boolean {
    return this.#open.get(deploymentOf(path))?.has(path) ?? false;
  }

  /** For when one file has been found open: there may be more. */
  async findWriters(hint: Hint, findings: readonly Finding[], { tree, pace }: Surveyor): Promise<void> {
    const open = this.#open.get(hint.deployment) ?? new Map<string, number>();
    for (const { path, observed } of findings) {
      if (observed?.type === 'file' && !open.has(path) && hasWriter(tree, path))
        open.set(path, this.activity.of(path)?.sinceMs ?? hint.changingSinceMs ?? performance.now());
      if (pace.due) await pace.rest();
    }
    this.#open.set(hint.deployment, open);
  }

  isAside(path: string): boolean {
    const busy = this.#busy.get(deploymentOf(path))?.values() ?? [];
    return this.kindOf(path) !== undefined || [...busy].some(({ parked }) => parked?.has(path));
  }

  /** Whether the app is writing to this changed file, now. It does not wait until the file counts as busy. */
  async isAppsOwn(path: string, { tree, pace }: Pick<Surveyor, 'tree' | 'pace'>): Promise<boolean> {
    if (this.#busy.get(deploymentOf(path))?.get(path)?.kind === 'app') return true;
    const stats = isArchivePath(path) ? null : tree.stat(path);
    if (!stats?.isFile() || !hasWriter(tree, path)) return false;
    return LOG_NAME.test(path) || isOpenAsData(stats, pace);
  }

  async sort(
    hint: Hint,
    findings: readonly Finding[],
    temporaries: readonly Temporary[],
    surveyor: Surveyor,
  ): Promise<Sorted> {
    const offsetMs = performance.now() - Date.now();
    // A new directory has no watch yet, and a watcher may be blind.
    for (const { path, observed } of [...findings, ...temporaries]) {
      const atMs = observed && observed.type !== 'directory' ? observed.ctimeMs + offsetMs : -Infinity;
      const ageMs = performance.now() - atMs;
      const known = this.activity.of(path)?.lastMs ?? -Infinity;
      if (ageMs >= 0 && ageMs < LIMITS.busyMs && atMs > known + CLOCK_SLACK_MS)
        this.activity.note(path, atMs);
    }
    const before = this.#busy.get(hint.deployment);
    let busy = await this.#find(hint, findings, temporaries, surveyor);
    // A deployment that has never been quiet has not been read, so its open files are not known yet.
    if ([...busy].some(([path, { kind }]) => kind !== 'temporary' && !before?.has(path))) {
      await this.findWriters(hint, findings, surveyor);
      busy = await this.#find(hint, findings, temporaries, surveyor);
    }
    if (busy.size === 0) {
      this.#busy.delete(hint.deployment);
      return { going: [...findings], aside: [], watched: [], problems: [], undecided: false, parks: false };
    }
    this.#busy.set(hint.deployment, busy);

    const rest = findings.filter(({ path }) => this.kindOf(path) === undefined);
    const timeOf = ({ path, changedAt }: Finding) => this.activity.of(path)?.sinceMs ?? changedAt + offsetMs;
    const holdingBusy = new Set([...busy.keys()].flatMap(ancestorsOf));
    // A new directory stands for all in it, whose ctimes cannot be put in order with watch events.
    const made = new Set(rest.flatMap(({ path, placed }) => (placed || holdingBusy.has(path) ? [] : path)));
    for (const [path, each] of busy) {
      const ageMs = performance.now() - each.sinceMs;
      // An app may fill a directory for good.
      if (each.kind === 'app' || (each.kind === 'directory' && ageMs > LIMITS.burstMs)) continue;
      const cameBefore = (finding: Finding) =>
        !made.has(parentOf(finding.path)) &&
        timeOf(finding) <= each.sinceMs &&
        timeOf(finding) > each.sinceMs - LIMITS.busyMs &&
        !(finding.path.includes('/') && holdingBusy.has(finding.path));
      const known = ageMs < LIMITS.busyMs ? undefined : before?.get(path);
      const parked = rest.filter((finding) => !known || known.parked?.has(finding.path));
      each.first = parked.find((finding) => known?.first === finding.path || cameBefore(finding))?.path;
      if (each.first !== undefined) each.parked = new Set(parked.map((finding) => finding.path));
    }
    const aside = wholeSubtrees(findings, (path) => this.isAside(path), busy);
    const going = findings.filter((finding) => !aside.has(finding));
    const isListed = ({ kind, parked, sinceMs }: Busy) =>
      kind !== 'temporary' || (parked !== undefined && performance.now() - sinceMs > LIMITS.busyMs);
    const differing = [...aside].filter(({ path }) => busy.get(path)?.kind !== 'temporary');
    return {
      going,
      aside: differing,
      watched: [...busy.keys(), ...differing.map(({ path }) => path)],
      problems: [...busy]
        .filter(([, each]) => isListed(each))
        .slice(0, MOST_BUSY_LISTED)
        .map(([path, each]) => describeBusy(path, each)),
      parks: [...busy.values()].some(({ parked }) => parked !== undefined),
      undecided: [...busy.values()].some(
        ({ kind, open, lastMs, sinceMs }) =>
          kind !== 'app' && !open && sinceMs < hint.lastEventMs && lastMs < hint.lastEventMs + APART_MS,
      ),
    };
  }

  async #find(
    { deployment }: Hint,
    findings: readonly Finding[],
    temporaries: readonly Temporary[],
    surveyor: Surveyor,
  ): Promise<Map<string, Busy>> {
    const { activity } = this;
    const { tree } = surveyor;
    const now = performance.now();
    const [before, wereOpen] = [this.#busy.get(deployment), this.#open.get(deployment)];
    const busy = new Map<string, Busy>();
    const open = new Map<string, number>();
    const add = (path: string, kind: Busy['kind'], isOpen: boolean, sinceMs?: number) => {
      const spell = activity.of(path);
      sinceMs = before?.get(path)?.sinceMs ?? sinceMs ?? spell?.sinceMs ?? now;
      busy.set(path, { kind, open: isOpen, sinceMs, lastMs: spell?.lastMs ?? now });
    };
    for (const { path, observed } of temporaries) {
      const isOpen = observed.type === 'file' && hasWriter(tree, path) === true;
      const lastMs = activity.of(path)?.lastMs ?? -Infinity;
      if (isOpen || now - lastMs < this.pauseMs) add(path, 'temporary', isOpen);
    }
    // One that comes and goes, such as a database's journal, may be gone just now.
    for (const [path, { kind, open: wasOpen }] of before ?? [])
      if (kind === 'app' && !wasOpen && activity.isBusy(activity.of(path))) add(path, kind, false);
    for (const { path, placed, observed } of findings) {
      if (observed && observed.type !== 'file') continue;
      const spell = activity.of(path);
      const changing = activity.isBusy(spell);
      const mayBe = !placed && mayBeUpload(path);
      const isOpen = observed && (changing || mayBe || wereOpen?.has(path)) ? hasWriter(tree, path) : false;
      const sinceMs = wereOpen?.get(path) ?? spell?.sinceMs ?? now;
      if (isOpen) open.set(path, sinceMs);
      if (isOpen && mayBe) add(path, 'temporary', true);
      // Half an archive is never the app's own, and what is saved beside it may need it.
      else if (isArchivePath(path)) continue;
      else if (isOpen && now - sinceMs >= LIMITS.busyMs) {
        const known = before?.get(path)?.kind;
        add(path, known ?? ((await this.isAppsOwn(path, surveyor)) ? 'app' : 'upload'), true, sinceMs);
      } else if (changing) add(path, isOpen === null && !LOG_NAME.test(path) ? 'upload' : 'app', false);
    }
    for (const [path, { sinceMs, lastMs }] of activity.busyDirectories)
      if (deploymentOf(path) === deployment)
        busy.set(path, { kind: 'directory', open: false, sinceMs, lastMs });
    if (open.size > 0) this.#open.set(deployment, open);
    else this.#open.delete(deployment);
    return busy;
  }
}

const isStructural = ({ placed, observed }: Finding) =>
  (placed?.item.directory === true && !placed.item.removed) !== (observed?.type === 'directory');

/** The findings to set aside, such that the others still make a tree. */
function wholeSubtrees(
  findings: readonly Finding[],
  isAside: (path: string) => boolean,
  busy: ReadonlyMap<string, Busy>,
): Set<Finding> {
  const structural = new Map(findings.filter(isStructural).map((finding) => [finding.path, finding]));
  const above = (path: string) => {
    const found: Finding[] = [];
    for (let at = parentOf(path); structural.size > 0 && at !== ''; at = parentOf(at))
      found.push(...[structural.get(at) ?? []].flat());
    return found;
  };
  // What has gone with its directory goes or waits with that, and what is in a new one waits while that does.
  const aside = new Set(
    findings.filter(({ path }) => {
      const directories = above(path);
      const gone = directories.findLast(({ observed }) => observed?.type !== 'directory');
      return gone ? isAside(gone.path) : isAside(path) || directories.some((each) => isAside(each.path));
    }),
  );
  // A directory that was made only for a busy file is no change by itself.
  const needed = new Set(
    findings.flatMap((each) => (aside.has(each) || structural.has(each.path) ? [] : above(each.path))),
  );
  for (const path of busy.keys()) {
    for (const directory of above(path).filter(({ observed }) => observed?.type === 'directory'))
      if (!needed.has(directory)) aside.add(directory);
  }
  for (const finding of findings) if (above(finding.path).some((each) => aside.has(each))) aside.add(finding);
  return aside;
}
