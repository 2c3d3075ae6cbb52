import { expect, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';

const revisionOf = async (node) => (await node.status()).revision?.number;

test.each(['SIGKILL', 'SIGTERM', 'SIGSTOP'])(
  'after the master gets %s, another takes changes and its decisions live on',
  async (signal) => {
    const [cluster, a, b, c] = await startCluster(3, { file: 'one', old: 'old' });
    await c.stop();
    a.remove('old');
    await b.holds({ file: 'one' });
    await c.start();
    await until(async () => (await b.decisions()).length === 1);

    a.process.kill(signal);
    c.write({ file: 'two' });
    await b.holds({ file: 'two' });
    expect((await b.status()).master).not.toBe('a');
    expect(await b.decisions()).toMatchObject([{ node: 'c', kind: 'reincarnation', accepted: false }]);
    expect((await c.request('/readyz')).status).toBe(200);

    if (signal === 'SIGSTOP') a.process.kill('SIGCONT');
    else {
      expect(await a.exited).toBe(signal === 'SIGTERM' ? 0 : signal);
      await a.start();
    }
    await cluster.converged({ file: 'two' });
    expect((await a.status()).role).toBe('member');
  },
);

test('SIGTERM hands over without waiting for the failure timeout', async () => {
  const [, a, b] = await startCluster(2, { file: 'one' }, { failureTimeout: '10m' });
  await a.stop();
  await until(async () => (await b.status()).master === 'b');
  expect(await a.exited).toBe(0);
});

test('after a full stop, starting the stalest node first loses nothing, whatever the flags say', async () => {
  const kinds = ['Additions', 'Updates', 'Removals'];
  const policy = Object.fromEntries(
    kinds.flatMap((kind) => [
      [`allowJoin${kind}`, false],
      [`allowMerge${kind}`, false],
    ]),
  );
  const [cluster, a, b, c] = await startCluster(3, { updated: 'old', removed: 'old' }, { policy });
  await a.stop();
  await b.stop();
  await until(async () => (await c.status()).master === 'c');
  c.write({ updated: 'new', added: 'new' });
  c.remove('removed');
  await until(async () => (await revisionOf(c)) > 1);
  await cluster.inSync([c]);
  await c.stop();
  for (const node of [a, b, c]) await node.start();
  await cluster.converged({ updated: 'new', added: 'new' });
  expect((await a.status()).master).toBe('a');
  expect(await a.decisions()).toEqual([]);
});

test('a partition with edits on both sides heals by itself, and the larger side decides', async () => {
  const [cluster, a, b, c] = await startCluster(
    3,
    { 'site/x': '0', 'site/y': '0', both: '0', gone: '0' },
    {},
    { proxied: true },
  );
  await cluster.partition(a);
  b.write({ 'site/x': 'b', both: 'b' });
  b.remove('gone');
  await c.holds({ 'site/x': 'b', 'site/y': '0', both: 'b' });
  a.write({ 'site/y': 'a', both: 'a', added: 'a' });
  await until(async () => (await a.status()).content.deployments === 4);
  cluster.heal();
  await cluster.converged({ 'site/x': 'b', 'site/y': 'a', both: 'a', added: 'a' });
  expect((await a.status()).master).toBe('b');
  expect(await b.keptTexts()).toEqual(['b']);
});

test('a running member that only lags catches up with no policy call, even past the end of history', async () => {
  const config = { policy: { developerMode: true }, history: { revisions: 1 } };
  const [cluster, a, b, c] = await startCluster(3, { gone: '0', file: '0' }, config, { proxied: true });
  await cluster.partition(c);
  a.remove('gone');
  for (const file of ['1', '2', '3']) {
    a.write({ file });
    await b.holds({ file });
  }
  cluster.heal();
  await cluster.converged({ file: '3' });
  expect(await a.decisions()).toEqual([]);
});

test('of two lone histories the one founded earlier decides, even if the other has the master', async () => {
  const cluster = newCluster();
  const [a, c] = ['a', 'c'].map((name) => cluster.add(name));
  c.write({ 'site/index.html': 'production' });
  await c.start();
  await c.stop();
  a.write({ 'site/index.html': 'image', fresh: 'fresh' });
  await a.start();
  await c.start();
  await cluster.converged({ 'site/index.html': 'production', fresh: 'fresh' });
  expect(await a.keptTexts()).toEqual(['image']);
  expect(await a.problem('history-replaced')).toMatchObject({
    node: 'a',
    message: expect.stringContaining('founded earlier'),
  });
});

async function majorityCluster(config) {
  const cluster = newCluster({ partitionHandling: 'majority-only', ...config });
  const nodes = ['a', 'b', 'c'].map((name) => cluster.add(name));
  await cluster.proxyAll();
  nodes[0].write({ file: '0' });
  nodes[0].spawn();
  await nodes[0].problem('no-majority');
  expect(await revisionOf(nodes[0])).toBeUndefined();
  await Promise.all(nodes.slice(1).map((node) => node.start()));
  await cluster.converged({ file: '0' });
  return [cluster, ...nodes];
}

test('with majority-only, a minority holds its edits until it is back', async () => {
  const [cluster, a, b, c] = await majorityCluster({ clusterSize: 3 });
  // The edit comes before the old master can have noticed the cut.
  const cutting = cluster.partition(a);
  a.write({ held: 'a' });
  await cutting;
  await a.problem('no-majority');
  b.write({ file: 'b' });
  await c.holds({ file: 'b' });
  expect(await revisionOf(a)).toBe(1);
  cluster.heal();
  await cluster.converged({ file: 'b', held: 'a' });
  expect(await b.decisions()).toEqual([]);
});

test('with majority-only, peers that have never answered count too', async () => {
  const cluster = newCluster({ partitionHandling: 'majority-only' });
  const [a, b, c] = [...'abcde'].map((name) => cluster.add(name));
  a.write({ file: '0' });
  for (const node of [a, b]) node.spawn();
  await until(
    async () => (await a.status()).problems.filter(({ code }) => code === 'no-majority').length === 2,
  );
  await until(async () => (await a.status()).master === (await b.status()).master);
  expect(await revisionOf(a)).toBeUndefined();
  await c.start();
  await cluster.converged({ file: '0' });
});

test('with majority-only, retiring the lost nodes lets the last one go on', async () => {
  const [cluster, a, b, c] = await majorityCluster({});
  expect(await a.cli('retire', 'b')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('b is running'),
  });
  await Promise.all([b.stop(), c.stop()]);
  await a.problem('no-majority');
  a.write({ file: 'alone' });
  for (const name of ['b', 'c']) expect(await a.cli('retire', name)).toMatchObject({ code: 0 });
  await until(async () => (await revisionOf(a)) === 2);
  expect((await a.status()).members).toHaveLength(1);
  await b.start();
  await cluster.converged({ file: 'alone' });
  expect((await a.status()).members.map(({ name }) => name)).toEqual(['a', 'b']);
});
