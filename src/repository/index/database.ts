/** Values by path. A key without a slash is a child of ''. */
export interface Table<Value> {
  get(key: string): Value | undefined;
  has(key: string): boolean;
  put(key: string, value: Value): void;
  delete(key: string): void;
  clear(): void;
  children(parent: string): Value[];
  /** A snapshot in key order: later writes do not show in it, even across an `await`. */
  values(options?: { reverse?: boolean; from?: string }): Iterable<Value>;
  snapshot(): Snapshot<Value>;
}

/** A table as it was at one moment, read only as far as it is iterated. The index grows until it is closed, which ends its readers. */
export interface Snapshot<Value> {
  children(parent: string): Iterable<Value>;
  /** In key order. */
  values(): Iterable<Value>;
  close(): void;
}

export const NO_ROWS: Snapshot<never> = { children: () => [], values: () => [], close: () => undefined };

export async function withSnapshot<Value, Result>(
  table: Pick<Table<Value>, 'snapshot'>,
  read: (snapshot: Snapshot<Value>) => Promise<Result>,
): Promise<Result> {
  const snapshot = table.snapshot();
  try {
    return await read(snapshot);
  } finally {
    snapshot.close();
  }
}

export interface Codec<Value, Stored> {
  encode(value: Value): Stored;
  decode(stored: Stored): Value;
}

export const TABLES = [
  'meta',
  'records',
  'placed',
  'pending',
  'unrecorded',
  'outbox',
  'intent',
  'revisions',
  'steps',
  'links',
  'horizons',
  'decisions',
  // Locations of formats 1 and 2, which are only read and removed.
  'objects',
  'rollback-records',
  // Format 1's, which is read to be migrated.
  'trial',
  'untold',
  'shared',
  'contested',
  'incidents',
  'repairs',
  'short-writes',
  'read-ahead',
  'filling',
  'former-attributes',
  'locations',
  'location-keys',
] as const;
export type TableName = (typeof TABLES)[number];

export interface Database {
  table<Value, Stored = Value>(name: TableName, codec?: Codec<Value, Stored>): Table<Value>;
  /** All of the writes or none, durable on return. Nested calls join the outer one. */
  transaction(write: () => void): void;
  /** Runs when a transaction fails, so that what is cached in memory can be read again. */
  onAbort(reload: (cause: unknown) => void): void;
}

/** One named value of the `meta` table, cached in memory. */
export class Cell<Value> {
  readonly #table: Table<Value>;
  #value: Value;

  constructor(
    private readonly database: Database,
    private readonly name: string,
    initial: Value,
  ) {
    this.#table = database.table('meta');
    const read = () => this.#table.get(name) ?? initial;
    this.#value = read();
    database.onAbort(() => (this.#value = read()));
  }

  get value(): Value {
    return this.#value;
  }

  set(value: Value): void {
    this.database.transaction(() => {
      this.#table.put(this.name, value);
      this.#value = value;
    });
  }
}

/** Like `below`, but depth first and one at a time. */
export function* walk<Value>(
  snapshot: Pick<Snapshot<Value>, 'children'>,
  path: string,
  directoryPath: (value: Value) => string | null,
): Generator<Value> {
  const open = [snapshot.children(path)[Symbol.iterator]()];
  try {
    for (let level; (level = open.at(-1));) {
      const next = level.next();
      if (next.done) {
        open.pop();
        continue;
      }
      yield next.value;
      const directory = directoryPath(next.value);
      if (directory !== null) open.push(snapshot.children(directory)[Symbol.iterator]());
    }
  } finally {
    for (const level of open) level.return?.();
  }
}

/** Everything below `path` in a table of paths, parents first. */
export function below<Value>(
  table: Pick<Table<Value>, 'children'>,
  path: string,
  directoryPath: (value: Value) => string | null,
): Value[] {
  const found = table.children(path);
  for (const value of found) {
    const directory = directoryPath(value);
    if (directory !== null) for (const child of table.children(directory)) found.push(child);
  }
  return found;
}
