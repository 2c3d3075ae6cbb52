import type { Item } from '../item.js';
import { fromRow, toRow, type ItemRow } from '../item-row.js';
import { LIMITS } from '../../base/limits.js';
import type { Version } from '../version.js';
import type { Database, Table } from './database.js';
import type { Occasion } from './decision-log.js';
import { SharedMap, type SharedEntry } from './shared-map.js';

/** One side of a conflict: who made it and when, and what it had at the conflict's path. */
export interface ConflictVersion {
  readonly node: string;
  readonly time: number;
  readonly won: boolean;
  readonly type: 'file' | 'directory' | 'symlink' | 'removed';
  readonly size?: number;
  readonly hash?: string;
}

export interface Conflict {
  /** The same wherever these two versions meet. */
  readonly id: string;
  /** The first path on which the sides conflict. */
  readonly path: string;
  /** What stands or falls whole: the deployment, or with `conflictScope: file` the path. */
  readonly root: string;
  readonly time: number;
  readonly occasion: Occasion;
  readonly policy: string;
  /** `open`: it awaits an operator. `resolved`: one has ruled on it. */
  readonly state: 'open' | 'settled' | 'resolved';
  readonly outcome: 'chosen' | 'merged' | 'removed';
  /** The deciding side's first. */
  readonly versions: readonly ConflictVersion[];
  /** The revision that it went into, if it made one. */
  readonly revision: Version;
}

/** All that each version has at and below the root. */
export type Sides = readonly (readonly Item[])[];

export interface ConflictNote {
  readonly conflict: Conflict;
  /** For an open one. */
  readonly sides?: Sides;
}

const newestFirst = (a: Conflict, b: Conflict) => b.time - a.time || (a.id < b.id ? 1 : -1);

/** Open ones go last, so that no flood of others pushes them out. */
function surplus(entries: SharedEntry<Conflict>[]): SharedEntry<Conflict>[] {
  if (entries.length <= LIMITS.conflictsStored) return [];
  const isOpen = ({ value }: SharedEntry<Conflict>) => Number(value.state === 'open');
  return entries
    .sort((a, b) => isOpen(b) - isOpen(a) || newestFirst(a.value, b.value))
    .slice(LIMITS.conflictsStored);
}

/** The cluster's latest conflicts, and the items of the open ones. */
export class ConflictLog {
  readonly shared: SharedMap<Conflict>;
  readonly #ids: Table<string>;
  readonly #sides: Table<ItemRow[][]>;
  #listed?: { of: object; all: Conflict[]; open: Conflict[] };

  constructor(
    private readonly database: Database,
    term: string,
  ) {
    this.shared = new SharedMap(database, 'conflicts', term, surplus);
    this.#ids = database.table('contested');
    this.#sides = database.table('contested');
  }

  get #lists() {
    if (this.#listed?.of !== this.shared.seen) {
      const all = this.shared
        .entries()
        .map(({ value }) => value)
        .sort(newestFirst);
      this.#listed = { of: this.shared.seen, all, open: all.filter(({ state }) => state === 'open') };
    }
    return this.#listed;
  }

  /** Newest first. */
  get all(): readonly Conflict[] {
    return this.#lists.all;
  }

  get open(): readonly Conflict[] {
    return this.#lists.open;
  }

  /** One that is listed already stays as it is. */
  record(notes: readonly ConflictNote[]): void {
    if (notes.length === 0) return;
    this.database.transaction(() => {
      for (const { conflict, sides } of notes) {
        if (this.shared.get(conflict.id)) continue;
        this.shared.set(conflict.id, conflict);
        if (sides) this.holdSides(conflict.id, sides);
      }
    });
  }

  sidesOf(id: string): Sides | undefined {
    return this.#sides.get(`sides/${id}`)?.map((rows) => rows.map(fromRow));
  }

  holdSides(id: string, sides: Sides): void {
    this.database.transaction(() => {
      this.#ids.put(`ids/${id}`, id);
      this.#sides.put(
        `sides/${id}`,
        sides.map((items) => items.map(toRow)),
      );
    });
  }

  /** Lets go of the items of conflicts that are no longer open. */
  release(): void {
    const closed = this.#ids.children('ids').filter((id) => this.shared.get(id)?.state !== 'open');
    if (closed.length === 0) return;
    this.database.transaction(() => {
      for (const id of closed) {
        this.#ids.delete(`ids/${id}`);
        this.#sides.delete(`sides/${id}`);
      }
    });
  }

  /** The items whose bytes must stay in the store. */
  *contested(): Generator<Item> {
    for (const { id } of this.open) for (const items of this.sidesOf(id) ?? []) yield* items;
  }
}
