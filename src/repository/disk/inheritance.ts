import { chmodSync, lchownSync, lstatSync, mkdirSync, renameSync, rmdirSync, type Stats } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { childOf, RESERVED_NAME } from '../path.js';
import { attempt, type OnLoss } from './attributes.js';
import { getInodeFlags, setInodeFlags, type InodeFlags } from './inode-flags.js';
import { SETGID } from './local-modes.js';
import type { Tree } from './tree.js';
import { DEFAULT_ACL, getAttributes, setAttribute } from './xattrs.js';

const HANDED_DOWN = [DEFAULT_ACL, 'security.selinux', 'security.SMACK64TRANSMUTE', 'system.nfs4_acl'];

/** What a directory hands down to the entries that are made in it. */
export interface Heritage {
  /** Null without the setgid bit. */
  readonly gid: number | null;
  readonly attributes: ReadonlyMap<string, Buffer>;
  readonly inodeFlags: InodeFlags;
}

function heritageOf(tree: Tree, path: string, stats: Stats): Heritage {
  const all = [...getAttributes(tree.entry(path || '.'))];
  return {
    gid: stats.mode & SETGID ? stats.gid : null,
    attributes: new Map(all.filter(([name]) => HANDED_DOWN.includes(name))),
    inodeFlags: getInodeFlags(tree.entry(path || '.')),
  };
}

/** The agent can neither give this group to a file, nor change the mode of a directory of it and keep the setgid bit. */
const isForeign = (gid: number | null) =>
  gid !== null && process.getuid?.() !== 0 && process.getgroups?.().includes(gid) === false;

/** Where no `chmod` may follow, the umask must take nothing away. */
function makeDirectory(tree: Tree, path: string, mode: number, { gid }: Heritage): void {
  const address = tree.entry(path);
  const umask = isForeign(gid) ? process.umask(0) : undefined;
  try {
    mkdirSync(address, mode | 0o700);
  } finally {
    if (umask !== undefined) process.umask(umask);
  }
}

/**
 * Has the directories in staging hand down what the live ones do. The kernel then gives each new entry
 * the ACL, label and group that it would get in place, and no file costs a call of its own.
 */
export class Inheritance {
  readonly #ofLive = new Map<string, Heritage>();
  #ofStaging?: Heritage;

  constructor(
    private readonly live: Tree,
    private readonly staging: Tree,
  ) {}

  #of(path: string, stats: Stats): Heritage {
    const heritage = this.#ofLive.get(path) ?? heritageOf(this.live, path, stats);
    this.#ofLive.set(path, heritage);
    return heritage;
  }

  /** What the top of staging hands down, if that is the same as the live directory does. */
  sharedWith(path: string): Heritage | null {
    const stats = this.#ofLive.has(path) ? undefined : this.live.statDirectory(path);
    const top = this.#ofStaging ? undefined : this.staging.statDirectory('');
    if (top) this.#ofStaging = heritageOf(this.staging, '', top);
    const heritage = stats ? this.#of(path, stats) : this.#ofLive.get(path);
    return heritage && isDeepStrictEqual(heritage, this.#ofStaging) ? heritage : null;
  }

  /** For a directory that is new, in one that hands down `above`. */
  makeNew(staged: string, mode: number, above: Heritage): void {
    makeDirectory(this.staging, staged, mode, above);
  }

  /** For one that stands for the live directory at `path`. `above` is left out where it is not known. */
  makeLike(path: string, old: Stats, staged: string, mode: number, lost: OnLoss, above?: Heritage): Heritage {
    const { staging } = this;
    const wanted = this.#of(path, old);
    if (isForeign(wanted.gid) && wanted.gid !== above?.gid && this.#borrow(path, staged, mode, wanted, lost))
      return wanted;
    makeDirectory(staging, staged, mode, wanted);
    if (isDeepStrictEqual(wanted, above)) return wanted;
    const address = staging.entry(staged);
    const made = lstatSync(address);
    const given = heritageOf(staging, staged, made);
    if (given.gid !== wanted.gid) {
      const { gid } = wanted;
      if (gid !== null) attempt(`its group ${gid}`, lost, () => lchownSync(address, -1, gid));
      chmodSync(address, (made.mode & 0o1777) | (gid === null ? 0 : SETGID));
    }
    for (const name of new Set([DEFAULT_ACL, ...wanted.attributes.keys()])) {
      const value = wanted.attributes.get(name);
      if (!isDeepStrictEqual(value, given.attributes.get(name)))
        attempt(name, lost, () => setAttribute(address, name, value ?? null));
    }
    if (!isDeepStrictEqual(wanted.inodeFlags, given.inodeFlags))
      attempt('the flags that chattr has set', lost, () => setInodeFlags(address, wanted.inodeFlags));
    return wanted;
  }

  /**
   * A group that the agent is not in can be had only from a directory that has it. So this one is made
   * there, and moved out. At worst, a crash between the two calls leaves an empty directory behind.
   */
  #borrow(path: string, staged: string, mode: number, heritage: Heritage, lost: OnLoss): boolean {
    const { live, staging } = this;
    const inside = childOf(path, `${RESERVED_NAME}-${process.pid}`);
    return attempt(`its group ${heritage.gid ?? ''}`, lost, () => {
      makeDirectory(live, inside, mode, heritage);
      try {
        renameSync(live.entry(inside), staging.entry(staged));
      } catch (error) {
        rmdirSync(live.entry(inside));
        throw error;
      }
    });
  }
}
