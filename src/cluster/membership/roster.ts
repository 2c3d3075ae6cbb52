import { Listeners } from '../../base/listeners.js';
import { Cell, type Database } from '../../repository/index/database.js';
import { LIMITS } from '../../base/limits.js';
import type { RosterEntry } from '../schemas.js';

/**
 * Every other node that has been a member and is not retired, and where to dial it. Entries spread
 * by gossip: the higher generation wins. A retired node that shows up again is a member again.
 */
export class Roster {
  readonly changed = new Listeners();
  readonly #cell: Cell<readonly RosterEntry[]>;
  #entries: readonly RosterEntry[];

  constructor(
    database: Database,
    private readonly self: string,
  ) {
    this.#cell = new Cell<readonly RosterEntry[]>(database, 'roster', []);
    this.#entries = this.#cell.value;
  }

  get entries(): readonly RosterEntry[] {
    return this.#entries;
  }

  get others(): RosterEntry[] {
    return this.#entries.filter(({ name, retired }) => name !== this.self && !retired);
  }

  /** Retired ones count. */
  get hasMetOthers(): boolean {
    return this.#entries.some(({ name }) => name !== this.self);
  }

  met(name: string, address: string, since: number): void {
    const known = this.#find(name);
    if (known?.address === address && !known.retired) return;
    this.merge([{ name, address, generation: (known?.generation ?? 0) + 1, since, retired: false }]);
  }

  /** False if the roster has no such member. */
  retire(name: string): boolean {
    const known = this.others.find((entry) => entry.name === name);
    if (known) this.merge([{ ...known, generation: known.generation + 1, retired: true }]);
    return known !== undefined;
  }

  merge(heard: readonly RosterEntry[]): void {
    const newer = heard.filter(({ name, generation, retired }) => {
      const known = this.#find(name);
      return (
        !known ||
        generation > known.generation ||
        (generation === known.generation && retired && !known.retired)
      );
    });
    if (newer.length === 0) return;
    // Every node forgets the same ones, or gossip would hand them back and forth.
    const entries = [
      ...this.#entries.filter(({ name }) => !newer.some((entry) => entry.name === name)),
      ...newer,
    ]
      .sort((a, b) => b.since - a.since || (a.name < b.name ? -1 : 1))
      .slice(0, LIMITS.rosterEntries);
    if (!newer.some((entry) => entries.includes(entry))) return;
    this.#entries = entries;
    try {
      this.#cell.set(this.#entries);
    } catch {
      // A full disk must not keep a node out of its cluster. The next change saves all entries.
    }
    this.changed.tell();
  }

  #find(name: string): RosterEntry | undefined {
    return this.#entries.find((entry) => entry.name === name);
  }
}
