import { LIMITS } from '../../base/limits.js';
import type { Pace } from '../../base/pace.js';
import type { Placement } from '../index/placement.js';
import { isFile } from '../item.js';
import type { Finding } from './survey.js';

const MOST_INODES = 50_000;

/** A write through one name of a file raises no watch event for its others. This finds them. */
export class HardLinks {
  /** By inode, for as long as the number of its links is the same. */
  readonly #names = new Map<number, { links: number; paths: string[] }>();

  constructor(
    private readonly placement: Placement,
    /** How many names the agent itself has given the file, in the trees that it has displaced. */
    private readonly displacedLinks: (path: string, inode: number) => number,
  ) {}

  /** The placed paths that share a file with a finding, and have changed with it. */
  async otherNames(findings: readonly Finding[], pace: Pace): Promise<string[]> {
    const linked = findings.flatMap(({ path, placed, observed }) => {
      if (observed?.type !== 'file' || observed.nlink < 2) return [];
      // A new name for an old file, as package managers make by the thousand.
      if (!placed && Date.now() - observed.mtimeMs > LIMITS.burstMs) return [];
      const [, mode, mtimeMs] = placed?.signature ?? [];
      // A backup with `cp -al` changes every ctime, and nothing else.
      const same =
        observed.mode === mode && observed.mtimeMs === mtimeMs && observed.size === placed?.item.size;
      const links = observed.nlink - this.displacedLinks(path, observed.ino);
      return same || links < 2
        ? []
        : { path, observed, links, isPlaced: placed?.signature[0] === observed.ino };
    });
    const unknown = linked.filter(({ path, observed, links, isPlaced }) => {
      const known = this.#names.get(observed.ino);
      return known?.links !== links || (isPlaced && !known.paths.includes(path));
    });
    if (unknown.length > 0) {
      if (this.#names.size > MOST_INODES) this.#names.clear();
      const sought = new Map(
        unknown.map(({ observed, links }) => [observed.ino, { links, paths: [] as string[] }]),
      );
      for (const { item, signature } of this.placement.values()) {
        if (isFile(item)) sought.get(signature[0])?.paths.push(item.relativePath);
        if (pace.due) await pace.rest();
      }
      for (const [inode, names] of sought) this.#names.set(inode, names);
    }
    const found = new Set(linked.map(({ path }) => path));
    return linked.flatMap(({ path, observed, isPlaced }) => {
      const known = this.#names.get(observed.ino);
      // It is about to be placed.
      if (!isPlaced && known && !known.paths.includes(path)) known.paths.push(path);
      return (known?.paths ?? []).filter((other) => {
        const [inode, mode, mtimeMs] = found.has(other) ? [] : (this.placement.get(other)?.signature ?? []);
        return inode === observed.ino && (mode !== observed.mode || mtimeMs !== observed.mtimeMs);
      });
    });
  }
}
