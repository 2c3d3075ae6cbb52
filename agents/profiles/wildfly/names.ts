import { Tree } from '../../../src/repository/disk/tree.js';
import { childOf, nameOf } from '../../../src/repository/path.js';
import { attempt } from '../java-processes.js';

// What WildFly's deployment scanner makes of a name.

const ARCHIVES = '(?:[ejrsw]ar|wab|esa)';
const MARKERS = '(?:deployed|failed|isdeploying|isundeploying|undeployed|pending|dodeploy)';
const ARCHIVE = new RegExp(`\\.${ARCHIVES}$`, 'i');
const MARKER = new RegExp(`(?:^[^/]+|\\.(?:${ARCHIVES}|xml))\\.${MARKERS}$`, 'i');
const FILTERED =
  /^(?:[#%,.]|_\$)|(?:[#$%~]|,v|\.(?:BAK|bak|old|orig|tmp|rej|sh|txt))$|^(?:CVS|CVS\.admin|RCS|RCSLOG|SCCS|TAGS|core|tags)$/;
const PART_OF_AN_APP = /^(?:WEB|META)-INF$/i;
const MOST_ENTRIES = 10_000;

export const isArchive = (name: string): boolean => ARCHIVE.test(name);
export const isMarker = (path: string): boolean => MARKER.test(path);
const isDeployable = (name: string) => isArchive(name) || name.endsWith('.xml');

export interface Deployable {
  readonly name: string;
  /** Why the scanner never deploys it, and the cure. */
  readonly obstacle: string | null;
}

/** The archive, packed or exploded, or the descriptor that this path is or lies in. */
export function deployableOf(path: string): Deployable | undefined {
  const names = path.split('/');
  const at = names.findIndex((name) => isDeployable(name) || PART_OF_AN_APP.test(name));
  if (at < 0) return undefined;
  if (!isDeployable(names[at] ?? '')) {
    const name = names.slice(0, at).join('/');
    const obstacle = `WildFly deploys no directory without an archive's suffix; name it ${nameOf(name)}.war`;
    return at === 0 ? undefined : { name, obstacle };
  }
  const name = names.slice(0, at + 1).join('/');
  const filtered = names.slice(0, at + 1).find((each) => FILTERED.test(each));
  const obstacle = filtered && `WildFly's scanner skips the name ${filtered}, and so ${name}; rename it`;
  return { name, obstacle: obstacle ?? null };
}

/** The paths that a scan comes across, markers included. */
export function scannedPaths(directory: string): string[] {
  const tree = new Tree(directory);
  const paths: string[] = [];
  for (let folder, folders = ['']; paths.length < MOST_ENTRIES && (folder = folders.pop()) !== undefined;) {
    const parent = folder;
    for (const name of attempt(() => tree.list(parent))?.slice(0, MOST_ENTRIES) ?? []) {
      if (FILTERED.test(name)) continue;
      const path = childOf(parent, name);
      paths.push(path);
      const mayEnter = !isDeployable(name) && !PART_OF_AN_APP.test(name);
      if (mayEnter && attempt(() => tree.stat(path))?.isDirectory()) folders.push(path);
    }
  }
  tree.release();
  return paths;
}

/** WildFly names a deployment by its last name alone, so two of one name replace each other at every scan. */
export const namesakeOf = (name: string, scanned: readonly string[]): string | undefined =>
  scanned.find(
    (path) =>
      path !== name &&
      nameOf(path) === nameOf(name) &&
      isDeployable(path) &&
      !scanned.includes(`${path}.skipdeploy`),
  );
