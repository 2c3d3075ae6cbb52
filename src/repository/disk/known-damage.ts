import { Cell, type Database } from '../index/database.js';

/** A live file that was placed with one hash, and was found to have another though nobody had edited it. */
export type Damage = readonly [path: string, placedHash: string, foundHash: string];

export const MOST_KNOWN_DAMAGE = 10_000;

/** What `verify` has found and not mended. No `touch` or `chown` turns those bytes into an edit. */
export class KnownDamage {
  readonly #cell: Cell<readonly Damage[]>;
  #keys: Set<string>;

  constructor(database: Database) {
    this.#cell = new Cell<readonly Damage[]>(database, 'known-damage', []);
    this.#keys = new Set(this.#cell.value.map(String));
  }

  has(damage: Damage): boolean {
    return this.#keys.size > 0 && this.#keys.has(String(damage));
  }

  add(found: readonly Damage[]): void {
    const fresh = found.filter((damage) => !this.has(damage));
    if (fresh.length > 0) this.#set([...this.#cell.value, ...fresh].slice(-MOST_KNOWN_DAMAGE));
  }

  forget(paths: ReadonlySet<string>): void {
    const rest = this.#cell.value.filter(([path]) => !paths.has(path));
    if (rest.length < this.#cell.value.length) this.#set(rest);
  }

  #set(all: readonly Damage[]): void {
    this.#keys = new Set(all.map(String));
    this.#cell.set(all);
  }
}
