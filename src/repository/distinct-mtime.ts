import { isFile, type Item } from './item.js';

// An ETag, a code cache and Tomcat know a file by its size and its mtime, most only to the second. Reproducible
// builds give every version the same mtime, so such a version gets a *stamp* in its place.

const SECOND_MS = 1000;
/** A stamp is a whole second and one microsecond, by which the next version knows that it is one. */
const MARK_MS = 0.001;
/** Stamps run ahead of the clock while versions come faster than one a second. Any mtime further ahead is a wrong clock's. */
const MOST_AHEAD_MS = 60_000;

const secondOf = (ms = 0) => Math.floor(ms / SECOND_MS);
const isStamp = (ms = 0) => Math.round((ms % SECOND_MS) / MARK_MS) === 1;

/** An mtime in a later second than `lastMs`. */
export function stampAfter(lastMs: number, now: number): number {
  const next = secondOf(lastMs) + 1;
  return (lastMs > now + MOST_AHEAD_MS ? secondOf(now) : Math.max(secondOf(now), next)) * SECOND_MS + MARK_MS;
}

/** Whether a file that was copied in with this mtime may look like an earlier version of its path. */
export function repeatsMtime(mtimeMs: number, last: Item | null): boolean {
  if (!isFile(last) || isStamp(mtimeMs)) return false;
  return secondOf(mtimeMs) === secondOf(last.mtime) || (isStamp(last.mtime) && mtimeMs < (last.mtime ?? 0));
}

/**
 * The mtime for a new version that a deploy brings: its own, if that is later than every earlier version's.
 * `wentBack`: the last record restored an earlier version, so that those in between had later mtimes than it has.
 */
export function mtimeToDeploy(given: number, last: Item | null, wentBack: boolean, now: number): number {
  const mtime = Math.min(given, now);
  if (!last) return mtime;
  const lastMs = isFile(last) && !wentBack ? (last.mtime ?? 0) : Math.max(last.mtime ?? 0, last.timestamp);
  return secondOf(mtime) > secondOf(lastMs) ? mtime : stampAfter(lastMs, now);
}

/** The mtime for a version that comes back: the one that it had, unless the version that it replaces looks the same. */
export function mtimeToRestore(given: number, last: Item | null, now: number): number {
  return isFile(last) && secondOf(given) === secondOf(last.mtime) ? stampAfter(last.mtime ?? 0, now) : given;
}
