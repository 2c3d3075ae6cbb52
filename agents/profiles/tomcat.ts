import { byDeployment, deploymentOf, isAtOrBelow } from '../../src/repository/path.js';
import { LogFollower } from './log-follower.js';
import type { Profile, ProfileParts } from './profile.js';
import { CompiledPages } from './tomcat/compiled-pages.js';
import { Descriptors } from './tomcat/descriptors.js';
import { TomcatFinder } from './tomcat/installation.js';
import { LeftOvers } from './tomcat/left-overs.js';
import { SKIPPED, supersedes, unpackedName } from './tomcat/names.js';
import { isCleanedUp } from './tomcat/old-versions.js';
import { UnpackedDirectories } from './tomcat/unpacked.js';
import { awaitVerdicts } from './tomcat/verdict.js';

export function tomcat(parts: ProfileParts): Profile {
  const { directory, database, stateDir } = parts;
  const finder = new TomcatFinder(parts);
  const log = new LogFollower(directory, finder.logs);
  const unpacked = new UnpackedDirectories(directory, database);
  const leftOvers = new LeftOvers(directory, unpacked, finder);
  const pages = new CompiledPages(directory, finder);
  const descriptors =
    stateDir === undefined
      ? undefined
      : new Descriptors(directory, stateDir, finder, (name) => unpacked.has(name));
  let formerPid: number | undefined;
  let lastSwitched = new Set<string>();

  return {
    hiddenName: SKIPPED,
    serverFiles: (path) => isAtOrBelow(path, SKIPPED),
    owns(name) {
      // A WAR is asked about before it is removed, which is the last chance to see the two together.
      const own = unpackedName(name);
      if (own !== undefined) unpacked.has(own);
      return unpacked.has(name) || leftOvers.reserves(name);
    },
    castOffs() {
      // This is asked after each switch and before any hook, also on a node with no health check.
      if (descriptors) {
        descriptors.tend();
        pages.tend();
      }
      return leftOvers.castOffs();
    },
    problems: () => [...leftOvers.problems(), ...(descriptors?.problems() ?? [])],
    oldVersions: {
      supersedes,
      isCleanedUp: (name, placedAtMs) => isCleanedUp({ directory, finder, log, unpacked }, name, placedAtMs),
    },
    rivalOf: ({ relativePath: name, directory: exploded }) => (exploded ? `${name}.war` : unpackedName(name)),
    observe: log.observe,
    beforeSwitch(paths) {
      formerPid = finder.find(0).pid;
      lastSwitched = new Set(paths.map(deploymentOf));
      log.beforeSwitch(paths);
    },
    reloaded(paths, timeoutMs, signal) {
      const changes = byDeployment(paths, (path) => path);
      const before = { formerPid, switched: lastSwitched };
      [formerPid, lastSwitched] = [undefined, new Set()];
      return awaitVerdicts(
        { directory, finder, log, pages, descriptors, ...before },
        changes,
        timeoutMs,
        signal,
      );
    },
  };
}
