// A real store and index. Only the system call that fails is replaced.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';

const failing = new Map();
const errorOf = (name) =>
  Object.assign(new Error(`${failing.get(name)}: ${name}`), { code: failing.get(name) });
const { fsync } = fs;
fs.fsync = (fd, done) => (failing.has('fsync') ? process.nextTick(done, errorOf('fsync')) : fsync(fd, done));
for (const name of ['readSync', 'openSync']) {
  const original = fs[name];
  fs[name] = (file, ...rest) => {
    if (failing.has(name) && (name === 'readSync' || String(file).endsWith('.pack'))) throw errorOf(name);
    return original(file, ...rest);
  };
}
syncBuiltinESMExports();

const { LmdbDatabase } = await import('../../dist/src/repository/index/lmdb-database.js');
const { Pace } = await import('../../dist/src/base/pace.js');
const { collectGarbage } = await import('../../dist/src/repository/store/collect-garbage.js');
const { ContentStore } = await import('../../dist/src/repository/store/content-store.js');
const { blobOf, sha256 } = await import('../../dist/src/repository/store/objects.js');

function openStore() {
  const root = fs.mkdtempSync(join(tmpdir(), 'deploysync-test-'));
  const database = new LmdbDatabase(join(root, 'index.mdb'));
  const store = new ContentStore(join(root, 'packs'), database);
  onTestFinished(async () => {
    failing.clear();
    await store.close();
    await database.close();
    fs.rmSync(root, { recursive: true });
  });
  const addFile = async (bytes, listener) => {
    fs.writeFileSync(join(root, 'file'), bytes);
    const fd = fs.openSync(join(root, 'file'), 'r');
    const hash = await store.addFile(fd, bytes.length, new Pace(), listener).finally(() => fs.closeSync(fd));
    return { relativePath: 'file', directory: false, removed: false, hash, size: bytes.length };
  };
  const failOneFlush = async () => {
    failing.set('fsync', 'EIO');
    await expect(store.flush()).rejects.toMatchObject({ code: 'EIO' });
    failing.clear();
  };
  const hashOfStored = (file) => sha256(Buffer.concat(Array.from(store.blocksOf(file), Buffer.from)));
  return { store, database, addFile, failOneFlush, hashOfStored };
}

describe("after one writer's flush has failed", () => {
  test('the flush of each writer that added or found the lost objects fails too, and a new writer succeeds', async () => {
    const { store, failOneFlush } = openStore();
    const blob = blobOf(randomBytes(100));
    const [adder, finder] = [store.beginWrite(), store.beginWrite()];
    store.addMissing([blob]);
    expect(store.addMissing([blob])).toEqual([]);
    await failOneFlush();
    for (const write of [adder, finder]) await expect(write.flush()).rejects.toMatchObject({ code: 'EIO' });
    expect(fs.readdirSync(store.packs.directory)).toEqual([]);

    const again = store.beginWrite();
    store.addMissing([blob]);
    await again.flush();
    expect(store.index.has(blob.hash)).toBe(true);
  });

  test('a file whose first chunks were lost is not stored, until it is added again', async () => {
    const { store, addFile, failOneFlush, hashOfStored } = openStore();
    const bytes = randomBytes(3_000_000);
    let failure;
    await expect(addFile(bytes, () => (failure ??= failOneFlush()))).rejects.toMatchObject({ code: 'EIO' });
    await store.flush();
    expect(store.has(sha256(bytes))).toBe(false);
    expect(hashOfStored(await addFile(bytes))).toBe(sha256(bytes));
  });
});

test('a flush makes an object durable although another writer adds it meanwhile', async () => {
  const { store } = openStore();
  const blob = blobOf(randomBytes(100));
  const write = store.beginWrite();
  store.add([blob]);
  const flushed = write.flush();
  await Promise.resolve();
  store.add([blob]);
  await flushed;
  expect(store.index.has(blob.hash)).toBe(true);
});

describe.each([
  ['readSync', 'EIO'],
  ['openSync', 'EMFILE'],
  ['openSync', 'EACCES'],
])('when %s fails with %s', (call, code) => {
  async function unreadableFile() {
    const opened = openStore();
    const file = await opened.addFile(randomBytes(1_000_000));
    await opened.store.flush();
    opened.store.packs.closeReader();
    failing.set(call, code);
    return { ...opened, file };
  }

  test('reading drops nothing', async () => {
    const { store, file, hashOfStored } = await unreadableFile();
    expect(() => hashOfStored(file)).toThrow(code);
    failing.clear();
    store.clearDoubts();
    expect(store.isWhole(file)).toBe(true);
    expect(hashOfStored(file)).toBe(file.hash);
  });

  test('garbage collection frees nothing', async () => {
    const { store, database, file, hashOfStored } = await unreadableFile();
    const replica = { history: { get: () => undefined, newestFirst: () => [] }, trial: {} };
    await expect(
      collectGarbage({ store, database, replica }, [() => [file]], { revisions: 1, maxBytes: 0 }, new Pace()),
    ).rejects.toMatchObject({ code });
    failing.clear();
    expect(hashOfStored(file)).toBe(file.hash);
  });
});

test('an object on a bad sector is replaced by the next copy that comes', async () => {
  const { store } = openStore();
  const blob = blobOf(randomBytes(100));
  store.add([blob]);
  await store.flush();
  const before = store.locate(blob.hash);
  failing.set('readSync', 'EIO');
  expect(() => store.read(blob.hash, true)).toThrow('EIO');
  expect(store.addMissing([blob])).toEqual([blob]);
  await store.flush();
  expect(store.has(blob.hash)).toBe(true);
  expect(store.locate(blob.hash)).not.toEqual(before);
});
