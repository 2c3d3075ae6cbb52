import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Journal } from '../../dist/src/repository/index/journal.js';
import { writesIn } from '../../dist/src/repository/index/journal-frames.js';
import { LmdbDatabase } from '../../dist/src/repository/index/lmdb-database.js';
import { until } from '../support/agents.js';

function open() {
  const root = fs.mkdtempSync(join(tmpdir(), 'deploysync-test-'));
  const databases = [];
  const newDatabase = () =>
    databases[databases.push(new LmdbDatabase(join(root, `${databases.length}`))) - 1];
  onTestFinished(async () => {
    for (const database of databases) await database.close();
    fs.rmSync(root, { recursive: true });
  });
  const [file, database] = [join(root, 'journal'), newDatabase()];
  const replayed = () => {
    const copy = newDatabase();
    copy.replay([...writesIn(file)]);
    return copy.table('records');
  };
  return { file, database, records: database.table('records'), replayed };
}

const KEYS = ['top', 'a/tab\there', 'a/line\nbreak', 'caf\udce9/raw', `${'long/'.repeat(200)}name`];

test('a journal that is rewritten while writes go on reads as the index, and stays in proportion to it', async () => {
  const { file, database, records, replayed } = open();
  const keys = [...KEYS, ...Array.from({ length: 400 }, (_, index) => `many/${index}`)];
  const write = (round, some) =>
    database.transaction(() => {
      for (const [index, key] of some.entries())
        if ((index + round) % 5 === 0) records.delete(key);
        else records.put(key, [key, round, 'x'.repeat(1500)]);
    });
  write(0, keys);
  const journal = (database.listener = new Journal(file, database, null));
  for (let round = 1; round <= 30; round++) {
    write(
      round,
      keys.filter((_, index) => index % 3 === round % 3),
    );
    await nextTurn();
  }
  await until(() => !fs.existsSync(`${file}.new`));
  expect(await journal.close()).toBeLessThan(4 * database.bytesIn(['records']));
  const copy = replayed();
  expect(keys.map((key) => copy.get(key)).join()).toBe(keys.map((key) => records.get(key)).join());
});

test('a transaction that fails, or that the journal has only a part of, is not in it', async () => {
  const { file, database, records, replayed } = open();
  const journal = (database.listener = new Journal(file, database, null));
  await until(() => fs.existsSync(file));
  const fill = (text) => KEYS.forEach((key) => records.put(key, text.repeat(100_000)));
  database.transaction(() => fill('a'));
  database.transaction(() => fill('b'));
  const { size } = fs.statSync(file);
  expect(() => database.transaction(() => [fill('c'), records.missing()])).toThrow();
  expect(await journal.close()).toBe(null);
  const letters = () => Array.from(replayed().values(), ([letter]) => letter).join('');
  expect(letters()).toBe('bbbbb');
  fs.truncateSync(file, size - 1);
  expect(letters()).toBe('aaaaa');
});
