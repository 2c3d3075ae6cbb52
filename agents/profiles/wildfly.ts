import { closeSync, constants, fchownSync, fstatSync, openSync, readSync, rmSync, type Stats } from 'node:fs';
import { Tree } from '../../src/repository/disk/tree.js';
import { isAtOrBelow, parentOf } from '../../src/repository/path.js';
import { look, poll, type Profile, type ProfileParts } from './profile.js';

/** The scanner goes into every directory but those of this name and META-INF. */
const SKIPPED = 'WEB-INF';
const MARKERS = '(?:deployed|failed|isdeploying|isundeploying|undeployed|pending|dodeploy)';
const ARCHIVES = '(?:war|ear|jar|rar|sar|wab|esb)';
const MARKER = new RegExp(`(?:^[^/]+|\\.(?:${ARCHIVES}|xml))\\.${MARKERS}$`, 'i');
const ARCHIVE_ON_THE_WAY = new RegExp(`^.*?\\.${ARCHIVES}(?=/|$)`, 'is');
const OUT_OF_REACH = /(?:^|\/)(?:WEB|META)-INF\//i;
/** It scans every 5 s. One that has not reacted in this time is taken not to be running. */
const PICKUP_MS = 10_000;
const QUOTED_BYTES = 1000;

/** What the scanner deploys of these paths: archives, packed or exploded, at any depth, and descriptors at the top. */
function deployablesOf(paths: readonly string[]): string[] {
  const descriptor = (path: string) => (parentOf(path) === '' && path.endsWith('.xml') ? path : []);
  const names = new Set(paths.flatMap((path) => ARCHIVE_ON_THE_WAY.exec(path)?.[0] ?? descriptor(path)));
  return [...names].filter((name) => !OUT_OF_REACH.test(name));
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

  /**
   * The scanner takes a packed archive by itself, and may have been quicker than the agent. A marker's
   * ctime does not tell: it changes when the marker is carried into a new version of its directory.
   */
  function isTaken(name: string, archive: Stats): boolean {
    const isWrittenSince = (suffix: string) => (marker(name, suffix)?.mtimeMs ?? -1) >= archive.ctimeMs;
    if (isWrittenSince('isdeploying') || isWrittenSince('failed')) return true;
    // `.deployed` gets the mtime of what was deployed.
    return (
      isFresh(name, 'deployed') && Math.abs((marker(name, 'deployed')?.mtimeMs ?? 0) - archive.mtimeMs) < 1
    );
  }

  function ask(name: string): void {
    const stats = look(directory, name);
    askedAtMs.delete(name);
    remove(`${name}.dodeploy`);
    // The scanner does not undeploy an exploded deployment just because it is gone.
    if (!stats) return remove(`${name}.deployed`);
    if (marker(name, 'skipdeploy') || (stats.isFile() && isTaken(name, stats))) return;
    withMarker(`${name}.dodeploy`, constants.O_WRONLY | constants.O_CREAT | constants.O_EXCL, (fd) => {
      askedAtMs.set(name, fstatSync(fd).ctimeMs);
      if (owner) fchownSync(fd, owner.uid, owner.gid);
    });
  }

  function failureOf(name: string): string {
    const bytes = Buffer.alloc(QUOTED_BYTES);
    const length = withMarker(`${name}.failed`, constants.O_RDONLY, (fd) => readSync(fd, bytes));
    return bytes.toString('utf8', 0, length).replace(/\s+/g, ' ').trim();
  }

  function awaited(name: string, elapsedMs: number, begun: Set<string>): boolean {
    if (!look(directory, name) || marker(name, 'skipdeploy')) return false;
    if (marker(name, 'isdeploying') ?? marker(name, 'pending')) {
      begun.add(name);
      return true;
    }
    // The scanner removes `.dodeploy` when it has an outcome. Until then the markers are the old version's.
    if (!marker(name, 'dodeploy')) {
      if (isFresh(name, 'failed')) {
        const failure = failureOf(name);
        // The text follows the file.
        if (failure === '' && elapsedMs < PICKUP_MS) return true;
        throw new Error(`the server failed to deploy ${name}: ${failure}`);
      }
      if (isFresh(name, 'deployed')) return false;
    }
    return begun.has(name) || elapsedMs < PICKUP_MS;
  }

  return {
    // A scan skips names with a leading dot, and the search for markers at the server's start skips archives.
    hiddenName: '.deploysync/staging.jar',
    formerHiddenName: SKIPPED,
    serverFiles: (path, isDirectory) => isAtOrBelow(path, SKIPPED) || (!isDirectory && MARKER.test(path)),
    tell: (paths) => deployablesOf(paths).forEach(ask),
    reloaded(paths, timeoutMs, signal) {
      const names = deployablesOf(paths);
      const begun = new Set<string>();
      return poll(
        (elapsedMs) => {
          const [first] = names.filter((name) => awaited(name, elapsedMs, begun));
          return first && `the server has not finished deploying ${first}`;
        },
        timeoutMs,
        signal,
      );
    },
  };
}
