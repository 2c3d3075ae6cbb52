import { lutimesSync, readdirSync, statSync, type Stats } from 'node:fs';
import { basename, join } from 'node:path';
import { bornAtMs } from '../../../src/repository/disk/content-directory.js';
import { attempt } from '../java-processes.js';

// Jetty keeps what it has unpacked in JETTY_BASE/work, if that exists, and unpacks again only a WAR with a later
// mtime than the copy's. A rollback, or a build from before the last release, has an earlier one.

/** Makes Jetty unpack the WAR anew. */
export function outdateCopies(base: string, war: string): void {
  const work = join(base, 'work');
  const part = `-${war.replace(/[^\p{L}\p{N}$_-]/gu, '_')}-`.replaceAll('-', '_');
  for (const name of attempt(() => readdirSync(work)) ?? [])
    if (name.replaceAll('-', '_').includes(part))
      attempt(() => lutimesSync(join(work, name, 'webapp'), 1, 1));
}

/** Whether the directory that Jetty serves a WAR from is older than the WAR. */
export function isOldCopy(root: string, stem: string, war: Stats): boolean {
  const copy = ['webapp', stem].includes(basename(root)) ? attempt(() => statSync(root)) : undefined;
  return copy !== undefined && (bornAtMs(copy) || copy.ctimeMs) < war.ctimeMs;
}
