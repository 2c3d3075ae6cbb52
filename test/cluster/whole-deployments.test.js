import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { buildOf, deployBuild, startReader } from '../support/builds.js';
import { isRoot, startCluster, until } from '../support/cluster.js';
import { zipOf } from '../support/files.js';

const PORTABLE = {
  prepare: (...nodes) => nodes.forEach((node) => (node.options = { env: { DEPLOYSYNC_PORTABLE: '1' } })),
};

describe.each([
  ['one exchange', {}],
  ['the portable fallback', PORTABLE],
])('with %s', (_name, options) => {
  test('a reader only ever sees one whole build, and one whole WAR', async () => {
    const [cluster, a, b] = await startCluster(2, undefined, {}, options);
    const reader = startReader(b.dir);
    cluster.cleanups.push(reader.stop);
    for (let build = 1; build <= 6; build++) {
      deployBuild(a, build);
      await until(() => buildOf(b.path('app')) === build);
    }
    const { reads, torn } = await reader.stop();
    expect(torn).toEqual([]);
    expect(reads).toBeGreaterThan(0);
    await cluster.converged();
  });

  test('node-local files come along, and unchanged files are not touched', async () => {
    const [cluster, a, b] = await startCluster(
      2,
      { 'app/same': 's', 'app/one': '1', 'app/old/two': '2' },
      { ignore: ['*.log', 'cache/'] },
      options,
    );
    b.write({ 'app/server.log': 'before\n', 'app/cache/deep/x': 'x' });
    const log = fs.openSync(b.path('app/server.log'), 'a');
    const { ino, mtimeMs } = fs.statSync(b.path('app/same'));
    a.write({ 'app/one': 'one', 'app/three': '3' });
    a.remove('app/old');
    await until(() => b.has('app/three'));
    fs.writeSync(log, 'after\n');
    fs.closeSync(log);
    expect(b.files()).toEqual({
      'app/same': 's',
      'app/one': 'one',
      'app/three': '3',
      'app/server.log': 'before\nafter\n',
      'app/cache/deep/x': 'x',
    });
    expect(fs.statSync(b.path('app/same'))).toMatchObject({ ino, mtimeMs });
    expect(await cluster.inSync()).toBe(2);
  });
});

test('with apply: in-place the directory keeps its inode', async () => {
  const [cluster, a, b] = await startCluster(
    2,
    { 'app/one': '1', 'app/old/two': '2' },
    { apply: 'in-place' },
  );
  const { ino } = fs.statSync(b.path('app'));
  a.write({ 'app/one': 'one', 'app/new/three': '3' });
  a.remove('app/old');
  fs.chmodSync(a.path('app'), 0o750);
  await cluster.converged({ 'app/one': 'one', 'app/new/three': '3' });
  expect(fs.statSync(b.path('app')).ino).toBe(ino);
});

test('a copy that pauses for longer than the settle time, once many files are changing, is one revision', async () => {
  const [cluster, a] = await startCluster(2, { first: '' }, { settleTime: '400ms' });
  const files = Object.fromEntries(
    Array.from({ length: 30 }, (_, index) => [`app/d${index % 3}/${index}`, 'x']),
  );
  for (const [index, path] of Object.keys(files).entries()) {
    a.write({ [path]: 'x' });
    // The pause is the input here, not a wait for an outcome.
    if (index % 10 === 9) await sleep(700);
  }
  expect(await cluster.converged({ first: '', ...files })).toBe(2);
});

test('what is written to a displaced directory through an open descriptor is not lost', async () => {
  const [cluster, a, b] = await startCluster(2, { 'app/one': '1', 'app/two': '2' });
  const old = fs.openSync(b.path('app'), 'r');
  a.write({ 'app/one': 'one', 'app/two': 'two' });
  await b.holds({ 'app/one': 'one', 'app/two': 'two' });
  expect(fs.readFileSync(`/proc/self/fd/${old}/one`, 'utf8')).toBe('1');
  fs.writeFileSync(`/proc/self/fd/${old}/upload`, 'late upload');
  fs.writeFileSync(`/proc/self/fd/${old}/two`, 'late edit');
  fs.closeSync(old);
  await cluster.converged({ 'app/one': 'one', 'app/two': 'two', 'app/upload': 'late upload' });
  await until(() => fs.readdirSync(join(b.stateDir, 'staging')).length === 0);
  expect(await b.keptTexts()).toEqual(['late edit']);
});

test('a file that is still open for writing does not ship, and holds up nothing else', async () => {
  const [cluster, a, b] = await startCluster(2, { other: '1' });
  const upload = fs.openSync(a.path('shop.bin'), 'w');
  fs.writeSync(upload, 'first half, ');
  expect(await a.problem('open-for-writing')).toMatchObject({ path: 'shop.bin' });
  a.write({ other: '2' });
  await b.holds({ other: '2' });
  fs.writeSync(upload, 'second half');
  fs.closeSync(upload);
  expect(await cluster.converged({ other: '2', 'shop.bin': 'first half, second half' })).toBe(3);
  expect((await a.status()).problems).toEqual([]);
});

test('a truncated archive waits as a listed problem, and where writers cannot be seen status says so', async () => {
  const [cluster, a, b] = await startCluster(2, undefined, {}, PORTABLE);
  const jar = zipOf({ 'A.class': randomBytes(1000) });
  const war = zipOf({ 'WEB-INF/lib/a.jar': jar, 'index.html': randomBytes(100_000) });
  // Cut just after the inner jar, whose end record is then the last thing in the file.
  const cut = war.indexOf(jar) + jar.length;
  a.write({ 'shop.war': war.subarray(0, cut) });
  expect(await a.problem('incomplete-archive')).toMatchObject({ path: 'shop.war' });
  await a.problem('writers-unseen');
  expect(b.has('shop.war')).toBe(false);
  fs.appendFileSync(a.path('shop.war'), war.subarray(cut));
  await until(() => b.has('shop.war'));
  expect(fs.readFileSync(b.path('shop.war')).equals(war)).toBe(true);
  expect(await cluster.converged()).toBe(1);
});

test('a removed directory that holds ignored files on another node leaves them, and stays removed', async () => {
  const [cluster, a, b] = await startCluster(
    2,
    { 'app/index': 'i', 'app/logs/readme': 'r', other: 'o' },
    { ignore: ['*.log'], rescanInterval: '200ms' },
  );
  b.write({ 'app/logs/x.log': 'local' });
  a.remove('app');
  await b.holds({ 'app/logs/x.log': 'local', other: 'o' });
  await b.stop();
  await b.start();
  expect(await cluster.inSync()).toBe(2);
  expect(a.has('app')).toBe(false);

  a.write({ 'app/index': 'again' });
  await b.holds({ 'app/index': 'again', 'app/logs/x.log': 'local', other: 'o' });
  expect(await cluster.inSync()).toBe(3);
  b.write({ 'app/logs/notes': 'real' });
  await a.holds({ 'app/index': 'again', 'app/logs/notes': 'real', other: 'o' });
});

test('ignored files in a directory that becomes a file are kept', async () => {
  const [, a, b] = await startCluster(2, { 'app/index': 'i' }, { ignore: ['*.log'] });
  b.write({ 'app/x.log': 'local' });
  a.remove('app');
  a.write({ app: 'now a file' });
  await b.holds({ app: 'now a file' });
  await until(async () => (await b.kept()).length > 0);
  expect(await b.keptTexts()).toEqual(['local']);
});

test.runIf(isRoot)("an exchange keeps a directory's owner", async () => {
  const [, a, b] = await startCluster(2, { 'app/one': '1', 'app/uploads/x': 'x' });
  fs.chownSync(b.path('app/uploads'), 1234, 5678);
  a.write({ 'app/one': 'one', 'app/two': '2' });
  await until(() => b.has('app/two'));
  expect(fs.statSync(b.path('app/uploads'))).toMatchObject({ uid: 1234, gid: 5678 });
});
