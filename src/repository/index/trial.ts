import type { Item } from '../item.js';
import { fromChangeRow, toChangeRows, type ChangeRow } from './change-rows.js';
import type { Version } from '../version.js';
import { Cell, type Database } from './database.js';
import { PagedList } from './paged-list.js';
import type { RecordChanges } from './revision.js';

export interface NodeFailure {
  readonly node: string;
  readonly reason: string;
}

/** How far a gated revision has come. The master decides it, and every node keeps a copy for its successor. */
export interface Rollout {
  readonly revision: Version;
  /** The nodes that may stage it. */
  readonly admitted: readonly string[];
  /** Those of them that may switch to it. */
  readonly released: readonly string[];
  readonly failures: readonly NodeFailure[];
}

/** A gated head is on trial until it has passed, or a revision has undone it. */
export class Trial {
  readonly #cell: Cell<Rollout | null>;
  readonly #rows: PagedList<ChangeRow>;
  /** What the disk would not take. It outlives other failed transactions, for as long as the stored value does. */
  #unsaved?: { readonly over: Version; readonly rollout: Rollout | null };
  #healthy?: Map<string, Item | null>;

  constructor(database: Database) {
    this.#cell = new Cell<Rollout | null>(database, 'rollout', null);
    this.#rows = new PagedList(database, 'trial');
    database.onAbort(() => (this.#healthy = undefined));
  }

  get rollout(): Rollout | null {
    const stored = this.#cell.value;
    return this.#unsaved && this.#unsaved.over === stored?.revision ? this.#unsaved.rollout : stored;
  }

  /** What the last healthy revision holds at the paths on trial. */
  get healthy(): RecordChanges {
    if (!this.rollout) return new Map();
    return (this.#healthy ??= new Map(Array.from(this.#rows.rows(), fromChangeRow)));
  }

  /** Inside the transaction that moves the head. With no `healthy`, the new head is not on trial. */
  reset(revision: Version, healthy?: RecordChanges): void {
    if (!healthy && !this.#cell.value) return;
    this.#rows.replace(toChangeRows(healthy ?? new Map()));
    this.#cell.set(healthy ? { revision, admitted: [], released: [], failures: [] } : null);
    this.#healthy = undefined;
  }

  /** Null: it has passed. */
  update(rollout: Rollout | null): void {
    if (JSON.stringify(rollout) === JSON.stringify(this.rollout)) return;
    const stored = this.#cell.value;
    if (stored) this.#unsaved = { over: stored.revision, rollout };
    try {
      this.#cell.set(rollout);
      this.#unsaved = undefined;
    } catch {
      // On a full disk it holds until the next start, when the peers tell it again.
    }
    if (!rollout) this.#healthy = undefined;
  }
}
