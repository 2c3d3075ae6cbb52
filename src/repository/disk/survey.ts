import type { Stats } from 'node:fs';
import { causeOf, isAbsence } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import type { Ignores } from '../ignore-rules.js';
import { withSnapshot } from '../index/database.js';
import { placedBelow, type Placed, type Placement } from '../index/placement.js';
import { isDirectory, isLive } from '../item.js';
import type { Pace } from '../../base/pace.js';
import { childOf, inTreeOrder, nameOf, parentOf, pathFault, subtrees } from '../path.js';
import type { Problem } from '../../base/problems.js';
import { bornAtMs } from './content-directory.js';
import type { Layout } from './layout.js';
import type { TemporaryFiles } from './temporary-files.js';
import { isSpecial, modeOf, type Tree } from './tree.js';

/** The part of `Stats` that a scan needs; a whole one weighs five times as much. */
export interface Observed extends Pick<Stats, 'ino' | 'nlink' | 'mode' | 'size' | 'mtimeMs' | 'ctimeMs'> {
  readonly type: 'file' | 'directory' | 'symlink';
  /** Zero where the system does not say. */
  readonly bornAtMs: number;
}

/** A path whose `lstat` differs from its placement. */
export interface Finding {
  readonly path: string;
  readonly placed: Placed | undefined;
  /** Null if it is gone. */
  readonly observed: Observed | null;
  /** Its ctime, or that of the directory that it came or went with. */
  readonly changedAt: number;
}

/** An uploader's file, which is not content until it gets its real name. */
export interface Temporary {
  readonly path: string;
  readonly observed: Observed;
}

export interface Survey {
  readonly findings: Finding[];
  readonly temporaries: Temporary[];
  /** Directories that are as they were placed, but for being another inode. */
  readonly moved: string[];
  readonly problems: Problem[];
  /** Part of a change cannot be read, so the rest must not ship without it. */
  incomplete: boolean;
}

export interface Surveyor {
  readonly tree: Tree;
  readonly placement: Pick<Placement, 'get' | 'children' | 'snapshot'>;
  readonly ignores: Ignores;
  readonly pace: Pace;
  readonly owns?: Layout['owns'];
  /** With none, every name is content. */
  readonly temporaryKindOf?: TemporaryFiles['kindOf'];
  /** Called before a directory is listed, so that a watch misses nothing that the listing does. */
  readonly entering?: (path: string, stats: Stats) => void;
  /** Makes a finding of a file that looks unchanged. */
  readonly rereads?: (placed: Placed) => boolean;
  /** May take findings out of the list, whose first ones it has seen before. */
  readonly spill?: (findings: Finding[]) => Promise<void> | undefined;
  /** Directory listings that may be reused while this surveyor is. */
  readonly listings?: Map<string, Set<string>>;
}

/** Whether the disk still holds what was placed, as far as `lstat` can tell. */
export function isUnchanged({ item, signature }: Placed, stats: Stats): boolean {
  if (item.directory)
    return stats.isDirectory() && (stats.mode === signature[1] || modeOf(stats) === item.mode);
  const [inode, mode, mtimeMs, ctimeMs] = signature;
  return (
    stats.ctimeMs === ctimeMs &&
    stats.ino === inode &&
    stats.mtimeMs === mtimeMs &&
    stats.mode === mode &&
    stats.size === (item.size ?? stats.size)
  );
}

function typeOf(stats: Stats): Observed['type'] {
  if (stats.isDirectory()) return 'directory';
  return stats.isFile() ? 'file' : 'symlink';
}

export function observe(stats: Stats): Observed {
  const { ino, nlink, mode, size, mtimeMs, ctimeMs } = stats;
  return { type: typeOf(stats), ino, nlink, mode, size, mtimeMs, ctimeMs, bornAtMs: bornAtMs(stats) };
}

/** The topmost paths that cover `hints` and whose parents are directories both on disk and in the placement. */
function rootsOf(hints: Iterable<string>, { tree, placement }: Surveyor): string[] {
  const sound = new Map([['', true]]);
  const isSound = (path: string): boolean => {
    let known = sound.get(path);
    if (known === undefined) {
      try {
        known = isDirectory(placement.get(path)?.item) && tree.stat(path)?.isDirectory() === true;
      } catch {
        known = false;
      }
      sound.set(path, known);
    }
    return known;
  };
  const roots = new Set<string>();
  for (let path of hints) {
    while (!isSound(parentOf(path))) path = parentOf(path);
    roots.add(path);
  }
  const same = (path: string) => path;
  return subtrees(inTreeOrder(roots, same), same).map(([root]) => root);
}

/** The placed children of a directory that are not among its `names`. */
function missingAmong(
  names: readonly string[],
  path: string,
  { placement, pace }: Surveyor,
): Promise<Placed[]> {
  return withSnapshot(placement, async (snapshot) => {
    const [listed, missing] = [new Set<string>(), new Array<Placed>()];
    for (const name of names)
      if (listed.add(name).size % LIMITS.itemsPerPage === 0 && pace.due) await pace.rest();
    for (const child of snapshot.children(path)) {
      if (!listed.has(nameOf(child.item.relativePath))) missing.push(child);
      if (pace.due) await pace.rest();
    }
    return missing;
  });
}

/** Compares everything at and below the hinted paths with the placement. It reads no file. */
export async function survey(hints: Iterable<string>, surveyor: Surveyor): Promise<Survey> {
  const { tree, placement, ignores, pace, entering, listings = new Map<string, Set<string>>() } = surveyor;
  const result: Survey = { findings: [], temporaries: [], moved: [], problems: [], incomplete: false };
  const { findings, problems } = result;

  const gone = (all: readonly Placed[], changedAt: number) => {
    for (const placed of all) {
      const { relativePath: path, directory } = placed.item;
      if (!ignores(path, directory)) findings.push({ path, placed, observed: null, changedAt });
    }
  };
  const unreadable = (path: string, error: unknown, known: boolean) => {
    problems.push({
      code: 'unreadable',
      path,
      message: `cannot read it: ${causeOf(error)}; it counts as unchanged until the agent's user may read it`,
    });
    result.incomplete ||= !known;
  };
  const look = (path: string): Stats | null => {
    const stats = tree.stat(path);
    if (!stats || ignores(path, stats.isDirectory())) return null;
    if (surveyor.owns && !path.includes('/') && surveyor.owns(path)) return null;
    const fault = pathFault(path);
    if (fault)
      problems.push({ code: 'bad-path', path: path.slice(0, 1000), message: `it is not synced: ${fault}` });
    else if (isSpecial(stats))
      problems.push({
        code: 'unsupported-type',
        path,
        message: 'sockets, pipes and devices are not synced; add it to "ignore"',
      });
    else return stats;
    return null;
  };

  /** Returns a promise only for a directory, since most paths are files. */
  const visit = (
    path: string,
    placed: Placed | undefined,
    arrivedAt: number,
    parentChangedAt: number,
  ): Promise<void> | undefined => {
    let stats;
    try {
      stats = look(path);
    } catch (error) {
      unreadable(path, error, placed !== undefined);
      return;
    }
    const temporary =
      stats && !placed && surveyor.temporaryKindOf?.(path, stats, Math.max(arrivedAt, stats.ctimeMs));
    if (stats && temporary === 'upload') result.temporaries.push({ path, observed: observe(stats) });
    if (temporary) return;
    if (stats?.isDirectory()) return visitDirectory(path, placed, stats, arrivedAt);
    const changedAt = Math.max(arrivedAt, stats?.ctimeMs ?? parentChangedAt);
    if (stats && (!placed || !isUnchanged(placed, stats) || surveyor.rereads?.(placed)))
      findings.push({ path, placed, observed: observe(stats), changedAt });
    if (!stats && placed) gone([placed], changedAt);
    if (placed?.item.directory) gone(placedBelow(placement, path), changedAt);
    return;
  };

  const visitDirectory = async (path: string, placed: Placed | undefined, stats: Stats, above: number) => {
    // Unwinds the stack, which a deep tree would overflow.
    await Promise.resolve();
    let names;
    try {
      entering?.(path, stats);
      names = tree.list(path);
      // Throws for a directory that may be listed but not searched.
      if (names[0] !== undefined) tree.stat(childOf(path, names[0]));
    } catch (error) {
      if (isAbsence(error)) result.incomplete = true;
      else unreadable(path, error, isDirectory(placed?.item));
      return;
    }
    const arrivedAt = placed?.signature[0] === stats.ino ? above : Math.max(above, stats.ctimeMs);
    const finding = { path, placed, observed: observe(stats), changedAt: Math.max(above, stats.ctimeMs) };
    const husk = placed !== undefined && !isLive(placed.item);
    if (!husk && !(placed && isUnchanged(placed, stats))) findings.push(finding);
    else if (placed.signature[0] !== stats.ino) result.moved.push(path);
    const firstBelow = findings.length;
    const wasDirectory = placed?.item.directory === true;
    // All the items of a long listing would take far more memory than its names.
    const oneByOne = wasDirectory && names.length > LIMITS.itemsPerPage;
    const known = new Map(
      wasDirectory && !oneByOne
        ? placement.children(path).map((child) => [nameOf(child.item.relativePath), child])
        : [],
    );
    if (oneByOne)
      for (const child of await missingAmong(names, path, surveyor))
        known.set(nameOf(child.item.relativePath), child);
    for (const name of names) {
      const child = childOf(path, name);
      const directory = visit(
        child,
        oneByOne ? placement.get(child) : known.get(name),
        arrivedAt,
        stats.ctimeMs,
      );
      known.delete(name);
      if (directory) await directory;
      const spilling = surveyor.spill?.(findings);
      if (spilling) await spilling;
      if (pace.due) await pace.rest();
    }
    for (const child of known.values()) {
      gone(
        [child, ...(child.item.directory ? placedBelow(placement, child.item.relativePath) : [])],
        finding.changedAt,
      );
    }
    if (husk && findings.slice(firstBelow).some(({ observed }) => observed)) findings.push(finding);
  };

  /** A filesystem that folds case answers `lstat` for a name that it does not hold. */
  const isAlias = (path: string) => {
    const parent = parentOf(path);
    try {
      if (!tree.stat(path) || listings.get(parent)?.has(nameOf(path))) return false;
      listings.set(parent, new Set(tree.list(parent)));
      return !listings.get(parent)?.has(nameOf(path));
    } catch {
      return false;
    }
  };

  try {
    for (const path of rootsOf(hints, surveyor)) {
      const placed = placement.get(path);
      if (placed || !isAlias(path)) await visit(path, placed, 0, 0);
      if (pace.due) await pace.rest();
    }
  } finally {
    tree.release();
  }
  return result;
}
