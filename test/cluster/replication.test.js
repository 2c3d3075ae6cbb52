import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { isRoot, newCluster, startCluster, until } from '../support/cluster.js';
import { fingerprint, writeTree } from '../support/files.js';

describe.each([
  ['the default watcher', {}],
  ['chokidar', { watcher: 'chokidar' }],
  ['polling', { watcher: 'polling' }],
])('with %s', (_name, config) => {
  test('an add, an update, a rename and a removal on any node reach all, one revision each', async () => {
    const [cluster, a, b, c] = await startCluster(
      3,
      { 'site/index.html': 'one' },
      { ...config, rescanInterval: '1h' },
    );
    b.write({ 'shop.war': 'shop' });
    expect(await cluster.converged({ 'site/index.html': 'one', 'shop.war': 'shop' })).toBe(2);
    c.write({ 'site/index.html': 'two!' });
    expect(await cluster.converged({ 'site/index.html': 'two!', 'shop.war': 'shop' })).toBe(3);
    fs.renameSync(a.path('site/index.html'), a.path('site/home.html'));
    expect(await cluster.converged({ 'site/home.html': 'two!', 'shop.war': 'shop' })).toBe(4);
    // b's copy of the directory has just been exchanged for another.
    b.write({ 'site/home.html': 'three' });
    expect(await cluster.converged({ 'site/home.html': 'three', 'shop.war': 'shop' })).toBe(5);
    c.remove('shop.war');
    expect(await cluster.converged({ 'site/home.html': 'three' })).toBe(6);
  });
});

test('an idle cluster makes no revisions, however often it rescans or restarts', async () => {
  const [cluster, a, b] = await startCluster(
    2,
    { 'site/a': '1', 'site/b': '2', 'x.war': 'x' },
    { rescanInterval: '100ms' },
  );
  const { ino, mtimeMs, ctimeMs } = fs.statSync(b.path('x.war'));
  a.write({ 'site/a': '3', 'site/c': '4' });
  const revision = await cluster.converged({ 'site/a': '3', 'site/b': '2', 'site/c': '4', 'x.war': 'x' });
  for (const node of [b, a]) {
    await node.stop();
    await node.start();
  }
  expect(await cluster.converged()).toBe(revision);
  expect(await a.decisions()).toEqual([]);
  expect(fs.statSync(b.path('x.war'))).toMatchObject({ ino, mtimeMs, ctimeMs });
});

test('empty directories, symlinks, modes, mtimes and large files arrive as they are', async () => {
  const [cluster, a, b] = await startCluster(2);
  const build = join(cluster.root, 'app');
  writeTree(build, {
    'empty/': null,
    'run.sh': '#!/bin/sh',
    nothing: '',
    big: randomBytes(5_000_000),
    zeros: Buffer.alloc(3_000_000),
    old: 'old',
  });
  fs.symlinkSync('/etc', join(build, 'outside'));
  fs.symlinkSync('nowhere', join(build, 'dangling'));
  fs.chmodSync(join(build, 'run.sh'), 0o750);
  fs.chmodSync(join(build, 'empty'), 0o2710);
  fs.utimesSync(join(build, 'run.sh'), 1e9, 1_234_567_890.125);
  fs.utimesSync(join(build, 'old'), new Date(-86_400_000), new Date(-86_400_000));
  const expected = fingerprint(build);
  fs.renameSync(build, b.path('app'));
  await until(() => a.has('app'));
  expect(fingerprint(a.path('app'))).toEqual(expected);
  expect(fs.statSync(a.path('app/run.sh')).mtimeMs).toBe(1_234_567_890_125);
  expect(fs.readdirSync(a.dir)).toEqual(['app']);
});

test('a touch travels, since Tomcat redeploys on it', async () => {
  const [, a, b] = await startCluster(2, { 'shop.war': 'shop' });
  fs.utimesSync(a.path('shop.war'), 1.5e9, 1.5e9);
  await until(() => fs.statSync(b.path('shop.war')).mtimeMs === 1.5e12);
  expect(b.read('shop.war')).toBe('shop');
});

test('ignored files stay on their own node', async () => {
  const [cluster, a, b] = await startCluster(
    2,
    { 'site/index.html': 'one' },
    { ignore: ['*.log', '/work/', '!keep.log'] },
  );
  a.write({ 'site/a.log': 'a', 'work/cache': 'a', 'site/keep.log': 'kept' });
  await b.holds({ 'site/index.html': 'one', 'site/keep.log': 'kept' });
  await cluster.inSync();
  expect((await b.status()).content).toMatchObject({ deployments: 1, files: 2 });
});

test('one live member is enough to find the others', async () => {
  const cluster = newCluster();
  const a = await cluster.add('a', { peers: [] }).start();
  const [b, c] = await Promise.all(
    ['b', 'c'].map((name) => cluster.add(name, { peers: [a.listen] }).start()),
  );
  await until(async () => (await b.status()).members.filter(({ state }) => state === 'in-sync').length === 3);
  await a.stop('SIGKILL');
  b.write({ file: 'after' });
  await c.holds({ file: 'after' });
  expect((await c.status()).members.find(({ name }) => name === 'a').state).toBe('unreachable');
});

test('a node may list itself as a peer', async () => {
  const cluster = newCluster();
  const a = cluster.add('a');
  await a.start({ peers: [a.listen] });
  expect(await a.status()).toMatchObject({
    role: 'master',
    state: 'in-sync',
    revision: null,
    members: [{ name: 'a' }],
    problems: [],
  });
});

test('simultaneous edits on all nodes converge, and every losing version can be had back', async () => {
  const [cluster, ...nodes] = await startCluster(3, { 'site/index.html': 'base' });
  for (const node of nodes)
    node.write({ 'site/index.html': `from ${node.name}`, [`${node.name}.war`]: node.name });
  await until(() => nodes.every((node) => Object.keys(node.files()).length === 4));
  await cluster.converged();
  const kept = (await Promise.all(nodes.map((node) => node.keptTexts()))).flat();
  expect(new Set([nodes[0].read('site/index.html'), ...kept])).toEqual(
    new Set(['from a', 'from b', 'from c']),
  );
  expect((await nodes[0].decisions()).map(({ occasion }) => occasion)).toContain('live');
});

const WEBAPPS = ['/usr/share/tomcat10-examples/examples', '/usr/share/tomcat10-docs/docs'];

test.runIf(WEBAPPS.every(fs.existsSync) || (isRoot && process.env.CI))(
  "three nodes keep Tomcat's own web applications identical",
  async () => {
    const [cluster, a, b, c] = await startCluster(3);
    for (const [node, source] of [
      [b, WEBAPPS[0]],
      [c, WEBAPPS[1]],
    ]) {
      fs.cpSync(source, node.path(source.split('/').at(-1)), { recursive: true, verbatimSymlinks: true });
    }
    await until(() => a.has('examples') && a.has('docs'));
    await cluster.converged();
    expect(Object.keys(fingerprint(a.path('examples')))).toEqual(Object.keys(fingerprint(WEBAPPS[0])));
    expect((await a.status()).content.files).toBeGreaterThan(400);
  },
);
