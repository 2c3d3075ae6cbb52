import { isFile, type Item } from './item.js';

// An ETag, a code cache and Tomcat know a file by its size and its mtime, most only to the second. Reproducible
// builds give every version the same mtime, so such a version gets a *stamp* in its place.

const SECOND_MS = 1000;
/** A stamp is a whole second and one microsecond, by which the next version knows that it is one. */
const MARK_MS = 0.001;
/** No stamp lies further ahead. An mtime that does is a wrong clock's. */
export const MOST_AHEAD_MS = SECOND_MS + 1;

const secondOf = (ms = 0) => Math.floor(ms / SECOND_MS);
const isStamp = (ms = 0) => Math.round((ms % SECOND_MS) / MARK_MS) === 1;

/** An mtime in a later second than `lastMs`. */
export function stampAfter(lastMs: number, now: number): number {
  const next = secondOf(lastMs) + 1;
  return (next === secondOf(now) + 1 ? next : secondOf(now)) * SECOND_MS + MARK_MS;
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
export function mtimeToDeploy(file: Item, last: Item | null, wentBack: boolean, now: number): number {
  const mtime = Math.min(file.mtime ?? now, now);
  if (!last) return mtime;
  const lastMs = isFile(last) && !wentBack ? (last.mtime ?? 0) : Math.max(last.mtime ?? 0, last.timestamp);
  if (secondOf(mtime) > secondOf(lastMs)) return mtime;
  const stamp = stampAfter(lastMs, now);
  // Its size tells it apart, which spares waiting for the next second.
  return stamp > now + MARK_MS && isFile(last) && !wentBack && file.size !== last.size && now > lastMs
    ? now
    : stamp;
}

/** The mtime for a version that comes back: the one that it had, unless the version that it replaces looks the same. */
export function mtimeToRestore(given: number, last: Item | null, now: number): number {
  return isFile(last) && secondOf(given) === secondOf(last.mtime) ? stampAfter(last.mtime ?? 0, now) : given;
}
