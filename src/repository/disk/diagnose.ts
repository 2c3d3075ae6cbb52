import type { Placed, Placement } from '../index/placement.js';
import { isDirectory, isFile, isLive } from '../item.js';
import { parentOf } from '../path.js';
import type { Edit } from '../workspace.js';
import type { Finding, Observed } from './survey.js';

// Tells damage from edits. It does no I/O of its own, and all its times are ctimes.

/** The filesystem was mounted anew, so the kernel may have lost what it had not written back. */
export interface PowerCut {
  readonly kind: 'power-cut';
  /** The agent had stopped in good order, well before. */
  readonly stopped: boolean;
  /** When the agent last watched the directory. */
  readonly aliveMs: number;
  /** Null if the machine did not restart, or cannot say when. */
  readonly bootedMs: number | null;
  readonly noticedMs: number;
}

/** The filesystem is as it was at `toMs`, and the placement as it was at `fromMs`. */
export interface Rollback {
  readonly kind: 'rollback';
  readonly toMs: number;
  readonly fromMs: number;
}

/** The index has gone back. A later one had recorded what the directory held until `untilMs`. */
export interface OlderIndex {
  readonly kind: 'older-index';
  readonly untilMs: number;
}

/** The content's volume is not mounted, and what was there by `untilMs` had lain hidden under it. */
export interface Uncovered {
  readonly kind: 'uncovered';
  readonly untilMs: number;
}

export type Incident = PowerCut | Rollback | OlderIndex | Uncovered;

export interface ClockReading {
  readonly nowMs: number;
  /** The earliest time that a clock has lately shown. */
  readonly earliestMs: number;
}

export interface Evidence {
  /** Since the deployment was last scanned. */
  readonly incidents: readonly Incident[];
  readonly placement: Pick<Placement, 'get'>;
  /** Null if no directory is there. */
  directoryAt(path: string): Pick<Observed, 'ino' | 'ctimeMs'> | null;
  /** The content directory's own, when a change to it was last recorded. */
  readonly rootCtimeMs: number;
  isZeroFilled(path: string): boolean;
  /** It was written when its filesystem had no room left. */
  ranOutOfRoom(finding: Finding): boolean;
  /** Why what lies at the path is on another volume than its placement was; null if it is not. */
  otherVolume(path: string): string | null;
  /** The cluster has changed the deployment since it was placed. */
  readonly behind: boolean;
  /** The watcher has seen something happen in the deployment. */
  readonly watched: boolean;
  /** Null where users can set ctimes. */
  clock(): ClockReading | null;
}

/** Linux writes data back within 35 s, and a busy disk takes longer. */
const WRITEBACK_MS = 120_000;
/** The agent touches the witness three times in this. */
const UNSEEN_MS = 60_000;
/** How long after its last touch the agent may have been watching: in general, and where a restart bounds it. */
const [TOUCH_SLACK_MS, LAG_MS] = [50, 5_000];
const CLOCK_SLACK_MS = 2_000;

const REASONS = {
  hollow: 'was being written when the power went, and is empty or all zeros',
  interrupted: 'was still changing when the power went, so the change may be incomplete',
  unwritten: 'has changed, though nobody has written to it',
  restored: 'is from before the filesystem went back to an earlier state, as after a restored snapshot',
  superseded: "is an earlier version of the cluster's, which a restored state directory does not know",
  dropped: 'is gone, though nobody has removed it, as after a filesystem check',
  truncated: 'was written while the disk was full, and may be cut short: make room, and write it again',
  uncovered: "had lain hidden under the content directory's volume, which is not mounted",
  rotten: 'has other bytes, though only its owner, mode or links were changed, as were those of other files',
  older: 'is older on disk than when it was last recorded, as after a restored snapshot',
};

/** A clock that was set back also gives ctimes older than the recorded one, but none in its own future. */
export const clockExplains = (foundMs: number, recordedMs: number, clock: ClockReading): boolean =>
  clock.earliestMs < recordedMs && foundMs <= clock.nowMs + CLOCK_SLACK_MS;

function precededTheMount(ctimeMs: number, { aliveMs, bootedMs, noticedMs }: PowerCut): boolean {
  return ctimeMs >= aliveMs - WRITEBACK_MS && ctimeMs <= (bootedMs ?? noticedMs);
}

/** Whether a file with this ctime was written about when the power ended the agent. */
export function wasAroundTheStop(ctimeMs: number, { stopped, aliveMs, bootedMs }: PowerCut): boolean {
  return (
    !stopped &&
    ctimeMs >= aliveMs - WRITEBACK_MS &&
    ctimeMs <= Math.min(aliveMs + UNSEEN_MS, bootedMs ?? Infinity)
  );
}

function wasUnderWay(changedMs: number, { stopped, aliveMs, bootedMs }: PowerCut): boolean {
  const untilMs = bootedMs === null ? aliveMs + TOUCH_SLACK_MS : Math.min(bootedMs, aliveMs + LAG_MS);
  return !stopped && changedMs >= aliveMs - WRITEBACK_MS && changedMs <= untilMs;
}

function predates({ placed, observed }: Finding, { toMs, fromMs }: Rollback): boolean {
  // Whatever is there was not made from a version that this disk has never held.
  if (placed && placed.signature[3] > toMs) return true;
  if (!observed) return false;
  // A `chown -R` after the restore leaves the birth times.
  const reappeared =
    observed.ino !== placed?.signature[0] && observed.bornAtMs > 0 && observed.bornAtMs <= fromMs;
  return reappeared || observed.ctimeMs <= fromMs;
}

/** When the directories last changed, by what is on disk now. */
class DirectoryTimes {
  readonly #times = new Map<string, { arrivedMs: number; entriesMs: number }>();

  constructor(private readonly evidence: Evidence) {}

  /**
   * `arrivedMs`: it, or one above it, was renamed in, which leaves the ctimes below as they were.
   * `entriesMs`: the latest that a name in it can have come or gone.
   */
  of(path: string): { arrivedMs: number; entriesMs: number } {
    const unknown: string[] = [];
    let at = path;
    for (; !this.#times.has(at) && unknown.at(-1) !== ''; at = parentOf(at)) unknown.push(at);
    let times = this.#times.get(at) ?? { arrivedMs: 0, entriesMs: Infinity };
    for (const directory of unknown.reverse()) {
      const stats = this.evidence.directoryAt(directory);
      if (stats) {
        const same = directory === '' || this.evidence.placement.get(directory)?.signature[0] === stats.ino;
        const arrivedMs = same ? times.arrivedMs : Math.max(times.arrivedMs, stats.ctimeMs);
        times = { arrivedMs, entriesMs: Math.max(arrivedMs, stats.ctimeMs) };
      }
      this.#times.set(directory, times);
    }
    return times;
  }
}

const hadContent = (placed: Placed | undefined) => isFile(placed?.item) && placed.item.size > 0;

/** For the findings in one deployment: a function that says why no user made one on purpose, or gives null. */
export function diagnose(
  findings: readonly Finding[],
  evidence: Evidence,
): (finding: Finding) => string | null {
  const { incidents, placement, watched } = evidence;
  const directories = new DirectoryTimes(evidence);
  const recordedFor = new Map([['', 0]]);
  const cuts = incidents.filter((incident) => incident.kind === 'power-cut');
  const files = cuts.length > 0 ? findings.filter(({ observed }) => observed?.type === 'file') : [];
  const empty = files.filter(({ observed }) => observed?.size === 0);
  const severalLost =
    empty.length > 1 &&
    (empty.length === files.length || empty.filter(({ placed }) => hadContent(placed)).length > 1);
  let clock: ReturnType<Evidence['clock']> | undefined;

  const readClock = () => (clock === undefined ? (clock = evidence.clock()) : clock);

  const ranBackwards = (foundMs: number, recordedMs: number) => {
    const reading = foundMs < recordedMs ? readClock() : null;
    return reading !== null && !clockExplains(foundMs, recordedMs, reading);
  };

  const lostItsData = ({ path, placed, observed }: Finding) => {
    if (observed?.type !== 'file') return null;
    const hollow = () => observed.size === 0 || evidence.isZeroFilled(path);
    const [inode, , , ctimeMs] = placed?.signature ?? [];
    if (observed.ino === inode && observed.ctimeMs === ctimeMs && !watched && (cuts.length > 0 || hollow()))
      return REASONS.unwritten;
    // Long after the agent's end, a power cut is less likely than a user who empties one file, or adds an empty one.
    const unlikeAnEdit = observed.size > 0 ? hadContent(placed) : severalLost;
    const suspects = (cut: PowerCut) =>
      wasAroundTheStop(observed.ctimeMs, cut) || (unlikeAnEdit && precededTheMount(observed.ctimeMs, cut));
    return cuts.some(suspects) && hollow() ? REASONS.hollow : null;
  };

  // Removing a name changes its directory's ctime. `fsck`, which needs the filesystem unmounted, does not.
  const wasDropped = ({ path, observed }: Finding) => {
    if (observed || cuts.length === 0 || watched) return false;
    const parent = parentOf(path);
    const now = evidence.directoryAt(parent);
    const [inode, , , ctimeMs] =
      parent === '' ? [now?.ino, 0, 0, evidence.rootCtimeMs] : (placement.get(parent)?.signature ?? []);
    return now !== null && now.ino === inode && now.ctimeMs === ctimeMs && readClock() !== null;
  };

  const wentBack = (finding: Finding, changedMs: number) => {
    const { path, placed, observed } = finding;
    if (incidents.some((each) => each.kind === 'uncovered' && observed && observed.ctimeMs <= each.untilMs))
      return REASONS.uncovered;
    if (incidents.some((incident) => incident.kind === 'rollback' && predates(finding, incident)))
      return REASONS.restored;
    if (
      evidence.behind &&
      incidents.some((incident) => incident.kind === 'older-index' && changedMs <= incident.untilMs)
    )
      return REASONS.superseded;
    if (placed) return ranBackwards(changedMs, placed.signature[3]) ? REASONS.older : null;
    const parent = parentOf(path);
    const recordedMs = recordedFor.get(parent) ?? placement.get(parent)?.signature[3] ?? 0;
    recordedFor.set(parent, recordedMs);
    return ranBackwards(directories.of(parent).entriesMs, recordedMs) ? REASONS.older : null;
  };

  return (finding) => {
    const { path, placed, observed } = finding;
    const volume = evidence.otherVolume(path);
    // What a new volume brings is an addition. What it lacks or hides was not removed.
    if (volume !== null)
      return isLive(placed?.item) && !(isDirectory(placed.item) && observed?.type === 'directory')
        ? volume
        : null;
    const { arrivedMs, entriesMs } = directories.of(parentOf(path));
    const changedMs = observed ? Math.max(arrivedMs, observed.ctimeMs) : entriesMs;
    return (
      wentBack(finding, changedMs) ??
      lostItsData(finding) ??
      (evidence.ranOutOfRoom(finding) ? REASONS.truncated : null) ??
      (wasDropped(finding) ? REASONS.dropped : null) ??
      (cuts.some((cut) => wasUnderWay(changedMs, cut)) ? REASONS.interrupted : null)
    );
  };
}

/** Reproducible builds share their mtime, which is then a whole second. No other two versions do. */
function seemsUnwritten({ placed, observed }: Finding): boolean {
  if (!isFile(placed?.item) || observed?.type !== 'file') return false;
  const [inode, , mtimeMs] = placed.signature;
  const same = observed.ino === inode && observed.size === placed.item.size && observed.mtimeMs === mtimeMs;
  return same && mtimeMs % 1000 !== 0;
}

/**
 * Once the findings have been read: the corrupt files that a `chown -R` or the like has brought to light,
 * with the reason. One such file alone is an edit whose author has restored the mtime.
 */
export function rottenAmong(findings: readonly Finding[], edits: readonly Edit[]): [string, string][] {
  const swept = findings.filter(seemsUnwritten);
  if (swept.length < 2) return [];
  const rewritten = new Set(
    edits.flatMap(({ path, before, after }) => (before?.hash === after?.item.hash ? [] : path)),
  );
  const rotten = swept.filter(({ path }) => rewritten.has(path));
  return rotten.length < swept.length ? rotten.map(({ path }) => [path, REASONS.rotten]) : [];
}
