import { LIMITS } from '../../base/limits.js';
import { Pace } from '../../base/pace.js';
import type { Problem, Problems } from '../../base/problems.js';
import type { Database } from '../index/database.js';
import { place, type Placed, type Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { deploymentOf } from '../path.js';
import type { Edit, ScanManner, Scanned } from '../workspace.js';
import { Activity } from './activity.js';
import { Bursts, pauseFor } from './bursts.js';
import { BusyPaths } from './busy-paths.js';
import { Copies } from './copies.js';
import type { DamageCheck } from './damage-check.js';
import { DataScanner } from './data-scanner.js';
import { placeDirectories, UserWrites, type SyncedDirectories } from './durable.js';
import type { ScanStore } from './findings-reader.js';
import { HintRouter } from './hint-router.js';
import type { Hint, Hints } from './hints.js';
import type { KnownDamage } from './known-damage.js';
import type { Layout } from './layout.js';
import { targetOf } from './links.js';
import { PROBLEM_RETRY_MS, ReleaseScanner, type Look } from './release-scanner.js';
import type { Relinks } from './relinks.js';
import { RetiredVersions } from './retired-versions.js';
import type { Surveyor } from './survey.js';
import { TemporaryFiles } from './temporary-files.js';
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
  /** For shared paths. */
  readonly dataHints: Hints;
  /** How many names the agent has given a file in the trees that it has displaced. */
  readonly displacedLinks: (path: string, inode: number) => number;
  readonly layout: Layout;
  readonly watching: Pick<Watching, 'entering' | 'unreliable'>;
  readonly relinks: Relinks;
  readonly damage: KnownDamage;
  readonly check: DamageCheck;
  readonly problems: Problems;
  readonly signal: AbortSignal;
  /** Nothing in the content directory may be changed. */
  readonly lookOnly?: boolean;
}

/** What one scan works with. */
export interface Round extends ScanManner {
  readonly surveyor: Surveyor;
  /** New signatures of what has not changed. */
  readonly refreshed: Map<string, Placed | null>;
  readonly writes: UserWrites;
  /** How many findings of new deployments it holds in memory. */
  held: number;
}

/** The edits of one deployment, with their bytes in the store. */
export interface Read extends Pick<Scanned, 'edits' | 'damage' | 'data'> {
  readonly directories: SyncedDirectories;
  /** Those that stay once the edits have shipped, and those of its busy paths. */
  readonly problems: Problem[];
  readonly busy?: Problem[];
  /** The paths to look at again, and whether some of them are changes that have not shipped. */
  readonly watched: string[];
  readonly differs: boolean;
}

type Result = Read & Pick<Look, 'hint' | 'events'> & { readonly partial: boolean };

/** After so many tries a burst ships without the part that was written to again while it was read. */
const MOST_REREADS = 3;
const COPY_RETRY_MS = 500;
/** Of the deployments that are still changing, only the latest are asked whether they hold another back. */
const MOST_HOLDERS = 64;

/** Finds the edits that have settled. What changed in one burst is given in one scan, whatever deployments it lies in. */
export class Scanner {
  readonly router: HintRouter;
  readonly retired: RetiredVersions;
  readonly #activity: Activity;
  readonly busy: BusyPaths;
  readonly temporaries: TemporaryFiles;
  readonly #bursts: Bursts;
  readonly #copies: Copies;
  readonly #releases: ReleaseScanner;
  readonly #data: DataScanner;
  #rereads = 0;

  constructor(private readonly parts: ScannerParts) {
    const pauseMs = pauseFor(parts.settleMs);
    this.#activity = new Activity(pauseMs);
    this.busy = new BusyPaths(this.#activity, pauseMs);
    this.temporaries = new TemporaryFiles(parts);
    this.#bursts = new Bursts(parts.settleMs);
    this.#copies = new Copies(parts, this.#activity, this.busy);
    this.router = new HintRouter({
      ...parts,
      activity: this.#activity,
      busy: this.busy,
      temporaries: this.temporaries,
    });
    this.retired = new RetiredVersions(parts);
    this.#releases = new ReleaseScanner(parts, this.busy, this.#bursts, this.router, this.retired);
    this.#data = new DataScanner(parts);
  }

  surveyor(): Surveyor {
    const { directory, placement, check, signal, watching } = this.parts;
    const tree = new Tree(directory);
    return {
      tree,
      placement,
      ignores: check.ignores,
      owns: this.parts.layout.owns,
      temporaryKindOf: this.temporaries.kindOf,
      pace: new Pace(signal, tree.release),
      entering(path, stats) {
        check.entering(tree, path, stats);
        watching.entering(path, stats, () => tree.directory(path));
      },
      listings: new Map(),
    };
  }

  async scan(manner: ScanManner): Promise<Scanned[]> {
    const { hints, dataHints, store, database, placement, check } = this.parts;
    if (hints.due().length + dataHints.due().length === 0) return [];
    check.lookAround();
    this.#activity.review();
    const surveyor = this.surveyor();
    const stored = store.beginWrite();
    const writes = new UserWrites(surveyor, check.volumes.directories);
    const round: Round = { ...manner, surveyor, writes, refreshed: new Map(), held: 0 };
    const read: Result[] = [];
    let burst: Look[];
    try {
      burst = await this.#settled(round);
      for (const look of burst) {
        const { hint, events } = look;
        const result = await this.#releases.read(look, round);
        if (result) read.push({ ...result, hint, events, partial: !hint.paths.has(hint.deployment) });
      }
      for (const hint of manner.withData === false ? [] : dataHints.due()) {
        const { events } = hint;
        const result = await this.#data.read(hint, round);
        if (result) read.push({ ...result, hint, events, partial: true });
      }
    } finally {
      surveyor.tree.release();
    }
    const edited = read.some(({ edits }) => edits.length > 0);
    const [stamped] = await Promise.all([
      writes.any && writes.finish(check.incidents),
      edited && stored.flush(),
    ]);
    if (round.refreshed.size > 0)
      database.transaction(() => round.refreshed.forEach((placed, path) => place(placement, path, placed)));
    // The events of the last slice have yet to be delivered.
    if (edited) await surveyor.pace.rest();
    if (read.length > 0) check.lookAround();
    const undisturbed = read.filter(({ hint, events, data }) =>
      data ? !check.doubts(hint.deployment) : hint.events === events,
    );
    if (manner.together && this.#awaitOthers(new Set(undisturbed.map(({ hint }) => hint)))) return [];
    return this.#inOrder(undisturbed, burst).map((result) => {
      const { hint, edits, damage, data, partial, directories } = result;
      const record = () => {
        if (!data) check.scanned(hint.deployment);
        placeDirectories(placement, directories);
        if (stamped) stamped(directories.get(''));
      };
      return {
        deployment: hint.deployment,
        edits,
        damage,
        data,
        partial,
        touched: hint.events > 0,
        linksInto: [...new Set(this.#linkedBy(edits).map(deploymentOf))],
        record: directories.size > 0 || check.doubts(hint.deployment) ? record : undefined,
        done: () => this.#done(result),
      };
    });
  }

  /** Looks at the deployments that are due, and returns those whose burst has ended. */
  async #settled(round: Round): Promise<Look[]> {
    const { hints, problems, check, settleMs } = this.parts;
    const startMs = performance.now();
    const due = new Set(hints.due());
    // The parts of a burst are due within a moment of each other.
    const isPart = (hint: Hint) =>
      hint.found && !this.#releases.isBlocked(hint) && this.#bursts.readyAtMs(hint) <= startMs;
    const looks: Look[] = [];
    for (const hint of due.size > 0 ? hints.all().filter((each) => due.has(each) || isPart(each)) : []) {
      const look = await this.#releases.look(hint, round);
      if (look) looks.push(look);
    }
    const quiet = new Set(looks.flatMap((look) => (this.#releases.isQuiet(look, round) ? look.hint : [])));
    const moving = hints
      .all()
      .filter((hint) => hint.found ?? Math.max(hint.lastEventMs, hint.lastUploadMs) > -Infinity);
    const isStill = (hint: Hint) => hint.lastEventMs < hint.lookedAtMs;
    const ended = new Set([...quiet].filter(isStill));
    // A join finds thousands of deployments changed, and none of them moving.
    const holders = moving
      .filter((hint) => !ended.has(hint) || hint.lastUploadMs > -Infinity)
      .sort((a, b) => Math.max(0, b.lastMoveMs) - Math.max(0, a.lastMoveMs))
      .slice(0, MOST_HOLDERS);
    const isBurst = ({ found, lastEventMs }: Hint) =>
      lastEventMs > -Infinity && (found?.quietMs ?? 0) > settleMs;
    if ([...quiet].some(isBurst)) this.#copies.refresh();
    const holderOf = (hint: Hint) => {
      const copied = isBurst(hint) ? this.#copies.continuing(hint) : undefined;
      return copied === undefined
        ? this.#bursts.holderOf(hint, holders, ended, startMs)
        : { deployment: copied, untilMs: performance.now() + COPY_RETRY_MS };
    };
    return looks.filter((look) => {
      const { hint } = look;
      const { deployment, found, changingSinceMs } = hint;
      const holder = quiet.has(hint) && found ? holderOf(hint) : undefined;
      if (quiet.has(hint) && !holder) return true;
      if (holder) {
        hint.heldUntilMs = holder.untilMs;
        this.#releases.wait(look, holder.untilMs - performance.now());
      }
      const long = performance.now() - (changingSinceMs ?? Infinity) > LIMITS.busyMs;
      if (
        long &&
        !this.#releases.isBlocked(hint) &&
        !check.doubts(deployment) &&
        look.sorted.going.length > 0
      ) {
        const message = holder
          ? `it ships together with ${holder.deployment}, which is still changing`
          : 'it keeps changing, and ships only once it is quiet; add what the app server writes there to "ignore"';
        problems.report(`scan ${deployment}`, 'unsettled', message, deployment);
      }
      return false;
    });
  }

  /** The paths in other deployments that the edits' symlinks lead to. */
  #linkedBy(edits: readonly Edit[]): string[] {
    return edits.flatMap(({ path, after }) => {
      const target = after ? targetOf(after.item, this.parts.directory) : undefined;
      return target === undefined || deploymentOf(target) === deploymentOf(path) ? [] : target;
    });
  }

  /** Puts off what must not ship before something else that this scan has not got. */
  #inOrder(results: readonly Result[], burst: readonly Look[]): readonly Result[] {
    const { hints, placement, settleMs } = this.parts;
    const given = new Set(results.map(({ hint }) => hint));
    const isLive = ({ hint }: Pick<Look, 'hint'>) => hint.found && hint.lastEventMs > -Infinity;
    const torn = burst.some(
      (look) => isLive(look) && !given.has(look.hint) && !this.#releases.isBlocked(look.hint),
    );
    const rereads = torn && this.#rereads < MOST_REREADS;
    if (burst.some(isLive)) this.#rereads = rereads ? this.#rereads + 1 : 0;
    const isOnItsWay = (path: string) => {
      const hint = hints.get(deploymentOf(path));
      if (!hint || placement.has(path)) return false;
      return given.has(hint)
        ? this.busy.isAside(path)
        : hint.changingSinceMs !== null || this.busy.isAside(path);
    };
    return results.filter((result) => {
      const { hint, edits, damage, data } = result;
      if (data || damage !== undefined || edits.length === 0) return true;
      const target = this.#linkedBy(edits).find(isOnItsWay);
      if (target === undefined && !(rereads && isLive(result))) return true;
      hint.changingSinceMs ??= performance.now();
      hints.postpone(hint, target === undefined ? settleMs : PROBLEM_RETRY_MS);
      if (target !== undefined) {
        const message = `a new symlink leads to ${target}, so it ships once that has`;
        this.parts.problems.report(`scan ${hint.deployment}`, 'unsettled', message, hint.deployment);
      }
      return false;
    });
  }

  #done({ hint, events, edits, data, problems: lasting, busy = [], watched, differs }: Result): void {
    const { hints, dataHints, problems } = this.parts;
    const { deployment } = hint;
    problems.set(`${data ? 'data' : 'scan'} ${deployment}`, lasting);
    if (data) {
      dataHints.finish(hint, watched, differs || hint.events !== events);
      const next = differs && lasting.length === 0 ? dataHints.get(deployment) : undefined;
      if (next) dataHints.postpone(next, Math.min(this.parts.settleMs, next.dueMs - performance.now()));
    } else {
      problems.set(`busy ${deployment}`, busy);
      for (const { path } of edits) this.#activity.shipped(path);
      if (hint.events !== events) return;
      hints.finish(hint, watched, differs);
    }
    for (const { path, code } of lasting)
      (data ? dataHints : hints).routine(
        code === 'bad-path' ? deployment : (path ?? ''),
        code === 'unreadable' ? PROBLEM_RETRY_MS : 60_000,
      );
  }

  /** Puts the settled deployments off until the others are due, if any are still settling. */
  #awaitOthers(settled: ReadonlySet<Hint>): boolean {
    const { hints } = this.parts;
    const now = performance.now();
    const settling = hints
      .all()
      .filter((hint) => !settled.has(hint) && now - (hint.changingSinceMs ?? -Infinity) < LIMITS.busyMs);
    const delayMs = settling.reduce((longest, hint) => Math.max(longest, hint.dueMs - now), 0);
    for (const hint of settling.length > 0 ? settled : [])
      hints.postpone(hint, Math.min(delayMs, LIMITS.busyMs));
    return settling.length > 0;
  }
}
