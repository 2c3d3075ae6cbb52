import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { clearEvents, events, checkOf, fails, healthCheck, startServers } from '../support/releases.js';
import { holdOpen, keepWriting } from '../support/writers.js';

const SHARED = { sharedPaths: ['site/content/uploads/'] };
const UP = 'site/content/uploads';
const SERVERS = { ...SHARED, healthCheck: healthCheck({ command: checkOf('site/index') }) };
const deploySite = (node, files, ...flags) =>
  node.cli('deploy', join(node.cluster.build(files), 'site'), ...flags);
const all = (nodes, files) => Promise.all(nodes.map((node) => node.holds(files)));

test('uploads outlast deploys and rollbacks, go with an undeploy, and come back with its rollback', async () => {
  const [cluster, a, b] = await startCluster(2, { 'site/index': 'one', [`${UP}/old`]: 'old' }, SHARED);
  const build = { 'site/index': 'two', [`${UP}/old`]: 'stale', [`${UP}/.htaccess`]: 'deny' };
  expect(await deploySite(a, build)).toMatchObject({ code: 0 });
  b.write({ [`${UP}/2026/new`]: 'new' });
  const uploads = { [`${UP}/old`]: 'old', [`${UP}/.htaccess`]: 'deny', [`${UP}/2026/new`]: 'new' };
  await cluster.converged({ 'site/index': 'two', ...uploads });
  expect(await deploySite(a, { 'site/index': 'three' })).toMatchObject({ code: 0 });
  expect(await deploySite(a, { 'site/content': 'a file' })).toMatchObject(fails('holds shared files'));
  a.remove(`${UP}/old`);
  delete uploads[`${UP}/old`];
  await cluster.converged({ 'site/index': 'three', ...uploads });

  await succeed(b, 'rollback', '1');
  await cluster.converged({ 'site/index': 'one', ...uploads });
  const stalled = holdOpen(b.path(`${UP}/stalled`), 'w', 'half');
  await succeed(a, 'undeploy', 'site');
  await cluster.converged({});
  stalled.close();
  await succeed(a, 'rollback');
  await cluster.converged({ 'site/index': 'one', ...uploads });
});

test('uploads reach every node during a canary and a freeze, run no hook, and outlast the abort', async () => {
  const [cluster, a, b, c] = await startServers(3, SERVERS, { files: { 'site/index': 'one' } });
  expect(await deploySite(a, { 'site/index': 'two' }, '--canary', '1')).toMatchObject({ code: 0 });
  await succeed(a, 'freeze');
  clearEvents(cluster);
  const uploads = {};
  for (const node of [c, a, b]) {
    uploads[`${UP}/${node.name}`] = node.name;
    node.write({ [`${UP}/${node.name}`]: node.name });
  }
  await a.holds({ 'site/index': 'two', ...uploads });
  await all([b, c], { 'site/index': 'one', ...uploads });
  expect(events(cluster)).toEqual([]);
  expect((await a.status()).rollouts).toMatchObject([{ waitingFor: 'promote' }]);

  // An edit of the code waits, and the uploads beside it do not.
  b.write({ 'site/extra': 'edit' });
  await b.problem('change-waiting');
  b.write({ [`${UP}/late`]: 'late' });
  c.write({ [`${UP}/later`]: 'later' });
  await until(() => a.has(`${UP}/late`) && b.has(`${UP}/later`));
  b.remove('site/extra');
  await until(async () => (await b.status()).problems.length === 0);
  expect(await a.cli('rollout', 'abort')).toMatchObject({ code: 0 });
  await cluster.converged({
    'site/index': 'one',
    ...uploads,
    [`${UP}/late`]: 'late',
    [`${UP}/later`]: 'later',
  });
});

test('a first release that fails leaves nothing but what was uploaded to it', async () => {
  const [cluster, a, b] = await startServers(2, SERVERS, { files: { other: 'x' } });
  const seeded = { [`${UP}/.htaccess`]: 'deny' };
  expect(await deploySite(a, { 'site/index': 'bad', ...seeded })).toMatchObject({ code: 1 });
  await cluster.converged({ other: 'x' });
  expect(a.has('site')).toBe(false);

  expect(await deploySite(a, { 'site/index': 'one', ...seeded }, '--canary', '1')).toMatchObject({ code: 0 });
  a.write({ [`${UP}/photo`]: 'photo' });
  await until(async () => (await b.get(`/locate?path=${UP}/photo`)).nodes.every(({ record }) => record));
  expect(b.has('site')).toBe(false);
  expect(await a.cli('rollout', 'abort')).toMatchObject({ code: 0 });
  await cluster.converged({ other: 'x', ...seeded, [`${UP}/photo`]: 'photo' });
});

test('no upload is lost while every node takes them through deploys, a stalled one and a busy cache', async () => {
  const [cluster, ...nodes] = await startCluster(3, { 'site/index': '0', [`${UP}/first`]: 'x' }, SHARED);
  const stalled = holdOpen(nodes[1].path(`${UP}/stalled`), 'w', 'half');
  const stops = nodes.map((node) =>
    keepWriting(60, (count) =>
      node.write({ [`${UP}/${count % 3}/${node.name}-${count}`]: 'x', [`${UP}/cache`]: node.name }),
    ),
  );
  for (const round of [1, 2, 3]) {
    const build = { 'site/index': `${round}`, [`site/lib/${round}`]: 'x' };
    expect(await deploySite(nodes[round % 3], build)).toMatchObject({ code: 0 });
  }
  nodes[0].write({ 'site/index': 'saved' });
  await until(() => nodes[2].read('site/index') === 'saved' && nodes[2].has(`${UP}/1/b-1`));
  expect(nodes[0].has(`${UP}/stalled`)).toBe(false);
  const count = stops.reduce((sum, stop) => sum + stop(), 0);
  stalled.close();
  await succeed(nodes[0], 'wait');
  for (const node of nodes)
    expect(Object.keys(node.files()).filter((path) => /-\d+$/.test(path))).toHaveLength(count);
  await cluster.converged();
});

test('a tree that is moved into the place of a deployment gets its uploads back', async () => {
  const [cluster, a] = await startCluster(2, { 'site/index': 'one', [`${UP}/photo`]: 'photo' }, SHARED);
  fs.renameSync(a.path('site'), join(a.home, 'old'));
  fs.renameSync(cluster.build({ index: 'two' }), a.path('site'));
  await cluster.converged({ 'site/index': 'two', [`${UP}/photo`]: 'photo' });
  a.remove('site');
  a.write({ 'site/index': 'three' });
  await cluster.converged({ 'site/index': 'three', [`${UP}/photo`]: 'photo' });
  a.remove(UP);
  await cluster.converged({ 'site/index': 'three' });
});

test('a node that reverts its edits still publishes uploads, also those made while its agent was stopped', async () => {
  const [cluster, , b] = await startCluster(2, { 'site/index': 'one' }, SHARED);
  await b.stop();
  b.write({ 'site/index': 'defaced', [`${UP}/offline`]: 'x' });
  await b.start({ localChanges: 'revert' });
  b.write({ [`${UP}/live`]: 'x' });
  await cluster.converged({ 'site/index': 'one', [`${UP}/offline`]: 'x', [`${UP}/live`]: 'x' });
});

test('sharedPaths take effect once every node has them', async () => {
  const [cluster, a, b] = await startCluster(2, { 'site/index': 'one', [`${UP}/photo`]: 'x' });
  await b.stop();
  await b.start(SHARED);
  expect((await b.problem('ignore-mismatch')).message).toContain('sharedPaths');
  await a.stop();
  await a.start(SHARED);
  await until(async () => (await a.status()).problems.length === 0);
  expect(await deploySite(a, { 'site/index': 'two' })).toMatchObject({ code: 0 });
  await cluster.converged({ 'site/index': 'two', [`${UP}/photo`]: 'x' });
});
