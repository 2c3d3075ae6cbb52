import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../dist/src/base/clock.js';
import { LmdbDatabase } from '../../dist/src/repository/index/lmdb-database.js';
import { Replica } from '../../dist/src/repository/index/replica.js';
import { ContentStore } from '../../dist/src/repository/store/content-store.js';
import { blobOf, partOf, treeOf } from '../../dist/src/repository/store/objects.js';
import { copyFiles } from '../../dist/src/stores/copy-files.js';
import { DirectoryStore } from '../../dist/src/stores/directory-store.js';
import { LocalStore } from '../../dist/src/stores/local-store.js';
import { PostgresStore } from '../../dist/src/stores/postgres-store.js';
import { startPostgres } from '../support/postgres.js';

let postgres;
beforeAll(async () => void (postgres = await startPostgres()));
afterAll(() => postgres?.close());

function scratch() {
  const root = fs.mkdtempSync(join(tmpdir(), 'deploysync-store-'));
  onTestFinished(() => fs.rmSync(root, { recursive: true }));
  return root;
}

/** Each makes a new place, and resolves to the function that opens a store on it. */
const PLACES = {
  local() {
    const root = scratch();
    const database = new LmdbDatabase(join(root, 'index.mdb'));
    onTestFinished(() => database.close());
    return () =>
      new LocalStore({
        database,
        replica: new Replica(database, []),
        store: new ContentStore(join(root, 'packs'), database),
        clock: systemClock,
      });
  },
  directory() {
    const root = join(scratch(), 'store');
    return () => new DirectoryStore(root, false);
  },
  async postgres() {
    const url = await postgres.newDatabase();
    return () => new PostgresStore(url, 'default', false);
  },
};

async function placeOf(kind) {
  const open = await PLACES[kind]();
  let store = open();
  onTestFinished(() => store.close());
  return [store, () => store.close().then(() => (store = open()))];
}

const common = { timestamp: 5, originatingNode: 'a', version: 'aa-1' };
const file = (relativePath, text = relativePath) => ({
  ...common,
  relativePath,
  directory: false,
  removed: false,
  mode: 0o644,
  mtime: 1.5,
  ...partOf(blobOf(Buffer.from(text))),
});
const tombstone = (relativePath) => ({
  ...common,
  relativePath,
  directory: false,
  removed: true,
  recordedAt: 9,
});
const byPath = (items) => items.toSorted((a, b) => (a.relativePath < b.relativePath ? -1 : 1));

function commitOf(number, items, more = {}) {
  const [id, base] = [`aa-${number}`, `aa-${number - 1}`];
  const revision = {
    ...{
      id,
      number,
      parents: number > 1 ? [base] : [],
      time: number,
      origin: 'a',
      message: `ünï \udcff \0 ${number}`,
      saw: { aa: number },
    },
    ...{
      losers: [],
      founding: { id: 'aa-1', time: 1 },
      lastMutable: null,
      ignore: { patterns: [], version: 'aa-1' },
    },
    ...{ cause: 'edit', deployments: [], gated: false, previous: null, expiries: [], gaps: [], git: null },
  };
  const step =
    number > 1
      ? { base, changes: items.map((after) => ({ path: after.relativePath, before: null, after })) }
      : undefined;
  const changes = new Map(items.map((item) => [item.relativePath, item]));
  return {
    head: { revision, seen: { aa: number }, onTrial: false },
    changes,
    history: [{ revision, step }],
    dropped: [],
    ...more,
  };
}

describe.each(Object.keys(PLACES))('the %s store', (kind) => {
  test('is empty at first', async () => {
    const [store] = await placeOf(kind);
    expect([await store.head(), await store.load(), await store.revisions(), await store.hashes()]).toEqual([
      null,
      { head: null, records: [] },
      [],
      [],
    ]);
  });

  test('gives back records, tombstones and history after it is opened again, whatever the paths', async () => {
    const [store, reopen] = await placeOf(kind);
    const long = Array.from({ length: 60 }, () => randomBytes(100).toString('hex')).join('/');
    const first = [
      file('raw \udcfe'),
      file('raw \udcff'),
      file("'; DROP TABLE --\\\n"),
      file(long),
      file('gone'),
      file('purged'),
    ];
    const many = Array.from({ length: 4500 }, (_, index) => file(`many/${index}`));
    const second = commitOf(2, [tombstone('gone'), tombstone('purged'), ...many]);
    await store.commit(null, commitOf(1, first));
    await store.commit(await store.head(), second);
    await store.commit(await store.head(), {
      ...second,
      changes: new Map([['purged', null]]),
      history: [],
      dropped: ['aa-1'],
    });

    const again = await reopen();
    const { head, records } = await again.load();
    expect(head).toMatchObject(second.head);
    expect(byPath(records)).toEqual(byPath([...first.slice(0, 4), tombstone('gone'), ...many]));
    expect(await again.revisions()).toEqual([{ id: 'aa-2', stepped: true }]);
    expect([await again.revision('aa-2'), await again.revision('aa-1')]).toEqual([
      second.head.revision,
      undefined,
    ]);
    expect([await again.step('aa-2'), await again.step('aa-1')]).toEqual([second.history[0].step, undefined]);
  });

  test('lets only one of two writers from the same head commit, and keeps nothing of the other', async () => {
    const [store] = await placeOf(kind);
    await store.commit(null, commitOf(1, [file('first')]));
    const from = await store.head();
    const outcomes = await Promise.allSettled(
      [2, 3].map((number) => store.commit(from, commitOf(number, [file(`by ${number}`)]))),
    );
    expect(outcomes.map(({ reason }) => reason?.code).sort()).toEqual(['moved', undefined]);
    const { head, records } = await store.load();
    expect(byPath(records)).toEqual([file(`by ${head.revision.number}`), file('first')]);
    await expect(store.commit(null, commitOf(1, []))).rejects.toMatchObject({ code: 'moved' });
  });

  test('holds what many commits add up to', async () => {
    const [store] = await placeOf(kind);
    for (let number = 1; number <= 105; number++)
      await store.commit(await store.head(), commitOf(number, [file(`f${number % 3}`, String(number))]));
    expect(byPath((await store.load()).records)).toEqual([
      file('f0', '105'),
      file('f1', '103'),
      file('f2', '104'),
    ]);
  });

  test('holds objects, names its lists first, and removes only what it is told to', async () => {
    const [store, reopen] = await placeOf(kind);
    const blobs = [
      Buffer.alloc(0),
      Buffer.of(0, 92, 39),
      ...Array.from({ length: 30 }, () => randomBytes(100_000)),
    ].map(blobOf);
    const tree = treeOf('f'.repeat(64), blobs.slice(2).map(partOf));
    const all = [...blobs, ...tree];
    const hashes = all.map(({ hash }) => hash);
    await store.put(all.slice(0, 10));
    expect(await store.lacking(hashes)).toEqual(hashes.slice(10));
    await store.put(all);
    await store.remove(hashes.slice(3, 6));

    const again = await reopen();
    const print = (objects) =>
      objects.map(({ hash, bytes, list }) => `${hash} ${list} ${blobOf(bytes).hash}`).sort();
    expect(print(await again.get(hashes))).toEqual(print(all.toSpliced(3, 3)));
    const listed = await again.hashes();
    expect([listed[0], listed.length]).toEqual(['f'.repeat(64), all.length - 3]);

    // A file that lacks a chunk is not copied, and the other store does not claim it.
    const [other] = await placeOf('directory');
    const large = { hash: 'f'.repeat(64), size: 3_000_000 };
    expect(await copyFiles(again, other, [large, partOf(blobs[1])])).toEqual([large]);
    expect(await other.lacking([large.hash, blobs[1].hash])).toEqual([large.hash]);
  });
});

test('a newer format is refused, and a directory of other files is left alone', async () => {
  const [root, url] = [scratch(), await postgres.newDatabase()];
  const stores = [new DirectoryStore(root, false), new PostgresStore(url, 'default', false)];
  for (const store of stores) await store.head();
  await stores.pop().close();
  fs.writeFileSync(join(root, 'format'), 'deploysync store 2\n');
  await postgres.query(url, 'UPDATE deploysync_format SET version = 2');
  for (const store of [...stores, new PostgresStore(url, 'default', false)])
    await expect(store.head().finally(() => store.close())).rejects.toThrow('it has format 2');
  const photos = scratch();
  fs.writeFileSync(join(photos, 'holiday.jpg'), '');
  await expect(new DirectoryStore(photos, false).head()).rejects.toThrow('holds holiday.jpg');
});
