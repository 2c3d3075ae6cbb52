import fs from 'node:fs';
import { expect, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';

const IMMUTABLE = { policy: { type: 'immutable' } };
const FILES = { 'site/index.html': 'founded', 'site/about.html': 'about', 'shop.war': 'shop' };

test("an immutable cluster whose empty nodes start first ends with the founder's content, and reverts drift", async () => {
  const cluster = newCluster(IMMUTABLE);
  const [a, b, c] = ['a', 'b', 'c'].map((name) => cluster.add(name));
  await a.start();
  await b.start();
  c.write(FILES);
  await c.start();
  await cluster.converged(FILES);

  a.write({ 'site/index.html': 'defaced', dropped: 'dropped' });
  b.remove('site');
  await c.stop();
  c.write({ 'shop.war': 'offline' });
  await c.start();
  expect(await cluster.converged(FILES)).toBe(1);
  expect((await a.keptTexts()).sort()).toEqual(['defaced', 'dropped']);
  expect(await c.keptTexts()).toEqual(['offline']);
  await until(async () => (await b.decisions()).length === 4);
  for (const decision of await b.decisions())
    expect(decision).toMatchObject({ accepted: false, reason: 'the cluster is immutable' });
});

test('deployments that are copied in together found the cluster together, though one settles first', async () => {
  const [cluster, a] = await startCluster(2, undefined, IMMUTABLE);
  a.write(FILES);
  expect(await cluster.converged(FILES)).toBe(1);
});

test('a read-only replica puts back what is changed or removed on it, and still follows the others', async () => {
  const [cluster, a, b] = await startCluster(
    2,
    FILES,
    {},
    { prepare: (_a, second) => (second.config = { localChanges: 'revert' }) },
  );
  b.write({ 'site/index.html': 'defaced', 'shop.war': '' });
  b.remove('site/about.html');
  fs.chmodSync(b.path('site'), 0o700);
  expect(await cluster.converged(FILES)).toBe(1);
  expect(await b.keptTexts()).toEqual(expect.arrayContaining([expect.stringContaining('defaced'), '']));
  a.write({ 'shop.war': 'next' });
  await b.holds({ ...FILES, 'shop.war': 'next' });
});

test('an immutable node keeps its content under a mutable master, whose changes are rejected once it is immutable too', async () => {
  const [cluster, a, b] = await startCluster(2, FILES, IMMUTABLE);
  await Promise.all([a.stop(), b.stop()]);
  await a.start({ policy: { type: 'default' } });
  a.write({ 'shop.war': 'sneaked in' });
  await until(async () => (await a.status()).revision.number === 2);
  b.spawn();
  expect(await b.problem('mutable-master')).toMatchObject({ node: 'b' });
  expect(b.files()).toEqual(FILES);

  await Promise.all([a.stop(), b.stop()]);
  await a.start(IMMUTABLE);
  await b.start();
  await cluster.converged(FILES);
  expect(await a.decisions()).toMatchObject([
    { node: 'a', occasion: 'merge', kind: 'update', path: 'shop.war', accepted: false },
  ]);
  expect(await a.keptTexts()).toEqual(['sneaked in']);
});

test("an immutable master does not fast-forward over a mutable node's later revisions", async () => {
  const [cluster, a, b] = await startCluster(2, FILES, IMMUTABLE);
  await Promise.all([a.stop(), b.stop()]);
  await b.start({ policy: { type: 'default' } });
  b.write({ 'shop.war': 'sneaked in' });
  await until(async () => (await b.status()).revision.number === 2);
  await b.stop();
  await a.start();
  await b.start();
  await cluster.converged(FILES);
  expect(await b.keptTexts()).toEqual(['sneaked in']);
});
