import { hasSeen, seenOf, unionOf, versionOf, type Seen, type Version } from '../version.js';
import { Cell, type Database, type Table } from './database.js';

export interface SharedEntry<Value> {
  readonly key: string;
  readonly id: Version;
  /** Of two writes to a key, the higher stands. */
  readonly rank: number;
  readonly value: Value;
}

/**
 * A small map that every node holds and gossip spreads. It is for what must outlive a master, yet
 * changes no content and so must not make two histories diverge.
 */
export class SharedMap<Value> {
  readonly #table: Table<SharedEntry<Value>>;
  readonly #seen: Cell<Seen>;
  #entries?: Map<string, SharedEntry<Value>>;

  /** `surplus` names the entries to forget. Keys hold no slash. */
  constructor(
    private readonly database: Database,
    private readonly name: string,
    private readonly term: string,
    private readonly surplus: (entries: SharedEntry<Value>[]) => SharedEntry<Value>[] = () => [],
  ) {
    this.#table = database.table('shared');
    this.#seen = new Cell(database, `shared-${name}`, {});
    database.onAbort(() => (this.#entries = undefined));
  }

  get #all(): Map<string, SharedEntry<Value>> {
    return (this.#entries ??= new Map(this.#table.children(this.name).map((entry) => [entry.key, entry])));
  }

  /** A new object after every change. */
  get seen(): Seen {
    return this.#seen.value;
  }

  get(key: string): Value | undefined {
    return this.#all.get(key)?.value;
  }

  entries(): SharedEntry<Value>[] {
    return [...this.#all.values()];
  }

  set(key: string, value: Value, leastRank = 0): void {
    const id = versionOf(this.term, (this.seen[this.term] ?? 0) + 1);
    this.add([{ key, id, rank: Math.max(leastRank, (this.#all.get(key)?.rank ?? 0) + 1), value }]);
  }

  add(entries: readonly SharedEntry<Value>[]): void {
    const fresh = this.#unseen(entries, this.seen);
    if (fresh.length === 0) return;
    this.database.transaction(() => {
      let { seen } = this;
      for (const entry of fresh) {
        seen = unionOf(seen, seenOf(entry.id));
        const known = this.#all.get(entry.key);
        if (known && (known.rank > entry.rank || (known.rank === entry.rank && known.id > entry.id)))
          continue;
        this.#all.set(entry.key, entry);
        this.#table.put(`${this.name}/${entry.key}`, entry);
      }
      for (const { key } of this.surplus(this.entries())) {
        this.#all.delete(key);
        this.#table.delete(`${this.name}/${key}`);
      }
      this.#seen.set(seen);
    });
  }

  unseenBy(seen: Seen): SharedEntry<Value>[] {
    return this.#unseen(this.entries(), seen);
  }

  #unseen(entries: readonly SharedEntry<Value>[], seen: Seen): SharedEntry<Value>[] {
    return entries.filter(({ id }) => !hasSeen(seen, id));
  }
}
