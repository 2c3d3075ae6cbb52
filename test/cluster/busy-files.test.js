import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { zipOf } from '../support/files.js';
import { fails } from '../support/releases.js';
import { holdOpen, keepWriting } from '../support/writers.js';

const listed = (node, path, text) =>
  until(async () =>
    (await node.status()).problems.find((each) => each.path === path && each.message.includes(text)),
  );
const deploySite = (node, files) => node.cli('deploy', join(node.cluster.build(files), 'site'));

test('files that never go quiet are listed with the cure, and hold back no save', async () => {
  const files = { 'site/index': 'one', 'site/sessions/': null, 'blog/index': 'one', 'wiki/index': 'one' };
  const cluster = newCluster();
  const [a, b] = [cluster.add('a'), cluster.add('b')];
  a.write(files);
  await a.start();
  await b.start();
  await cluster.converged();
  const log = holdOpen(a.path('site/logs/app'), 'a', 'started\n');
  const stops = [
    keepWriting(40, (count) => fs.appendFileSync(a.path('site/errors'), `${count}\n`)),
    keepWriting(150, (count) => a.write({ [`site/sessions/${count}`]: 'x' })),
    // Neither is fast, but together they leave no pause.
    keepWriting(1300, (count) => a.write({ 'blog/cache': `${count}` })),
    keepWriting(700, (count) => a.write({ 'wiki/cache': `${count}` })),
  ];
  for (const path of ['site/logs/app', 'site/errors', 'site/sessions']) await listed(a, path, '"ignore"');
  a.write({ 'site/index': 'two', 'site/new': 'new', 'blog/index': 'two' });
  await until(() => b.read('site/index') === 'two' && b.has('site/new') && b.read('blog/index') === 'two');
  expect(b.has('site/logs')).toBe(false);
  expect(await deploySite(b, { 'site/index': 'three' })).toMatchObject({ code: 0 });
  expect([a.read('site/index'), a.has('site/sessions/1')]).toEqual(['three', true]);
  expect(await a.cli('wait', '--timeout', '1s')).toMatchObject(
    fails('site/logs/app: a process keeps it open'),
  );
  stops.forEach((stop) => stop());
  log.close();
  await cluster.converged();
  expect((await a.status()).problems).toEqual([]);
});

test('the first half of a stalled copy stays back while a later save ships, and a deploy replaces it', async () => {
  const [cluster, a, b] = await startCluster(2, { 'site/first': 'one', 'site/notes': 'one' });
  a.write({ 'site/first': 'half a build' });
  const upload = holdOpen(a.path('site/second'), 'w', 'stalled');
  await listed(a, 'site/second', 'what came with it (site/first)');
  a.write({ 'site/notes': 'two' });
  await b.holds({ 'site/first': 'one', 'site/notes': 'two' });

  expect(await deploySite(b, { 'site/first': 'one', 'site/notes': 'three' })).toMatchObject({ code: 0 });
  await cluster.converged({ 'site/first': 'one', 'site/notes': 'three' });
  upload.close();
  await until(async () => /half a build/.test(await a.keptTexts()) && /stalled/.test(await a.keptTexts()));
});

describe.each([
  ['at once', {}],
  ['in a rollout', { healthCheck: { command: 'true', holdTime: 0 }, rollout: { batchSize: 1 } }],
])('a deploy that is applied %s', (_name, config) => {
  test('leaves the log to the app, and an undeploy does not come back by it', async () => {
    const [cluster, a, b] = await startCluster(2, { 'site/index': 'one', 'site/var/app.log': '' }, config);
    const log = holdOpen(b.path('site/var/app.log'), 'a', 'before\n');
    expect(await deploySite(a, { 'site/index': 'two', 'site/.index.swp': 'x' })).toMatchObject({ code: 0 });
    expect(b.files()).toEqual({ 'site/index': 'two', 'site/var/app.log': 'before\n' });
    await succeed(a, 'rollback');
    log.write('after\n');
    expect(b.files()).toEqual({ 'site/index': 'one', 'site/var/app.log': 'before\nafter\n' });

    await succeed(a, 'undeploy', 'site');
    log.close();
    await until(async () => (await b.keptTexts()).includes('before\nafter\n'));
    await cluster.converged({});
  });

  test('replaces an archive that was cut off', async () => {
    const [one, two] = [zipOf({ index: 'one' }), zipOf({ index: 'two' })];
    const [cluster, a, b] = await startCluster(2, undefined, config, {
      prepare: (a) => a.write({ 'shop.war': one }),
    });
    b.write({ 'shop.war': two.subarray(0, 40) });
    await b.problem('incomplete-archive');
    await succeed(a, 'deploy', join(cluster.build({ 'shop.war': two }), 'shop.war'));
    expect(fs.readFileSync(b.path('shop.war'))).toEqual(two);
    await cluster.converged();
  });
});

test('a database that is open stays whole through a deploy, though only its journal has changed', async () => {
  const [, a, b] = await startCluster(2, { 'site/index': 'one', 'site/data/app.sqlite': 'rows' });
  holdOpen(a.path('site/data/app.sqlite'), 'r+', '');
  holdOpen(a.path('site/data/app.sqlite-wal'), 'w+', 'more rows');
  await a.problem('open-for-writing');
  const database = { 'site/data/app.sqlite': 'rows', 'site/data/app.sqlite-wal': 'more rows' };
  for (const build of [{ 'site/index': 'two', 'site/data/app.sqlite': 'seed' }, { 'site/index': 'three' }]) {
    expect(await deploySite(b, build)).toMatchObject({ code: 0 });
    expect(a.files()).toEqual({ ...build, ...database });
  }
});

test('what a node keeps receiving is not busy there', async () => {
  const [cluster, a, b] = await startCluster(2, { 'site/pages/0': '', 'site/pages/news': '' });
  for (const endMs = performance.now() + 12_000; performance.now() < endMs;) {
    const text = String(performance.now());
    a.write({ [`site/pages/${text}`]: text });
    await until(() => b.has(`site/pages/${text}`));
    await cluster.inSync();
  }
  expect(b.output).not.toContain('keeps changing');
});

test('the cure takes effect while the log is still open', async () => {
  const [cluster, a, b] = await startCluster(2, { 'site/index': 'one' });
  holdOpen(a.path('site/app.log'), 'a', 'started');
  for (const node of [a, b]) {
    await node.stop();
    await node.start({ ignore: ['*.log'] });
  }
  await cluster.inSync(undefined, () => true);
  await until(async () => (await a.status()).problems.length === 0);
  expect(b.files()).toEqual({ 'site/index': 'one' });
});

test("editors' and uploaders' files neither ship nor hold anything back, and real files of such names do ship", async () => {
  const [, a, b] = await startCluster(2, { 'site/index': 'one' }, { ignore: ['!*.tpl.part'] });
  const open = ['.index.swp', '.video.Xk3bQ9', 'video.filepart', 'video.part'];
  for (const name of open) holdOpen(a.path(`site/${name}`), 'w', 'half');
  a.write({ 'site/index~': 'backup', 'site/#index#': 'autosave', 'site/shop.war.part': 'half' });
  fs.symlinkSync('user@host.1', a.path('site/.#index'));
  const real = {
    'site/.env.backup': 'x',
    'site/header.part': 'x',
    'site/menu.tpl.part': 'x',
    'site/index.d~/file': 'x',
    'site/tilde~': 'x',
  };
  a.write({ 'site/index': 'two', ...real });
  await b.holds({ 'site/index': 'two', ...real });
  await listed(a, 'site/shop.war.part', 'temporary');
  fs.renameSync(a.path('site/shop.war.part'), a.path('site/shop.bin'));
  await b.holds({ 'site/index': 'two', 'site/shop.bin': 'half', ...real });
});

test('a process whose working directory is swapped out is named, keeps its files, and is forgotten when it ends', async () => {
  const [cluster, a, b] = await startCluster(2, { 'site/one': '1', 'site/two': '1' });
  const app = spawn('sleep', ['600'], { cwd: b.path('site') });
  onTestFinished(() => app.kill());
  a.write({ 'site/one': '2', 'site/two': '2' });
  expect(await b.problem('working-directory')).toMatchObject({
    path: 'site',
    message: expect.stringMatching(new RegExp(`sleep \\(pid ${app.pid}\\).*apply: in-place`)),
  });
  expect(fs.readFileSync(`/proc/${app.pid}/cwd/one`, 'utf8')).toBe('1');
  app.kill();
  await once(app, 'exit');
  await until(async () => (await b.status()).problems.length === 0);
  await cluster.converged();
});
