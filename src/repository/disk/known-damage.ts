import { Cell, type Database } from '../index/database.js';
import { UNKNOWN_INODE, type Placed } from '../index/placement.js';
import type { Item } from '../item.js';
import { toBytes } from '../path.js';
import { sha256 } from '../store/objects.js';

/** A live file or symlink that was placed with one hash, and was found to have another though nobody had edited it. */
export interface Damage {
  readonly path: string;
  readonly placedHash: string;
  readonly foundHash: string;
  readonly inode: number;
  readonly mtimeMs: number;
}

export const MOST_KNOWN_DAMAGE = 10_000;

/** Of a file's bytes, or of a symlink's target. */
export function hashOfContent(item: Pick<Item, 'hash' | 'linkTarget'> | null | undefined): string {
  return item?.hash ?? (item?.linkTarget === undefined ? '' : sha256(toBytes(item.linkTarget)));
}

/** Whether it was found in the file that is placed there now, under any of its names. */
export const isDamageTo = ({ item, signature: [inode] }: Placed, damage: Damage): boolean =>
  damage.placedHash === hashOfContent(item) &&
  (damage.inode === inode || (inode === UNKNOWN_INODE && damage.path === item.relativePath));

const keyOf = (inode: number, hash: string) => `${inode} ${hash}`;
const byFile = (all: readonly Damage[]) =>
  new Map(all.map((damage) => [keyOf(damage.inode, damage.foundHash), damage]));

/** What `verify` has found and not mended. No `touch`, `chown` or `mv` turns those bytes into an edit. */
export class KnownDamage {
  readonly #cell: Cell<readonly Damage[]>;
  #byFile: Map<string, Damage>;

  constructor(database: Database) {
    this.#cell = new Cell<readonly Damage[]>(database, 'known-damage', []);
    this.#byFile = byFile(this.#cell.value);
  }

  /** By inode, as a new file with the same bytes is somebody's edit. */
  find(inode: number, hash: string): Damage | undefined {
    return this.#byFile.size > 0 ? this.#byFile.get(keyOf(inode, hash)) : undefined;
  }

  add(found: readonly Damage[]): void {
    if (found.length > 0)
      this.#set([...byFile([...this.#byFile.values(), ...found]).values()].slice(-MOST_KNOWN_DAMAGE));
  }

  forget(paths: ReadonlySet<string>): void {
    const rest = [...this.#byFile.values()].filter(({ path }) => !paths.has(path));
    if (rest.length < this.#byFile.size) this.#set(rest);
  }

  #set(all: readonly Damage[]): void {
    this.#byFile = byFile(all);
    this.#cell.set(all);
  }
}
