import { utimesSync } from 'node:fs';
import { Tree } from '../../src/repository/disk/tree.js';
import { causeOf } from '../../src/base/errors.js';
import { deploymentOf, isAtOrBelow } from '../../src/repository/path.js';
import type { Profile, ProfileParts } from './profile.js';

const DESCRIPTOR = '.xml';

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
export function jetty({ directory }: ProfileParts): Profile {
  return {
    tell(paths) {
      const loaded = paths.filter((path) => isAtOrBelow(path, `${deploymentOf(path)}/WEB-INF`));
      for (const name of new Set(loaded.map(deploymentOf))) touch(directory, name);
    },
    companionsOf(name) {
      if (!name.endsWith(DESCRIPTOR)) return [name.replace(/\.war$/, '') + DESCRIPTOR];
      const base = name.slice(0, -DESCRIPTOR.length);
      return [`${base}.war`, base];
    },
    // A descriptor comes first and goes last, so that its app never stands alone.
    rankOf({ deployment, targets }) {
      if (!deployment.endsWith(DESCRIPTOR)) return 0;
      return targets.get(deployment) === null ? 1 : -1;
    },
    // It scans every second, and takes a file once two scans have found it the same.
    holdMs: 5_000,
  };
}
