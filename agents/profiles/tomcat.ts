import type { Stats } from 'node:fs';
import { bornAtMs, identityOf } from '../../src/repository/disk/content-directory.js';
import { Cell } from '../../src/repository/index/database.js';
import { openPlacement } from '../../src/repository/index/placement.js';
import { isDirectory } from '../../src/repository/item.js';
import { byDeployment, isAtOrBelow } from '../../src/repository/path.js';
import type { Problem } from '../../src/base/problems.js';
import { look, poll, type Profile, type ProfileParts } from './profile.js';

/** Tomcat skips a directory of this name in its appBase. It would deploy one whose name begins with a dot. */
const SKIPPED = 'WEB-INF';
/** Tomcat looks for changes every 10 s, and caches static files for 5 s. */
const [SCAN_MS, CACHE_MS] = [12_000, 5_000];

const unpackedName = (name: string) => /^(.+)\.war$/is.exec(name)?.[1];

/** Java keeps an mtime to the millisecond, and old versions of it to the second. */
const isStampedFor = (tracker: Stats, war: Stats) =>
  Math.abs(tracker.mtimeMs - war.mtimeMs) < 1 || tracker.mtimeMs === Math.floor(war.mtimeMs / 1000) * 1000;

export function tomcat({ directory, database }: ProfileParts): Profile {
  const placement = openPlacement(database);
  /** The directories that were seen to be unpacked, so that what is left of one without its WAR and tracker is known. */
  const known = new Cell<[name: string, identity: string][]>(database, 'tomcat-unpacked', []);
  const trackerOf = (name: string) => look(directory, `${name}/META-INF/war-tracker`);

  const isBesideWar = (name: string) =>
    ['war', 'WAR'].some((extension) => look(directory, `${name}.${extension}`)?.isDirectory() === false);
  let aloneSinceMs = new Map<string, number>();

  /** A Tomcat that was stopped when a WAR went deploys its directory at the next start. */
  function leftOvers(): Problem[] {
    const now = performance.now();
    const alone = known.value.map(([name]) => name).filter((name) => !isBesideWar(name) && owns(name));
    aloneSinceMs = new Map(alone.map((name) => [name, aloneSinceMs.get(name) ?? now]));
    const message =
      'its WAR is gone, and Tomcat has not removed it, so will serve it again at its start; remove it';
    return [...aloneSinceMs].flatMap(([path, sinceMs]) =>
      now - sinceMs > SCAN_MS ? { code: 'left-over', path, message } : [],
    );
  }

  /** A directory that Tomcat makes in the place of another often gets its inode. */
  function isPlaced(name: string, stats: Stats): boolean {
    const placed = placement.get(name);
    if (!placed || !isDirectory(placed.item)) return false;
    const [inode, , , ctimeMs] = placed.signature;
    return inode === stats.ino && (ctimeMs === 0 || bornAtMs(stats) <= ctimeMs);
  }

  function owns(name: string): boolean {
    const stats = look(directory, name);
    if (!stats?.isDirectory()) return false;
    const hasWar = isBesideWar(name);
    const hasTracker = trackerOf(name) !== undefined;
    // Content stays content beside a WAR of its name, and also if it was copied with a tracker in it.
    if (!(hasWar && hasTracker) && isPlaced(name, stats)) return false;
    const identity = identityOf(stats);
    if (known.value.some((entry) => entry[0] === name && entry[1] === identity)) return true;
    if (!hasWar && !hasTracker) return false;
    try {
      known.set([
        ...known.value.filter(([other]) => other !== name && look(directory, other)),
        [name, identity],
      ]);
    } catch {
      // The disk is full. It is noted at the next look.
    }
    return true;
  }

  /** Tomcat stops the old version, unpacks the WAR, and then gives the tracker the WAR's mtime. */
  function awaited(
    name: string,
    paths: readonly string[],
    elapsedMs: number,
    unpacking: Set<string>,
  ): boolean {
    const unpacked = unpackedName(name);
    const stats = look(directory, name);
    if (unpacked === undefined || stats?.isDirectory()) {
      if (stats && !stats.isDirectory()) return false;
      const needsScan = !stats || paths.some((path) => path === name || isAtOrBelow(path, `${name}/WEB-INF`));
      return elapsedMs < (needsScan ? SCAN_MS : CACHE_MS);
    }
    if (owns(unpacked)) unpacking.add(name);
    // With unpackWARs="false" there is nothing to see.
    if (!unpacking.has(name)) return elapsedMs < SCAN_MS;
    const tracker = trackerOf(unpacked);
    return stats ? !tracker || !isStampedFor(tracker, stats) : tracker !== undefined;
  }

  return {
    hiddenName: SKIPPED,
    serverFiles: (path) => isAtOrBelow(path, SKIPPED),
    owns,
    problems: leftOvers,
    rivalOf: ({ relativePath: name, directory: exploded }) => (exploded ? `${name}.war` : unpackedName(name)),
    reloaded(paths, timeoutMs, signal) {
      const changed = [...byDeployment(paths, (path) => path)];
      const unpacking = new Set<string>();
      return poll(
        (elapsedMs) => {
          const [first] = changed.filter(([name, below]) => awaited(name, below, elapsedMs, unpacking));
          return first && `Tomcat, which must be running with autoDeploy, has not reloaded ${first[0]}`;
        },
        timeoutMs,
        signal,
      );
    },
  };
}
