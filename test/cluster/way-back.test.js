import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';

const numbers = async (node, query = '') =>
  (await node.get(`/revisions${query}`)).revisions.map(({ number }) => number);
const put = async (node, name, body) => (await node.put(name, body)).revision.number;
const packBytes = ({ stateDir }) =>
  fs
    .readdirSync(join(stateDir, 'packs'))
    .reduce((sum, name) => sum + fs.statSync(join(stateDir, 'packs', name)).size, 0);

test('a deployment keeps five versions through a flood, also on a node that has replaced all others', async () => {
  const [cluster, a, b] = await startCluster(2, { shop: 'v1', old: 'old' }, { history: { revisions: 6 } });
  for (let version = 2; version <= 8; version++) await put(a, 'shop', `v${version}`);
  await succeed(a, 'undeploy', 'old');
  for (let round = 0; round < 12; round++) await put(a, 'blog', `line ${round}`);
  await until(async () => (await numbers(b, '?deployment=shop')).join() === '8,7,6,5,4,3,1');

  expect((await b.get('/revisions/4/diff')).changes).toMatchObject([{ path: 'shop', change: 'changed' }]);
  expect((await b.get('/revisions/7/diff?from=4')).changes).toHaveLength(1);
  await succeed(b, 'history', 'restore', '4', '--to', join(b.home, 'restored'));
  expect(fs.readFileSync(join(b.home, 'restored/shop'), 'utf8')).toBe('v3');
  for (const args of [['3'], ['1', '--deployment', 'shop']])
    expect((await b.cli('rollback', ...args)).stderr).toMatch(/no node within reach holds .*revision/);
  expect((await b.request('/export?revision=3')).status).toBe(404);

  const c = await cluster.add('c').start();
  await cluster.converged();
  const holds = (text) =>
    fs
      .readdirSync(join(c.stateDir, 'packs'))
      .some((name) => fs.readFileSync(join(c.stateDir, 'packs', name)).includes(text));
  await until(() => holds('v2'));
  await Promise.all([a.stop(), b.stop()]);
  await c.stop();
  await c.start();
  await succeed(c, 'rollback', '3', '--deployment', 'shop');
  await succeed(c, 'rollback', '--deployment', 'old');
  expect(c.files()).toEqual({ shop: 'v3', old: 'old', blog: 'line 11' });
});

test('a huge deployment leaves a small one its versions under history.maxBytes', async () => {
  const [, a] = await startCluster(1, { small: 'v1' }, { history: { maxBytes: '1.5MB' } });
  await put(a, 'small', 'v2');
  const first = await put(a, 'huge', randomBytes(1e6));
  for (let round = 0; round < 6; round++) await put(a, 'huge', randomBytes(1e6));
  await until(async () => packBytes(a) < 4e6 && !(await numbers(a)).includes(first));
  await succeed(a, 'rollback', '--deployment', 'small');
  expect(a.read('small')).toBe('v1');
  await succeed(a, 'rollback', '--deployment', 'huge');
});

test('uploads hide no release from history, a rollback or a condition', async () => {
  const files = { 'shop/index.php': 'v1', 'shop/uploads/0': '0' };
  const [, a] = await startCluster(1, files, { sharedPaths: ['uploads/'], history: { revisions: 12 } });
  const change = async (more) => {
    const { number } = (await a.status()).revision;
    a.write(more);
    await until(async () => (await a.status()).revision.number > number);
    Object.assign(files, more);
  };
  await change({ 'shop/index.php': 'v2' });
  for (let round = 1; round <= 14; round++) await change({ [`shop/uploads/${round}`]: `${round}` });
  await until(async () => !(await numbers(a)).includes(3));

  expect((await a.get('/revisions')).revisions[0].minor).toBe('data');
  expect(await numbers(a, '?minor=false')).toEqual([2, 1]);
  expect((await a.cli('history')).stdout).toMatch(/^16 .* data [^]*^2 [^]*add --all/m);
  expect((await a.cli('history', '--releases')).stdout).not.toContain(' data ');
  expect((await a.cli('rollback', '--if-revision', '1')).stderr).toContain('has changed since revision 1');
  await succeed(a, 'rollback', '--if-revision', '3');
  expect(a.files()).toMatchObject({ ...files, 'shop/index.php': 'v1' });
});

test('versions from a partition outlast a flood after the merge, on a master that missed the flood', async () => {
  const config = { history: { revisions: 6 } };
  const [cluster, a, b] = await startCluster(2, { shop: 'v1', wiki: 'w1' }, config, { proxied: true });
  await cluster.partition(b);
  await put(a, 'shop', 'v2');
  const { id } = (await b.put('wiki', 'w2')).revision;
  await put(b, 'wiki', 'w3');
  cluster.heal();
  await cluster.converged({ shop: 'v2', wiki: 'w3' });
  await a.stop();
  await until(async () => (await b.status()).master === 'b');
  const missed = await put(b, 'shop', 'v3');
  await put(b, 'shop', 'v4');
  for (let round = 0; round < 8; round++) await put(b, 'blog', `line ${round}`);
  await a.start();
  await cluster.converged();
  await b.stop();
  await until(async () => (await a.status()).master === 'a');
  await b.start();
  await succeed(a, 'rollback', id, '--deployment', 'wiki');
  await succeed(a, 'rollback', '--deployment', 'shop');
  await cluster.converged({ shop: 'v3', wiki: 'w2', blog: 'line 7' });
  expect((await a.get(`/revisions/${missed}/diff`)).changes).toMatchObject([{ path: 'shop' }]);
});
