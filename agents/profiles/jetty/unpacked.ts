import { lutimesSync, readdirSync, statSync, type Stats } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { bornAtMs } from '../../../src/repository/disk/content-directory.js';
import { Tree } from '../../../src/repository/disk/tree.js';
import { attempt } from '../java-processes.js';

// Jetty keeps what it has unpacked in JETTY_BASE/work, if that exists, and unpacks again only a WAR with a later
// mtime than the copy's. A rollback, or a build from before the last release, has an earlier one.

const MOST_COMPILED = 50_000;

/** Jasper keeps a compiled JSP that has the mtime of its source, and a reproducible build gives every version the same. */
function outdateCompiled(folder: string, beforeMs: number): void {
  const tree = new Tree(folder);
  const paths = ['jsp'];
  for (const path of paths) {
    const stats = attempt(() => tree.stat(path));
    if (stats?.isDirectory())
      for (const name of attempt(() => tree.list(path))?.slice(0, MOST_COMPILED - paths.length) ?? [])
        paths.push(`${path}/${name}`);
    else if (stats?.isFile() && stats.ctimeMs < beforeMs) attempt(() => lutimesSync(tree.entry(path), 1, 1));
  }
  tree.release();
}

/** Makes Jetty compile again the JSPs that it compiled before it unpacked this copy. */
export function outdateJsps(root: string): void {
  const copy = basename(root) === 'webapp' ? attempt(() => statSync(root)) : undefined;
  if (copy) outdateCompiled(dirname(root), bornAtMs(copy) || copy.ctimeMs);
}

/** Makes Jetty unpack the WAR, and compile its JSPs, anew. */
export function outdateCopies(base: string, war: string): void {
  const work = join(base, 'work');
  const part = `-${war.replace(/[^\p{L}\p{N}$_-]/gu, '_')}-`.replaceAll('-', '_');
  for (const name of attempt(() => readdirSync(work)) ?? [])
    if (name.replaceAll('-', '_').includes(part)) {
      attempt(() => lutimesSync(join(work, name, 'webapp'), 1, 1));
      outdateCompiled(join(work, name), Infinity);
    }
}

/** Whether the directory that Jetty serves a WAR from is older than the WAR. */
export function isOldCopy(root: string, stem: string, war: Stats): boolean {
  const copy = ['webapp', stem].includes(basename(root)) ? attempt(() => statSync(root)) : undefined;
  return copy !== undefined && (bornAtMs(copy) || copy.ctimeMs) < war.ctimeMs;
}
