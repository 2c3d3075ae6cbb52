import { hash } from 'node:crypto';
import { closeSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { getSystemErrorMap } from 'node:util';
import type { Database as Lmdb, open as Open, RangeOptions, RootDatabase } from 'lmdb';
import { DeploysyncError, messageOf } from '../../base/errors.js';
import { fromBytes, toBytes } from '../path.js';
import { TABLES, type Codec, type Database, type Snapshot, type Table, type TableName } from './database.js';

import type { Write } from './journal-frames.js';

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

function rangeBelow(parent: string): RangeOptions {
  const prefix = prefixOf(parent);
  return { start: `${prefix}\0`, end: `${prefix}\x01` };
}

const reopened = () =>
  new DeploysyncError('moved', 'the index was opened again after a failed write; try again');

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

/** Hears of each write as it is stored, and of the end of its transaction. */
export interface WriteListener {
  wrote(write: Write): void;
  ended(committed: boolean): void;
}

interface Environment {
  readonly root: RootDatabase;
  readonly tables: Record<TableName, Lmdb<string, string>>;
}

class LmdbTable<Value, Stored> implements Table<Value> {
  constructor(
    private readonly current: () => Lmdb<string, string>,
    private readonly wrote: (key: string | null, text: string | null) => void,
    private readonly codec?: Codec<Value, Stored>,
  ) {}

  #decode(text: string): Value {
    const stored: unknown = JSON.parse(text);
    return this.codec ? this.codec.decode(stored as Stored) : (stored as Value);
  }

  get(key: string): Value | undefined {
    const text = this.current().get(keyOf(key));
    return text === undefined ? undefined : this.#decode(text);
  }

  has(key: string): boolean {
    return this.current().doesExist(keyOf(key));
  }

  put(key: string, value: Value): void {
    const [stored, text] = [keyOf(key), JSON.stringify(this.codec ? this.codec.encode(value) : value)];
    this.current().putSync(stored, text);
    this.wrote(stored, text);
  }

  delete(key: string): void {
    this.current().removeSync(keyOf(key));
    this.wrote(keyOf(key), null);
  }

  clear(): void {
    this.current().clearSync();
    this.wrote(null, null);
  }

  children(parent: string): Value[] {
    return Array.from(this.current().getRange(rangeBelow(parent)), ({ value }) => this.#decode(value));
  }

  snapshot(): Snapshot<Value> {
    const lmdb = this.current();
    const transaction = lmdb.useReadTransaction();
    const reading = new Set<Generator<Value>>();
    let closed = false;
    const begin = (range: RangeOptions) => {
      if (closed || this.current() !== lmdb) throw reopened();
      const rows: Generator<Value> = this.#read({ ...range, transaction }, () => reading.delete(rows));
      reading.add(rows);
      return rows;
    };
    return {
      children: (parent) => ({ [Symbol.iterator]: () => begin(rangeBelow(parent)) }),
      values: () => ({ [Symbol.iterator]: () => begin({}) }),
      close: () => {
        for (const rows of reading) rows.return(undefined);
        if (!closed && this.current() === lmdb) transaction.done();
        closed = true;
      },
    };
  }

  values({ reverse = false, from }: { reverse?: boolean; from?: string } = {}): Iterable<Value> {
    const range = from === undefined ? { reverse } : { reverse, start: keyOf(from) };
    return { [Symbol.iterator]: () => this.#read(range) };
  }

  /** A cursor must not be touched, not even to close it, once the index has been opened again. */
  *#read(range: RangeOptions, ended?: () => void): Generator<Value> {
    const lmdb = this.current();
    const rows = lmdb.getRange(range)[Symbol.iterator]();
    try {
      for (let row = rows.next(); !row.done; row = rows.next()) {
        yield this.#decode(row.value.value);
        if (this.current() !== lmdb) throw reopened();
      }
    } finally {
      ended?.();
      if (this.current() === lmdb) rows.return?.();
    }
  }
}

function openEnvironment(file: string, readOnly = false): Environment {
  // Without overlappingSync a commit is on disk when it returns.
  const options = { noSubdir: true, overlappingSync: false, maxDbs: 32, permissionsMode: 0o600 };
  const root = open(file, { ...options, readOnly });
  const tableOptions = { encoding: 'string', keyEncoder } as const;
  const tables = TABLES.map((name) => [name, root.openDB(name, tableOptions)]);
  return { root, tables: Object.fromEntries(tables) as Environment['tables'] };
}

const requireWritable = (file: string) => closeSync(openSync(file, 'r+'));

/** LMDB gives an errno as a number. This gives it a code, as Node's own errors have. */
function withCode(error: unknown, file: string): unknown {
  const errno = error instanceof Error && 'code' in error ? error.code : undefined;
  const known = typeof errno === 'number' && errno > 0 && getSystemErrorMap().get(-errno);
  return known ? new DeploysyncError(known[0], `cannot write to the index ${file}: ${known[1]}`) : error;
}

export class LmdbDatabase implements Database {
  listener?: WriteListener;
  #environment: Environment;
  readonly #reloads: ((cause: unknown) => void)[] = [];
  #writing = false;
  /** The file could not be opened for writing again, after a write had failed. */
  #readOnly = false;

  constructor(private readonly file: string) {
    this.#environment = openEnvironment(file);
  }

  table<Value, Stored>(name: TableName, codec?: Codec<Value, Stored>): Table<Value> {
    const wrote = (key: string | null, text: string | null) => this.listener?.wrote([name, key, text]);
    return new LmdbTable(() => this.#environment.tables[name], wrote, codec);
  }

  /** The room that these tables take in the file. */
  bytesIn(names: readonly TableName[]): number {
    return names.reduce((sum, name) => {
      const stats = this.#environment.tables[name].getStats() as Record<string, number | undefined>;
      return sum + ((stats.treeLeafPageCount ?? 0) + (stats.overflowPages ?? 0)) * (stats.pageSize ?? 0);
    }, 0);
  }

  /** A table's rows as they are stored. Each page is read when it is asked for, so it is no snapshot. */
  *rawPages(name: TableName, pageChars: number): Generator<Write[]> {
    const { root } = this.#environment;
    const table = root.openDB<string, Buffer>(name, { encoding: 'string', keyEncoding: 'binary' });
    for (let start: Buffer | null = Buffer.of(0); start;) {
      if (this.#environment.root !== root) throw reopened();
      const page: Write[] = [];
      const rows: Iterable<{ key: Buffer; value: string }> = table.getRange({ start });
      let chars = 0;
      start = null;
      for (const { key, value } of rows) {
        if (chars >= pageChars) {
          start = Buffer.from(key);
          break;
        }
        page.push([name, fromBytes(key), value]);
        chars += value.length;
      }
      yield page;
    }
  }

  /** Does again, in one transaction, what a listener has heard. */
  replay(writes: readonly Write[]): void {
    this.transaction(() => {
      for (const [name, key, text] of writes) {
        const table = this.#environment.tables[name as TableName];
        if (key === null) table.clearSync();
        else if (text === null) table.removeSync(key);
        else table.putSync(key, text);
      }
    });
  }

  /** How many values the table's header says that it has. */
  count(name: TableName): number {
    return (this.#environment.tables[name].getStats() as { entryCount: number }).entryCount;
  }

  transaction(write: () => void): void {
    if (this.#writing) {
      write();
      return;
    }
    try {
      this.#commit(write);
    } catch (error) {
      const cause = withCode(error, this.file);
      this.listener?.ended(false);
      for (const reload of this.#reloads) reload(cause);
      throw cause;
    }
    this.listener?.ended(true);
  }

  #commit(write: () => void): void {
    if (this.#readOnly) {
      requireWritable(this.file);
      this.#reopen();
    }
    const progress = { written: false };
    this.#writing = true;
    try {
      this.#environment.root.transactionSync(() => {
        write();
        progress.written = true;
      });
    } catch (error) {
      // Once LMDB has failed to write its header, it refuses even to read until it is opened again.
      // A failed write of other pages does no such harm, and says what it was.
      if (progress.written && !messageOf(error).includes('Attempting to write page')) this.#reopen();
      throw error;
    } finally {
      this.#writing = false;
    }
  }

  #reopen(): void {
    // With no asynchronous write under way, it is closed when the call returns.
    void this.#environment.root.close();
    try {
      requireWritable(this.file);
      this.#readOnly = false;
    } catch {
      // A filesystem that meets an error often turns read-only.
      this.#readOnly = true;
    }
    this.#environment = openEnvironment(this.file, this.#readOnly);
  }

  onAbort(reload: (cause: unknown) => void): void {
    this.#reloads.push(reload);
  }

  close(): Promise<void> {
    return this.#environment.root.close();
  }
}
