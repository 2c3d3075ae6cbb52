import { closeSync, constants, fchownSync, fstatSync, openSync, readSync, rmSync } from 'node:fs';
import { Tree } from '../../src/repository/disk/tree.js';
import { isAtOrBelow, parentOf } from '../../src/repository/path.js';
import { look, poll, type Profile, type ProfileParts } from './profile.js';

/** The scanner goes into every directory but those of this name and META-INF. */
const SKIPPED = 'WEB-INF';
const MARKERS = '(?:deployed|failed|isdeploying|isundeploying|undeployed|pending|dodeploy)';
const ARCHIVES = '(?:war|ear|jar|rar|sar|wab|esb)';
const MARKER = new RegExp(`(?:^[^/]+|\\.(?:${ARCHIVES}|xml))\\.${MARKERS}$`, 'i');
const ARCHIVE_ON_THE_WAY = new RegExp(`^.*?\\.${ARCHIVES}(?=/|$)`, 'is');
/** It scans every 5 s. One that has not reacted in this time is taken not to be running. */
const PICKUP_MS = 10_000;
const QUOTED_BYTES = 1000;

/** What the scanner deploys of these paths: archives, packed or exploded, at any depth, and descriptors at the top. */
function deployablesOf(paths: readonly string[]): string[] {
  const descriptor = (path: string) => (parentOf(path) === '' && path.endsWith('.xml') ? path : []);
  return [...new Set(paths.flatMap((path) => ARCHIVE_ON_THE_WAY.exec(path)?.[0] ?? descriptor(path)))];
}

export function wildfly({ directory, owner }: ProfileParts): Profile {
  /** When each deployment was asked for, by the filesystem's clock. An older marker is about the old version. */
  const askedAtMs = new Map<string, number>();
  const marker = (name: string, suffix: string) => look(directory, `${name}.${suffix}`);
  const isFresh = (name: string, suffix: string) =>
    (marker(name, suffix)?.ctimeMs ?? -1) >= (askedAtMs.get(name) ?? look(directory, name)?.ctimeMs ?? 0);

  function withMarker<Result>(name: string, flags: number, use: (fd: number) => Result): Result {
    const tree = new Tree(directory);
    try {
      // The server's user can write here, and must not be able to lead the agent elsewhere.
      const fd = openSync(tree.entry(name), flags | constants.O_NOFOLLOW | constants.O_NONBLOCK, 0o644);
      try {
        return use(fd);
      } finally {
        closeSync(fd);
      }
    } finally {
      tree.release();
    }
  }

  function remove(name: string): void {
    const tree = new Tree(directory);
    try {
      if (tree.stat(name)) rmSync(tree.entry(name));
    } finally {
      tree.release();
    }
  }

  function ask(name: string): void {
    const stats = look(directory, name);
    askedAtMs.delete(name);
    remove(`${name}.dodeploy`);
    // The scanner does not undeploy an exploded deployment just because it is gone.
    if (!stats) return remove(`${name}.deployed`);
    // On the node where an archive was dropped, the scanner may have been quicker than the cluster.
    if (stats.isFile() && ['deployed', 'failed', 'isdeploying'].some((suffix) => isFresh(name, suffix)))
      return;
    withMarker(`${name}.dodeploy`, constants.O_WRONLY | constants.O_CREAT | constants.O_EXCL, (fd) => {
      askedAtMs.set(name, fstatSync(fd).ctimeMs);
      if (owner) fchownSync(fd, owner.uid, owner.gid);
    });
  }

  function awaited(name: string, elapsedMs: number): boolean {
    if (!look(directory, name)) return false;
    if (marker(name, 'isdeploying') ?? marker(name, 'pending')) return true;
    if (isFresh(name, 'failed')) {
      const bytes = Buffer.alloc(QUOTED_BYTES);
      const length = withMarker(`${name}.failed`, constants.O_RDONLY, (fd) => readSync(fd, bytes));
      throw new Error(
        `the server failed to deploy ${name}: ${bytes.toString('utf8', 0, length).replace(/\s+/g, ' ').trim()}`,
      );
    }
    return !isFresh(name, 'deployed') && elapsedMs < PICKUP_MS;
  }

  return {
    hiddenName: SKIPPED,
    serverFiles: (path, isDirectory) => isAtOrBelow(path, SKIPPED) || (!isDirectory && MARKER.test(path)),
    tell: (paths) => deployablesOf(paths).forEach(ask),
    reloaded(paths, timeoutMs, signal) {
      const names = deployablesOf(paths);
      return poll(
        (elapsedMs) => {
          const [first] = names.filter((name) => awaited(name, elapsedMs));
          return first && `the server has not finished deploying ${first}`;
        },
        timeoutMs,
        signal,
      );
    },
  };
}
