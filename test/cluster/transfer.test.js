// These count bytes, not time.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCluster, until } from '../support/cluster.js';
import { bytesBelow, writeTree, zipOf } from '../support/files.js';

const MB = 1_000_000;
// So that heartbeats, which grow with time, are no part of the counts.
const QUIET = { failureTimeout: '10m' };

async function sentDuring(cluster, node, change) {
  const before = cluster.bytesSentBy(node);
  await change();
  await cluster.converged();
  return cluster.bytesSentBy(node) - before;
}

test('a changed archive costs its changed parts, on the wire and in history; a copy or rename costs no content', async () => {
  const entries = Object.fromEntries(
    Array.from({ length: 30 }, (_, index) => [`lib/${index}.jar`, randomBytes(MB)]),
  );
  const [cluster, a, b] = await startCluster(2, undefined, QUIET, { proxied: true });
  expect(await sentDuring(cluster, a, () => a.write({ 'shop.war': zipOf(entries) }))).toBeGreaterThan(
    30 * MB,
  );
  const grown = zipOf({ ...entries, 'lib/1.jar': Buffer.concat([entries['lib/1.jar'], randomBytes(5000)]) });
  expect(await sentDuring(cluster, a, () => a.write({ 'shop.war': grown }))).toBeLessThan(MB);
  expect(
    await sentDuring(cluster, a, () => fs.copyFileSync(a.path('shop.war'), a.path('copy.war'))),
  ).toBeLessThan(10_000);
  expect(
    await sentDuring(cluster, a, () => fs.renameSync(a.path('copy.war'), a.path('moved.war'))),
  ).toBeLessThan(10_000);
  expect(bytesBelow(join(b.stateDir, 'packs'))).toBeLessThan(31 * MB);
});

test('an interrupted transfer resumes', async () => {
  const prepare = (first) => (first.config = { ...first.config, bandwidthLimit: '20MB' });
  const [cluster, a, b] = await startCluster(2, undefined, {}, { proxied: true, prepare });
  for (const proxy of cluster.proxies)
    proxy.onData = () => cluster.bytesSentBy(a) > 30 * MB && cluster.proxies.forEach((each) => each.cut());
  a.write({ big: randomBytes(40 * MB) });
  await until(() => b.output.includes('lost a peer'));
  expect(b.has('big')).toBe(false);
  for (const proxy of cluster.proxies) proxy.onData = () => {};
  cluster.heal();
  await cluster.converged();
  expect(cluster.bytesSentBy(a)).toBeLessThan(50 * MB);
});

test('a restart reads no file and lists none, and a node past the end of history gets only the segments that differ', async () => {
  const prepare = (first) =>
    first.write({
      big: randomBytes(50 * MB),
      ...Object.fromEntries(Array.from({ length: 3000 }, (_, index) => [`site/${index}`, `${index}`])),
    });
  const [cluster, a, b] = await startCluster(
    2,
    undefined,
    { ...QUIET, history: { revisions: 1 } },
    { proxied: true, prepare },
  );
  await b.stop();
  expect(await sentDuring(cluster, a, () => b.start())).toBeLessThan(10_000);
  expect(Number(/rchar: (\d+)/.exec(fs.readFileSync(`/proc/${b.process.pid}/io`, 'utf8'))[1])).toBeLessThan(
    25 * MB,
  );

  await b.stop();
  for (const round of [2, 3, 4]) {
    a.write({ [`site/${round}`]: 'changed' });
    await until(async () => (await a.status()).revision.number === round);
  }
  // All 3,000 records are some 450 KB.
  expect(await sentDuring(cluster, a, () => b.start())).toBeLessThan(100_000);
});

test('nodes fetch from each other, so that no node sends more than two copies', async () => {
  const [cluster, ...nodes] = await startCluster(6, undefined, QUIET, { proxied: true });
  nodes[2].write({ big: randomBytes(10 * MB) });
  await until(() => nodes.every((node) => node.has('big')));
  await cluster.converged();
  expect(Math.max(...nodes.map((node) => cluster.bytesSentBy(node)))).toBeLessThan(21 * MB);
});

test('under a bandwidth limit, text is compressed', async () => {
  const [cluster, a] = await startCluster(
    2,
    undefined,
    { ...QUIET, bandwidthLimit: '50MB' },
    { proxied: true },
  );
  expect(
    await sentDuring(cluster, a, () => a.write({ text: randomBytes(2 * MB).toString('hex') })),
  ).toBeLessThan(3 * MB);
});

const storedBytes = (node) => bytesBelow(join(node.stateDir, 'packs'));

/** Has the node read 8 MB of a deployment that cannot ship, as its last file is open. Resolves to the function that closes it. */
async function readAndHold(node, name) {
  const upload = join(node.home, 'upload');
  writeTree(upload, { big: randomBytes(8 * MB), open: '' });
  const fd = fs.openSync(join(upload, 'open'), 'w');
  fs.renameSync(upload, node.path(name));
  await until(async () => (await node.status()).problems.some(({ path }) => path === `${name}/open`));
  return () => fs.closeSync(fd);
}

test.each([
  ['the master', 0],
  ['a follower', 1],
])('chunks leave %s before their change is committed, and are not sent again', async (_, index) => {
  const [cluster, ...nodes] = await startCluster(2, undefined, QUIET, { proxied: true });
  const [origin, other] = [nodes[index], nodes[1 - index]];
  // A receiver that is slow to answer gets no head start, and on a busy machine any may be.
  const releases = [];
  while (storedBytes(other) === 0 && releases.length < 10)
    releases.push(await readAndHold(origin, `app${releases.length}`));
  expect(storedBytes(other)).toBeGreaterThan(0);
  expect(other.files()).toEqual({});
  for (const release of releases) release();
  await cluster.converged();
  expect(cluster.bytesSentBy(origin)).toBeLessThan(releases.length * 8.5 * MB);
});

test('a node with a bandwidth limit takes no chunks before their change is committed', async () => {
  const prepare = (_, second) => (second.config = { ...second.config, bandwidthLimit: '50MB' });
  const [cluster, a, b] = await startCluster(2, undefined, QUIET, { proxied: true, prepare });
  const release = await readAndHold(a, 'app');
  expect(cluster.bytesSentBy(a)).toBeLessThan(100_000);
  expect(storedBytes(b)).toBe(0);
  release();
  await cluster.converged();
});

test('no chunk of an edit that is reverted leaves its node', async () => {
  const prepare = (_, second) => (second.config = { ...second.config, localChanges: 'revert' });
  const [cluster, , b] = await startCluster(2, { file: 'first' }, QUIET, { proxied: true, prepare });
  b.write({ big: randomBytes(8 * MB) });
  await until(() => !b.has('big'));
  expect(cluster.bytesSentBy(b)).toBeLessThan(100_000);
});

test('a follower that has stopped answering does not hold up the commit of a large file', async () => {
  const [cluster, a, b] = await startCluster(2, { file: 'first' }, QUIET);
  b.process.kill('SIGSTOP');
  a.write({ big: randomBytes(20 * MB) });
  await until(async () => (await a.status()).revision.number === 2);
  b.process.kill('SIGCONT');
  await cluster.converged();
});
