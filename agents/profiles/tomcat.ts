import { Cell } from '../../src/repository/index/database.js';
import { openPlacement } from '../../src/repository/index/placement.js';
import { isDirectory } from '../../src/repository/item.js';
import { byDeployment, isAtOrBelow } from '../../src/repository/path.js';
import { look, poll, type Profile, type ProfileParts } from './profile.js';

/** Tomcat skips a directory of this name in its appBase. It would deploy one whose name begins with a dot. */
const SKIPPED = 'WEB-INF';
/** Tomcat looks for changes every 10 s, and caches static files for 5 s. */
const [SCAN_MS, CACHE_MS] = [12_000, 5_000];

const unpackedName = (name: string) => /^(.+)\.war$/is.exec(name)?.[1];

export function tomcat({ directory, database }: ProfileParts): Profile {
  const placement = openPlacement(database);
  /** The directories that were seen to be unpacked, so that what is left of one without its WAR and tracker is known. */
  const known = new Cell<[name: string, identity: string][]>(database, 'tomcat-unpacked', []);
  const trackerOf = (name: string) => look(directory, `${name}/META-INF/war-tracker`);

  function owns(name: string): boolean {
    const stats = look(directory, name);
    if (!stats?.isDirectory()) return false;
    const identity = `${stats.ino} ${stats.birthtimeMs}`;
    if (known.value.some((entry) => entry[0] === name && entry[1] === identity)) return true;
    const placed = placement.get(name);
    // Content stays content when a WAR of its name appears: Tomcat then serves the directory as it is.
    if (placed && isDirectory(placed.item) && placed.signature[0] === stats.ino && !trackerOf(name))
      return false;
    const hasWar = ['war', 'WAR'].some(
      (extension) => look(directory, `${name}.${extension}`)?.isDirectory() === false,
    );
    if (!hasWar && !trackerOf(name)) return false;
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
  function awaited(name: string, paths: readonly string[], elapsedMs: number, tracked: Set<string>): boolean {
    const unpacked = unpackedName(name);
    const stats = look(directory, name);
    if (unpacked === undefined || stats?.isDirectory()) {
      if (stats && !stats.isDirectory()) return false;
      return (
        elapsedMs <
        (!stats || paths.some((path) => isAtOrBelow(path, `${name}/WEB-INF`)) ? SCAN_MS : CACHE_MS)
      );
    }
    const tracker = trackerOf(unpacked);
    if (!tracker) return !tracked.has(name) && elapsedMs < SCAN_MS;
    tracked.add(name);
    return !stats || Math.abs(tracker.mtimeMs - stats.mtimeMs) >= 1;
  }

  return {
    hiddenName: SKIPPED,
    serverFiles: (path) => isAtOrBelow(path, SKIPPED),
    owns,
    rivalOf: ({ relativePath: name, directory: exploded }) => (exploded ? `${name}.war` : unpackedName(name)),
    reloaded(paths, timeoutMs, signal) {
      const changed = [...byDeployment(paths, (path) => path)];
      const tracked = new Set<string>();
      return poll(
        (elapsedMs) => {
          const [first] = changed.filter(([name, below]) => awaited(name, below, elapsedMs, tracked));
          return first && `Tomcat, which must be running with autoDeploy, has not reloaded ${first[0]}`;
        },
        timeoutMs,
        signal,
      );
    },
  };
}
