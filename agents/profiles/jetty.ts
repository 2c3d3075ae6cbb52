import { utimesSync } from 'node:fs';
import { causeOf } from '../../src/base/errors.js';
import { Tree } from '../../src/repository/disk/tree.js';
import { byDeployment } from '../../src/repository/path.js';
import { attempt } from './java-processes.js';
import { appsOf, isLoaded, isSidecar, isWar, stemOf } from './jetty/apps.js';
import { JettyFinder } from './jetty/installation.js';
import { Siblings } from './jetty/siblings.js';
import { outdateCopies } from './jetty/unpacked.js';
import { awaitVerdicts, type VerdictParts } from './jetty/verdicts.js';
import { LogFollower } from './log-follower.js';
import type { Profile, ProfileParts } from './profile.js';

const MOST_SWITCHES = 10_000;

/** Jetty looks only at a directory's own mtime, which a change further down leaves alone, and which does not travel. */
function touch(directory: string, name: string): void {
  const tree = new Tree(directory);
  try {
    const now = new Date();
    if (tree.stat(name)?.isDirectory()) utimesSync(tree.directory(name), now, now);
  } catch (error) {
    throw new Error(
      `cannot touch ${name} for Jetty to reload it: ${causeOf(error)}; run the agent as its owner or as root`,
      { cause: error },
    );
  } finally {
    tree.release();
  }
}

/** `app.xml` takes precedence over `app.war` and `app/`, which Jetty deploys as they are when they stand alone. */
export function jetty(parts: ProfileParts): Profile {
  const { directory, database } = parts;
  const finder = new JettyFinder(parts);
  const log = new LogFollower(directory, finder.logs);
  // The watcher has passed over it so far.
  const freed = (name: string) => attempt(() => touch(directory, name));
  const { owns, overwrites, withholds, castOffs, problems } = new Siblings(directory, database, freed);
  const rejections: VerdictParts['rejections'] = new Map();
  const switches = new Map<string, number>();

  return {
    ...{ owns, overwrites, withholds, castOffs, problems },
    rivalOf: ({ relativePath: name, directory: exploded }) =>
      exploded ? `${name}.war` : isWar(name) ? stemOf(name) : undefined,
    companionsOf(name) {
      const stem = stemOf(name);
      const all = [`${stem}.xml`, `${stem}.properties`, ...(isSidecar(name) ? [`${stem}.war`, stem] : [])];
      return all.filter((other) => other !== name);
    },
    // A descriptor comes first and goes last, so that its app never stands alone.
    rankOf({ deployment, targets }) {
      if (!isSidecar(deployment)) return 0;
      return targets.get(deployment) === null ? 1 : -1;
    },
    observe: log.observe,
    beforeSwitch(paths) {
      log.observe();
      if (switches.size > MOST_SWITCHES) switches.clear();
      if (rejections.size > MOST_SWITCHES) rejections.clear();
      for (const name of byDeployment(paths, (path) => path).keys()) switches.set(name, Date.now());
    },
    tell(paths) {
      const base = finder.find()?.base;
      for (const [name, below] of byDeployment(paths, (path) => path)) {
        if (isWar(name) && base !== undefined) outdateCopies(base, name);
        if (
          below.some((path) => path !== name) &&
          isLoaded(
            name,
            below.filter((path) => path !== name),
          )
        )
          touch(directory, name);
      }
    },
    reloaded(paths, timeoutMs, signal) {
      const apps = appsOf(directory, paths, { watchesAll: finder.find(0)?.watchesAll ?? true, owns });
      const asked = new Map(apps.flatMap(({ changed }) => changed.map((name) => [name, switches.get(name)])));
      for (const name of asked.keys()) switches.delete(name);
      return awaitVerdicts(
        { directory, finder, log, rejections, switchedAtMs: (name) => asked.get(name) },
        paths,
        apps,
        timeoutMs,
        signal,
      );
    },
    // With no log there is no sign of a reload. It scans every second, and takes a file once two scans have found it the same.
    holdMs: 5_000,
  };
}
