import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { newRemote } from '../support/git.js';
import { remoteOf, Sites } from '../support/sites.js';

const lossesOn = async (node) =>
  (await node.status()).problems.filter(({ code }) => code === 'conflict-loss');

test('a conflict that takes an upload off the servers is a problem, through a failover, until it is acknowledged', async () => {
  const first = { 'site/cache': '[]', 'blog/cache': '[]' };
  const [cluster, a, b, c] = await startCluster(3, first, { failureTimeout: '1s' }, { proxied: true });
  await cluster.partition(b);
  const uploads = (name) => ({ [`site/${name}.jpg`]: `photo of ${name}`, [`blog/${name}.jpg`]: name });
  const caches = (name) => ({ 'site/cache': name, 'blog/cache': name });
  a.write({ ...uploads('a'), ...caches('a') });
  await cluster.converged({ ...uploads('a'), ...caches('a') }, [a, c]);
  b.write({ ...uploads('b'), ...caches('b') });
  await cluster.converged({ ...uploads('b'), ...caches('b') }, [b]);
  cluster.heal();
  await cluster.converged({ ...uploads('b'), ...caches('b') });

  for (const node of cluster.nodes) {
    const { message } = (await lossesOn(node)).find(({ path }) => path === 'site/a.jpg');
    expect(message).toMatch(
      /1 file .* kept on a: .*kept restore.*sharedPaths.*"deploysync conflicts ack site"/,
    );
  }
  expect(await a.keptTexts()).toContain('photo of a');
  for (const node of cluster.nodes)
    await until(async () => (await node.get('/conflicts?unacknowledged=true')).conflicts.length === 2);
  await Promise.all(cluster.nodes.map((node) => node.stop('SIGKILL')));
  await c.start();
  await b.start();
  await cluster.inSync();
  expect(await lossesOn(b)).toHaveLength(2);
  expect((await b.cli('conflicts', '--unacknowledged')).stdout).toContain('1 file, kept on a');

  expect(await b.cli('conflicts', 'ack', 'shop')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no conflict on "shop" awaits an acknowledgement'),
  });
  await succeed(b, 'conflicts', 'ack', 'site');
  expect(await lossesOn(c)).toMatchObject([{ path: 'blog/a.jpg' }]);
  await succeed(b, 'conflicts', 'resolve', 'blog', '--keep-live');
  await a.start();
  await cluster.inSync();
  await until(async () => (await lossesOn(a)).length === 0);
});

test('uploads outlast a conflict and a ruling on the code, and a cache file awaits an operator only once', async () => {
  const first = { 'site/index': 'v1', 'site/uploads/old': 'old', 'site/cache/list': '[]' };
  const config = { sharedPaths: ['uploads/', 'cache/'], policy: { mergePolicy: 'manual' } };
  const [cluster, a, b] = await startCluster(2, first, config);
  const files = { ...first };
  for (const round of [1, 2]) {
    const edits = (name) => ({
      [`site/uploads/${name}${round}`]: name,
      'site/cache/list': `${name}${round}`,
    });
    const code = (name) => round === 1 && { 'site/index': name };
    await b.stop();
    a.write({ ...edits('a'), ...code('a') });
    await cluster.converged(Object.assign(files, edits('a'), code('a')));
    b.write({ ...edits('b'), ...code('b') });
    await b.start();
    await cluster.converged(Object.assign(files, { [`site/uploads/b${round}`]: 'b' }));
  }
  const { conflicts } = await a.get('/conflicts?state=open');
  expect(conflicts.map(({ path }) => path).sort()).toEqual(['site/cache/list', 'site/index']);
  expect(await lossesOn(a)).toEqual([]);
  await succeed(a, 'conflicts', 'resolve', 'site/index', '--use', 'b');
  await cluster.converged({ ...files, 'site/index': 'b' });
  await succeed(a, 'conflicts', 'resolve', 'site/cache/list', '--use', 'b');
  await cluster.converged({ ...files, 'site/index': 'b', 'site/cache/list': 'b2' });
});

test('a second web server that joins for the first time brings its uploads, and not its code', async () => {
  const first = { 'site/index': 'of a', 'site/uploads/a': 'a' };
  const [cluster] = await startCluster(1, first, { sharedPaths: ['uploads/'] });
  const b = cluster.add('b');
  b.write({ 'site/index': 'of b', 'site/extra': 'of b', 'site/uploads/2026/b': 'b' });
  await b.start();
  await cluster.converged({ ...first, 'site/uploads/2026/b': 'b' });
});

test.each(['site', '.'])(
  'a pull into %s stands against a later status and gc on a stopped node',
  async (checkout) => {
    const config = { policy: { mergePolicy: 'remove-all' } };
    const cluster = newCluster(config);
    const [a, b] = [cluster.add('a'), cluster.add('b')];
    const remote = newRemote(cluster);
    const git = (node, ...args) =>
      execFileSync('git', ['-C', join(node.dir, checkout), ...args], { encoding: 'utf8' });
    const reads = (text) =>
      cluster.nodes.every(
        ({ dir, running }) => !running || fs.readFileSync(join(dir, checkout, 'index'), 'utf8') === text,
      );
    remote.commit({ index: 'one' });
    fs.mkdirSync(join(a.dir, checkout), { recursive: true });
    git(a, 'clone', '-q', '--template=', `file://${remote.directory}`, '.');
    await a.start();
    await b.start();
    await cluster.inSync(undefined, () => reads('one'));

    await b.stop();
    const { revision } = await a.status();
    const head = remote.commit({ index: 'two' });
    git(a, 'pull', '-q');
    await until(async () => (await a.status()).revision.number > revision.number);
    await succeed(a, 'wait');
    git(b, 'status');
    git(b, 'gc', '-q');
    await b.start();
    await cluster.inSync(undefined, () => reads('two'));
    expect(b.files()).toEqual(a.files());
    expect(git(b, 'rev-parse', 'HEAD').trim()).toBe(head);
    expect(git(b, 'fsck', '--no-dangling')).toBe('');
    expect([(await a.status()).problems, (await a.get('/conflicts')).conflicts]).toEqual([[], []]);
  },
);

test('two sites keep the uploads of both through a conflict and a freeze, though only one has sharedPaths', async () => {
  const sites = new Sites(newCluster, { lon: 1, nyc: 1 });
  const [lon, nyc] = sites.nodes;
  sites.clusters.lon.config.sharedPaths = ['uploads/'];
  await sites.connectAll();
  const first = { 'site/index': 'v1', 'site/uploads/old': 'old' };
  lon.write(first);
  await sites.start();
  await sites.converged(first);
  sites.cut();
  for (const node of [lon, nyc]) {
    const own = { 'site/index': node.name, [`site/uploads/${node.name}`]: node.name };
    node.write(own);
    await succeed(node, 'wait');
  }
  sites.heal();
  const files = { ...first, 'site/index': 'lon1', 'site/uploads/lon1': 'lon1', 'site/uploads/nyc1': 'nyc1' };
  await sites.converged(files);

  await succeed(lon, 'freeze');
  await nyc.put('other', 'code');
  await remoteOf(nyc, 'lon', ({ held }) => held[0]?.reason.includes('frozen'));
  const upload = { 'site/uploads/late': 'late' };
  nyc.write(upload);
  await sites.clusters.lon.converged({ ...files, ...upload });
  await succeed(lon, 'unfreeze');
  await sites.converged({ ...files, ...upload, other: 'code' });
});
