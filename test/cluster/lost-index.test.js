import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCluster } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';

const stateOf = (node, name) => join(node.stateDir, name);
const numbersOf = async (node) => (await node.get('/revisions')).revisions.map(({ number }) => number);

test('a lone node that loses its index has its history, and the edits made meanwhile', async () => {
  const large = (text) => `a line of version ${text}\n`.repeat(20_000);
  const [cluster, a] = await startCluster(1, { 'site/index.html': 'one', shop: large('one') });
  await a.put('shop', large('two'));
  await a.stop();
  await a.start();
  await a.put('shop', large('three'));
  await a.stop('SIGKILL');
  fs.rmSync(stateOf(a, 'index.mdb'));
  a.write({ 'site/index.html': 'edited' });

  await a.start();
  expect(await cluster.converged({ 'site/index.html': 'edited', shop: large('three') })).toBe(4);
  expect((await a.problem('state-reset')).message).toContain('rebuilt up to revision 3');
  await succeed(a, 'rollback', '1');
  expect(a.files()).toEqual({ 'site/index.html': 'one', shop: large('one') });
  await succeed(a, 'verify');
});

test('a cluster in which every node loses its index has its history, though one journal is torn', async () => {
  const [cluster, a, b] = await startCluster(2, { shop: 'one' });
  await a.put('shop', 'two');
  const tornAt = fs.statSync(stateOf(b, 'journal')).size + 20;
  await a.put('shop', 'three');
  await Promise.all([a.stop('SIGKILL'), b.stop('SIGKILL')]);
  fs.truncateSync(stateOf(b, 'journal'), tornAt);
  for (const node of [a, b]) fs.writeFileSync(stateOf(node, 'index.mdb'), 'garbage'.repeat(2000));

  await a.start();
  await b.start();
  expect(await cluster.converged({ shop: 'three' })).toBe(3);
  expect((await b.problem('state-reset')).message).toMatch(/rebuilt up to revision/);
  expect([await numbersOf(a), await numbersOf(b), await b.kept()]).toEqual([[3, 2, 1], [3, 2, 1], []]);
  const [aside] = fs.readdirSync(stateOf(b, 'damaged'));
  expect(fs.statSync(stateOf(b, `damaged/${aside}/journal`)).size).toBe(tornAt);
  await succeed(b, 'rollback');
  await cluster.converged({ shop: 'two' });
});
