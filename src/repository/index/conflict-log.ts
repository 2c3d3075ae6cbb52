import type { Item } from '../item.js';
import { fromRow, toRow, type ItemRow } from '../item-row.js';
import { LIMITS } from '../../base/limits.js';
import { Listeners } from '../../base/listeners.js';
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
  /** What stands or falls whole: the deployment, or the path if it is shared or `conflictScope` is `file`. */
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
  /** It is about shared paths, and not about code. */
  readonly shared?: boolean;
  /** The files that it took off the servers: the first, how many, and nodes that have kept them. */
  readonly lost?: { readonly path: string; readonly files: number; readonly nodes: readonly string[] };
  /** When an operator acknowledged or resolved it, or a later conflict on the same shared file took its place. */
  readonly closedAt?: number;
}

export const isUnacknowledged = ({ lost, closedAt }: Conflict): boolean =>
  lost !== undefined && closedAt === undefined;

/** All that each version has at and below the root. */
export type Sides = readonly (readonly Item[])[];

export interface ConflictNote {
  readonly conflict: Conflict;
  /** For an open one. */
  readonly sides?: Sides;
}

const newestFirst = (a: Conflict, b: Conflict) => b.time - a.time || (a.id < b.id ? 1 : -1);

/**
 * Those that await an operator go last, so that no flood of others pushes them out. One that has just been closed
 * counts as new, or it would be gone before the other nodes had heard of that.
 */
function surplus(entries: SharedEntry<Conflict>[]): SharedEntry<Conflict>[] {
  if (entries.length <= LIMITS.conflictsStored) return [];
  const urgency = (each: Conflict) => (each.state === 'open' ? 2 : Number(isUnacknowledged(each)));
  const dateOf = ({ time, closedAt = time }: Conflict) => Math.max(time, closedAt);
  return entries
    .sort(
      ({ value: a }, { value: b }) => urgency(b) - urgency(a) || dateOf(b) - dateOf(a) || newestFirst(a, b),
    )
    .slice(LIMITS.conflictsStored);
}

/** A cache file that every node rewrites awaits an operator once, and not once for each time. */
const repeats = (later: Conflict, old: Conflict) =>
  later.path === old.path &&
  (old.state !== 'open' || later.state === 'open') &&
  (!isUnacknowledged(old) || (later.lost?.files === 1 && old.lost?.files === 1));

/** The cluster's latest conflicts, and the items of the open ones. */
export class ConflictLog {
  readonly shared: SharedMap<Conflict>;
  readonly recorded = new Listeners();
  readonly #ids: Table<string>;
  readonly #sides: Table<ItemRow[][]>;
  #listed?: { of: object; all: Conflict[]; open: Conflict[]; unacknowledged: Conflict[] };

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
      this.#listed = {
        of: this.shared.seen,
        all,
        open: all.filter(({ state }) => state === 'open'),
        unacknowledged: all.filter(isUnacknowledged),
      };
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

  /** Those that took files off the servers, until an operator has seen that. */
  get unacknowledged(): readonly Conflict[] {
    return this.#lists.unacknowledged;
  }

  /** One that is listed already stays as it is. */
  record(notes: readonly ConflictNote[]): void {
    if (notes.length === 0) return;
    const awaiting = new Set([...this.open, ...this.unacknowledged].filter(({ shared }) => shared));
    this.database.transaction(() => {
      for (const { conflict, sides } of notes) {
        if (this.shared.get(conflict.id)) continue;
        for (const old of conflict.shared ? awaiting : [])
          if (repeats(conflict, old))
            this.shared.set(old.id, { ...old, state: 'settled', closedAt: conflict.time });
        this.shared.set(conflict.id, conflict);
        if (sides) this.holdSides(conflict.id, sides);
      }
    });
    this.recorded.tell();
  }

  update(conflicts: readonly Conflict[]): void {
    this.database.transaction(() => {
      for (const conflict of conflicts) this.shared.set(conflict.id, conflict);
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
