import { hash } from 'node:crypto';
import { createRequire } from 'node:module';
import type { Database as Lmdb, open as Open, RootDatabase } from 'lmdb';
import { toBytes } from '../path.js';
import { TABLES, type Codec, type Database, type Table, type TableName } from './database.js';

// Its CommonJS build is one file, and loads in two thirds of the time.
const { open } = createRequire(import.meta.url)('lmdb') as { open: typeof Open };

// LMDB's keys end at 1,978 bytes, so a long parent is replaced by its hash.
const LONGEST_PARENT_CHARS = 500;

/** Never empty: a range with no start skips the keys that begin with a low byte. */
function prefixOf(parent: string): string {
  return parent.length > LONGEST_PARENT_CHARS ? `#${hash('sha256', toBytes(parent))}` : `/${parent}`;
}

/** `PARENT NUL NAME`, which puts the children of a directory side by side. */
function keyOf(path: string): string {
  const slash = path.lastIndexOf('/');
  return slash < 0 ? `/\0${path}` : `${prefixOf(path.slice(0, slash))}\0${path.slice(slash + 1)}`;
}

const keyEncoder = {
  writeKey(key: string | Uint8Array, target: Buffer, start: number): number {
    if (typeof key === 'string') {
      // Most keys are ASCII, which is copied faster here than by a call into Node.
      let at = 0;
      for (let code; at < key.length && (code = key.charCodeAt(at)) < 0x80; at++) target[start + at] = code;
      if (at === key.length) return start + at;
    }
    const bytes = typeof key === 'string' ? toBytes(key) : key;
    target.set(bytes, start);
    return start + bytes.length;
  },
  // Values carry their own paths.
  readKey: () => '',
};

class LmdbTable<Value, Stored> implements Table<Value> {
  constructor(
    private readonly lmdb: Lmdb<string, string>,
    private readonly codec?: Codec<Value, Stored>,
  ) {}

  #decode(text: string): Value {
    const stored: unknown = JSON.parse(text);
    return this.codec ? this.codec.decode(stored as Stored) : (stored as Value);
  }

  get(key: string): Value | undefined {
    const text = this.lmdb.get(keyOf(key));
    return text === undefined ? undefined : this.#decode(text);
  }

  has(key: string): boolean {
    return this.lmdb.doesExist(keyOf(key));
  }

  put(key: string, value: Value): void {
    this.lmdb.putSync(keyOf(key), JSON.stringify(this.codec ? this.codec.encode(value) : value));
  }

  delete(key: string): void {
    this.lmdb.removeSync(keyOf(key));
  }

  clear(): void {
    this.lmdb.clearSync();
  }

  children(parent: string): Value[] {
    const prefix = prefixOf(parent);
    return Array.from(this.lmdb.getRange({ start: `${prefix}\0`, end: `${prefix}\x01` }), ({ value }) =>
      this.#decode(value),
    );
  }

  values({ reverse = false, from }: { reverse?: boolean; from?: string } = {}): Iterable<Value> {
    const range = from === undefined ? { reverse } : { reverse, start: keyOf(from) };
    return this.lmdb.getRange(range).map(({ value }) => this.#decode(value));
  }
}

export class LmdbDatabase implements Database {
  readonly #root: RootDatabase;
  readonly #tables: Record<TableName, Lmdb<string, string>>;
  readonly #reloads: (() => void)[] = [];
  #writing = false;

  constructor(file: string) {
    // Without overlappingSync a commit is on disk when it returns.
    const options = { noSubdir: true, overlappingSync: false, maxDbs: 32, permissionsMode: 0o600 };
    this.#root = open(file, options);
    const tableOptions = { encoding: 'string', keyEncoder } as const;
    const tables = TABLES.map((name) => [name, this.#root.openDB(name, tableOptions)]);
    this.#tables = Object.fromEntries(tables) as Record<TableName, Lmdb<string, string>>;
  }

  table<Value, Stored>(name: TableName, codec?: Codec<Value, Stored>): Table<Value> {
    return new LmdbTable(this.#tables[name], codec);
  }

  /** How many values the table's header says that it has. */
  count(name: TableName): number {
    return (this.#tables[name].getStats() as { entryCount: number }).entryCount;
  }

  transaction(write: () => void): void {
    if (this.#writing) {
      write();
      return;
    }
    this.#writing = true;
    try {
      this.#root.transactionSync(() => {
        write();
      });
    } catch (error) {
      for (const reload of this.#reloads) reload();
      throw error;
    } finally {
      this.#writing = false;
    }
  }

  onAbort(reload: () => void): void {
    this.#reloads.push(reload);
  }

  close(): Promise<void> {
    return this.#root.close();
  }
}
