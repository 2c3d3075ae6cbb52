import { randomBytes } from 'node:crypto';
import fs from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { changeRow } from '../cluster/schemas.js';
import { canSyncFilesystem, syncFilesystem } from '../repository/disk/native.js';
import { codeOf, DeploysyncError, isAbsence } from '../base/errors.js';
import { fromChangeRow, toChangeRows } from '../repository/index/change-rows.js';
import type { RecordChanges } from '../repository/index/revision.js';
import type { Item } from '../repository/item.js';
import type { StoredObject } from '../repository/store/objects.js';
import { hasSeen, type Version } from '../repository/version.js';
import {
  inBatches,
  refuseNewerStore,
  STORE_FORMAT,
  storeMoved,
  type RevisionStore,
  type StoreCommit,
  type StoreHead,
} from './revision-store.js';
import { decode, decodeRevision, decodeStep, encodeStep, headRow } from './stored-rows.js';

/** `whole`: its rows are all records, so that no earlier file is needed. */
const logHead = headRow.extend({ whole: z.boolean() });

const FOLDERS = ['objects', 'lists', 'history', 'log', 'tmp'];
const COMMITS_BETWEEN_SNAPSHOTS = 100;
const ROWS_PER_LINE = 1000;
const MOST_SINGLE_SYNCS = 16;
/** Half of Node's thread pool, so that a mount that hangs leaves the rest for the node's own disk. */
const CALLS_AT_ONCE = 2;
const STALE_TEMPORARY_MS = 3_600_000;

const orNull = <Value>(reading: Promise<Value>) =>
  reading.catch((error: unknown) => (isAbsence(error) ? null : Promise.reject(error as Error)));

async function mapFew<Value, Result>(
  values: readonly Value[],
  work: (value: Value) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  for (const batch of inBatches(values, CALLS_AT_ONCE))
    results.push(...(await Promise.all(batch.map((value) => work(value)))));
  return results;
}

async function sync(path: string, wholeFilesystem = false): Promise<void> {
  const handle = await fs.open(path, 'r');
  try {
    await (wholeFilesystem ? syncFilesystem(handle.fd) : handle.sync());
  } finally {
    await handle.close();
  }
}

/** Rejects unless a store may be begun at `root`. It changes nothing. */
export async function refuseAsNewStore(root: string): Promise<void> {
  const names = (await orNull(fs.readdir(root))) ?? [];
  const stranger = names.find((name) => ![...FOLDERS, 'format', 'lost+found'].includes(name));
  if (stranger !== undefined)
    throw new DeploysyncError(
      'config',
      `it holds ${stranger}, which is not a store's; choose an empty directory`,
    );
  // A missing parent may be a disk that is not mounted, which must not pass for an empty store.
  if (!(await orNull(fs.stat(join(root, '..')))))
    throw new DeploysyncError('store-gone', 'the directory above it is missing; mount or make that');
}

/**
 * Plain files, which need no locks and so may be on a shared mount: `objects/AB/HASH`, `lists/AB/HASH`, `history/ID` and
 * `history/ID.step`, and `log/GENERATION`. Linking the next log file into place is the commit.
 */
export class DirectoryStore implements RevisionStore {
  #found = false;

  constructor(
    private readonly root: string,
    private readonly readOnly: boolean,
  ) {}

  #path(...names: string[]): string {
    return join(this.root, ...names);
  }

  #object(hash: string, list: boolean): string {
    return this.#path(list ? 'lists' : 'objects', hash.slice(0, 2), hash);
  }

  async #list(...names: string[]): Promise<string[]> {
    return (await orNull(fs.readdir(this.#path(...names)))) ?? [];
  }

  /** The generations, newest first. */
  async #log(): Promise<number[]> {
    const format = await orNull(fs.readFile(this.#path('format'), 'utf8'));
    if (format !== null) refuseNewerStore(Number(/\d+/.exec(format)?.[0]));
    else if (this.#found)
      throw new DeploysyncError(
        'store-gone',
        'it is gone or empty; mount it again, or restart the agent to begin it anew',
      );
    else if (this.readOnly) await fs.access(this.root);
    else await this.#prepare();
    this.#found ||= format !== null || !this.readOnly;
    return (await this.#list('log'))
      .filter((name) => /^\d+$/.test(name))
      .map(Number)
      .sort((a, b) => b - a);
  }

  async #prepare(): Promise<void> {
    await refuseAsNewStore(this.root);
    for (const name of FOLDERS) await fs.mkdir(this.#path(name), { recursive: true, mode: 0o700 });
    await this.#write([[this.#path('format'), `deploysync store ${STORE_FORMAT}\n`]]);
  }

  /** Each file has its name only once it is durable, so one that exists is whole. */
  async #write(
    files: readonly [path: string, data: string | Buffer | Iterable<string>][],
    place = fs.rename,
  ): Promise<void> {
    const together = files.length > MOST_SINGLE_SYNCS && canSyncFilesystem();
    const named = files.map(([path, data]) => ({
      path,
      data,
      temporary: this.#path('tmp', randomBytes(12).toString('hex')),
    }));
    try {
      await mapFew(named, ({ temporary, data }) =>
        fs.writeFile(temporary, data, { mode: 0o600, flush: !together }),
      );
      if (together) await sync(this.root, true);
      await mapFew(named, ({ temporary, path }) => place(temporary, path));
    } catch (error) {
      await mapFew(named, ({ temporary }) => fs.rm(temporary, { force: true }));
      throw error;
    }
    if (together) await sync(this.root, true);
    else await mapFew([...new Set(files.map(([path]) => join(path, '..')))], sync);
  }

  /** A log file is a line for its head, and then lines of rows. */
  async #read(generation: number, rows?: (changes: [string, Item | null][]) => void) {
    const handle = await orNull(fs.open(this.#path('log', String(generation)), 'r'));
    if (!handle) throw storeMoved();
    let head;
    try {
      for await (const line of handle.readLines()) {
        if (head) rows?.(decode(z.array(changeRow), line).map(fromChangeRow));
        else head = decode(logHead, line);
        if (!rows) break;
      }
    } finally {
      await handle.close();
    }
    const { whole, ...rest } = head ?? decode(logHead, '');
    return { whole, head: { ...rest, generation } };
  }

  async head(): Promise<StoreHead | null> {
    const [newest] = await this.#log();
    return newest === undefined ? null : (await this.#read(newest)).head;
  }

  async load() {
    const log = await this.#log();
    const [newest] = log;
    if (newest === undefined) return { head: null, records: [] };
    const records = new Map<string, Item | null>();
    const take = (changes: [string, Item | null][]) =>
      changes.forEach(([path, item]) => records.has(path) || records.set(path, item));
    const { head, whole } = await this.#read(newest, take);
    for (let generation = newest - 1, done = whole; !done; generation--) {
      if (!log.includes(generation) && (await this.#log())[0] === newest)
        throw new DeploysyncError(
          'store-damaged',
          `its file log/${generation} is missing; move the store aside to begin it anew`,
        );
      done = (await this.#read(generation, take)).whole;
    }
    return { head, records: [...records.values()].filter((item) => item !== null) };
  }

  async revisions() {
    const { seen = {} } = (await this.head()) ?? {};
    const names = new Set(await this.#list('history'));
    // What the head has not seen is of a commit that never happened.
    const ids = [...names].filter((name) => !name.includes('.') && hasSeen(seen, name));
    return ids.map((id) => ({ id, stepped: names.has(`${id}.step`) }));
  }

  async revision(id: Version) {
    const text = await orNull(fs.readFile(this.#path('history', id), 'utf8'));
    return text === null ? undefined : decodeRevision(text);
  }

  async step(id: Version) {
    const text = await orNull(fs.readFile(this.#path('history', `${id}.step`), 'utf8'));
    return text === null ? undefined : decodeStep(text);
  }

  async #whole(changes: RecordChanges): Promise<RecordChanges> {
    const records = new Map<string, Item | null>(
      (await this.load()).records.map((item) => [item.relativePath, item]),
    );
    for (const [path, item] of changes) {
      if (item) records.set(path, item);
      else records.delete(path);
    }
    return records;
  }

  async commit(from: StoreHead | null, { head, changes, history, dropped }: StoreCommit): Promise<void> {
    const generation = (from?.generation ?? 0) + 1;
    const log = await this.#log();
    if ((log[0] ?? 0) !== generation - 1) throw storeMoved();
    await this.#write(
      history.flatMap(({ revision, step }): [string, string][] => [
        ...(step
          ? [[this.#path('history', `${revision.id}.step`), encodeStep(step)] satisfies [string, string]]
          : []),
        [this.#path('history', revision.id), JSON.stringify(revision)],
      ]),
    );
    const whole = !from || log.length >= COMMITS_BETWEEN_SNAPSHOTS;
    const rows = [...toChangeRows(whole && from ? await this.#whole(changes) : changes)];
    function* lines() {
      yield `${JSON.stringify({ ...head, whole })}\n`;
      for (const batch of inBatches(rows, ROWS_PER_LINE)) yield `${JSON.stringify(batch)}\n`;
    }
    const file = this.#path('log', String(generation));
    await this.#write([[file, lines()]], async (temporary, path) => {
      await fs
        .link(temporary, path)
        .catch((error: unknown) =>
          Promise.reject(codeOf(error) === 'EEXIST' ? storeMoved() : (error as Error)),
        );
      await fs.rm(temporary);
    });
    // The name was free again if another master has written a snapshot since.
    if ((await this.#log())[0] !== generation) throw storeMoved();
    const outdated = [
      ...(whole ? log.map((old) => this.#path('log', String(old))) : []),
      ...dropped.flatMap((id) => [this.#path('history', id), this.#path('history', `${id}.step`)]),
    ];
    await mapFew(outdated, (path) => fs.rm(path, { force: true }));
  }

  async lacking(hashes: readonly string[]): Promise<string[]> {
    const has = (hash: string, list: boolean) => orNull(fs.stat(this.#object(hash, list)));
    return (
      await mapFew(hashes, async (hash) =>
        ((await has(hash, false)) ?? (await has(hash, true))) ? [] : [hash],
      )
    ).flat();
  }

  async get(hashes: readonly string[]): Promise<StoredObject[]> {
    const read = async (hash: string, list: boolean) => {
      const bytes = await orNull(fs.readFile(this.#object(hash, list)));
      return bytes && [{ hash, bytes, list }];
    };
    return (
      await mapFew(hashes, async (hash) => (await read(hash, false)) ?? (await read(hash, true)) ?? [])
    ).flat();
  }

  async put(objects: readonly StoredObject[]): Promise<void> {
    await this.#log();
    const files = objects.map(({ hash, bytes, list }): [string, Buffer] => [this.#object(hash, list), bytes]);
    const folders = new Set(files.map(([path]) => join(path, '..')));
    const made = await mapFew([...folders], (folder) => fs.mkdir(folder, { recursive: true, mode: 0o700 }));
    if (made.some(Boolean)) await mapFew([this.#path('objects'), this.#path('lists')], sync);
    await this.#write(files);
  }

  async hashes(): Promise<string[]> {
    const below = async (kind: string) =>
      (await mapFew(await this.#list(kind), (folder) => this.#list(kind, folder))).flat();
    return [...(await below('lists')), ...(await below('objects'))].filter((name) =>
      /^[0-9a-f]{64}$/.test(name),
    );
  }

  async remove(hashes: readonly string[]): Promise<void> {
    for (const list of [true, false])
      await mapFew(hashes, (hash) => fs.rm(this.#object(hash, list), { force: true }));
    await mapFew(await this.#list('tmp'), async (name) => {
      const { mtimeMs = Date.now() } = (await orNull(fs.stat(this.#path('tmp', name)))) ?? {};
      if (Date.now() - mtimeMs > STALE_TEMPORARY_MS) await fs.rm(this.#path('tmp', name), { force: true });
    });
  }

  close(): Promise<void> {
    return Promise.resolve();
  }
}
