import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { canMount, mountTmpfs, newCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { remoteOf, Sites } from '../support/sites.js';

async function startSites(sizes, files, config, prepare = (sites) => sites.connectAll()) {
  const sites = new Sites(newCluster, sizes, config);
  await prepare(sites, ...sites.nodes);
  sites.nodes[0].write(files);
  await sites.start();
  return [sites, ...sites.nodes];
}

test('two sites that deployed against each other while cut off end equal, though a master was killed', async () => {
  const first = { 'shop.txt': 'v1', 'old.txt': 'old', 'site/a': 'a1', 'site/b': 'b1' };
  const [sites, lon1, lon2, nyc1, nyc2] = await startSites({ lon: 2, nyc: 2 }, first);
  await sites.converged(first);

  sites.cut();
  expect(await lon2.put('shop.txt', 'of london')).toMatchObject({ state: 'healthy' });
  expect(await nyc2.put('shop.txt', 'of new york, and later')).toMatchObject({ state: 'healthy' });
  await nyc1.put('only-nyc.txt', 'new');
  await succeed(lon1, 'undeploy', 'old.txt');
  await succeed(
    lon1,
    'deploy',
    join(lon1.cluster.build({ 'site/a': 'a of london', 'site/b': 'b1' }), 'site'),
  );
  await succeed(
    nyc1,
    'deploy',
    join(nyc1.cluster.build({ 'site/a': 'a of nyc', 'site/b': 'b2', 'site/c': 'c' }), 'site'),
  );
  await lon1.stop('SIGKILL');
  const queued = await remoteOf(lon2, 'nyc', ({ state }) => state === 'unreachable');
  expect(queued).toMatchObject({ queue: 3, tombstones: 1 });
  expect(queued.lagMs).toBeGreaterThan(0);
  await lon2.problem('site-unreachable');

  sites.heal();
  await lon1.start();
  await sites.converged({
    'shop.txt': 'of london',
    'only-nyc.txt': 'new',
    'site/a': 'a of london',
    'site/b': 'b1',
  });
  expect((await remoteOf(lon1, 'nyc', ({ conflicts }) => conflicts.localWon > 0)).conflicts).toEqual({
    localWon: 2,
    remoteWon: 0,
    merged: 0,
  });
  expect((await remoteOf(nyc2, 'lon', ({ conflicts }) => conflicts.remoteWon > 0)).conflicts).toEqual({
    localWon: 0,
    remoteWon: 2,
    merged: 0,
  });
  expect(await nyc2.keptTexts()).toEqual(
    expect.arrayContaining(['of new york, and later', 'a of nyc', 'b2', 'c']),
  );
  expect((await nyc2.get('/conflicts')).conflicts).toContainEqual(
    expect.objectContaining({
      path: 'shop.txt',
      occasion: 'site',
      policy: 'site-name',
      versions: [
        expect.objectContaining({ node: 'nyc2', won: false }),
        expect.objectContaining({ node: 'lon2@lon', won: true }),
      ],
    }),
  );
  expect((await nyc2.cli('site', 'status')).stdout).toMatch(/^lon +online +0 +- +0 +\d+ +0 +2 +0$/m);
  await succeed(nyc2, 'site', 'reset');
  await remoteOf(nyc1, 'lon', ({ conflicts }) => conflicts.remoteWon === 0);
});

test('one way, through a node that is no master: ten updates send the last, once for the whole site', async () => {
  const [sites, lon1, ...nyc] = await startSites(
    { lon: 1, nyc: 3 },
    { 'a.txt': 'a', 'gone.txt': 'x' },
    { policy: { removalTrackingTime: 0 } },
    (all, _lon1, _nyc1, nyc2) => all.send('lon', 'nyc', { gateways: [nyc2] }),
  );
  await sites.converged({ 'a.txt': 'a', 'gone.txt': 'x' });
  expect((await nyc[0].status()).master).toBe('nyc1');

  await succeed(lon1, 'site', 'offline', 'nyc');
  await succeed(lon1, 'undeploy', 'gone.txt');
  const size = 1024 * 1024;
  let last;
  for (let update = 0; update < 10; update++) await lon1.put('big.bin', (last = randomBytes(size)));
  // Both the order and the queue outlast the master, and the purge has had its turns.
  await lon1.stop('SIGKILL');
  await lon1.start({ site: { ...lon1.cluster.config.site } });
  expect(await remoteOf(lon1, 'nyc', ({ queue }) => queue > 0)).toMatchObject({
    state: 'offline',
    queue: 2,
    tombstones: 1,
  });
  await nyc[0].put('local.txt', 'stays here');
  await succeed(nyc[0], 'undeploy', 'local.txt');
  await until(async () => (await nyc[0].status()).content.tombstones === 0);
  await nyc[0].put('local.txt', 'stays here');
  expect((await lon1.status()).content.tombstones).toBe(1);
  expect(nyc[0].has('gone.txt')).toBe(true);

  const before = sites.bytesSent;
  await succeed(lon1, 'site', 'online');
  await until(() =>
    nyc.every((node) => fs.readFileSync(node.path('big.bin')).equals(last) && !node.has('gone.txt')),
  );
  expect(sites.bytesSent - before).toBeLessThan(1.1 * size);
  await until(async () => (await lon1.status()).content.tombstones === 0);
  expect(lon1.has('local.txt')).toBe(false);

  const push = await lon1.cli('site', 'push', 'nyc');
  expect(push).toMatchObject({ code: 0, stdout: expect.stringContaining('nyc: done; 2 items') });
  expect(await remoteOf(nyc[2], 'lon', ({ discards }) => discards > 0)).toMatchObject({
    state: 'incoming',
    discards: 2,
  });
  expect(nyc[0].read('local.txt')).toBe('stays here');
  expect(await lon1.cli('site', 'push', 'sfo')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no remote named "sfo"'),
  });

  expect((await lon1.cli('site', 'forget', 'nyc')).stderr).toContain('take it out of site.remotes');
  await lon1.stop();
  await succeed(nyc[2], 'site', 'forget', 'lon');
  await until(async () => (await nyc[2].status()).sites.length === 0);
  expect((await nyc[2].cli('site', 'forget', 'lon')).stderr).toContain('no site named "lon"');
  await lon1.start();
  expect(await remoteOf(nyc[2], 'lon')).toMatchObject({ state: 'incoming', discards: 2 });
});

test('a change goes round a ring of three sites once, and a site that lost everything is filled again', async () => {
  const [sites, a1, b1, c1] = await startSites({ a: 1, b: 1, c: 1 }, { x: '1' }, {}, async (all) => {
    for (const [from, to] of ['ab', 'bc', 'ca']) await all.send(from, to);
  });
  await sites.converged({ x: '1' });
  await a1.put('x', '1', '?expires=1h');
  await sites.converged({ x: '1' });
  await b1.put('x', 'for good');
  await sites.converged({ x: 'for good' });
  expect((await a1.get('/deployments')).deployments).toMatchObject([{ name: 'x', expires: null }]);
  await b1.put('y', '2');
  await sites.converged({ x: 'for good', y: '2' });
  await succeed(c1, 'undeploy', 'x');
  await sites.converged({ y: '2' });
  for (const node of [a1, b1, c1]) expect((await node.status()).revision.number).toBe(5);
  expect((await a1.get('/deployments')).deployments).toMatchObject([{ name: 'y', origin: 'b1@b' }]);

  await b1.stop();
  for (const directory of [b1.stateDir, b1.dir]) fs.rmSync(directory, { recursive: true });
  await b1.start();
  await sites.converged({ y: '2' });
  await b1.put('z', '3');
  await sites.converged({ y: '2', z: '3' });
});

test('only what has passed its rollout is sent, and what fails at the other site is held there alone', async () => {
  const checking = (word) => ({
    healthCheck: { command: `! grep -rq ${word} webapps`, timeout: '300ms', holdTime: 0 },
  });
  const [sites, lon1, nyc1] = await startSites({ lon: 1, nyc: 1 }, { app: 'v1' }, {}, (all, lon, nyc) => {
    [lon.config, nyc.config] = [checking('broken'), checking('london-only')];
    return all.connectAll();
  });
  await sites.converged({ app: 'v1' });
  expect(await lon1.put('app', 'broken')).toMatchObject({ state: 'rolled-back' });
  await sites.converged({ app: 'v1' });
  expect((await nyc1.get('/revisions')).revisions.map(({ message }) => message)).not.toContain(
    'from lon: updated app',
  );

  await succeed(lon1, 'site', 'offline');
  await lon1.put('app', 'london-only');
  await lon1.put('good', 'good');
  await lon1.put('bad', 'london-only');
  await succeed(lon1, 'site', 'online');
  await remoteOf(lon1, 'nyc', ({ held }) => held.length === 2);
  expect((await lon1.status()).problems.map(({ message }) => message).join()).toMatch(
    /nyc has not taken app: it failed its rollout there: nyc1/,
  );
  await nyc1.holds({ app: 'v1', good: 'good' });
  await nyc1.put('back', 'from nyc');
  await lon1.holds({ app: 'london-only', bad: 'london-only', good: 'good', back: 'from nyc' });
  expect(await lon1.cli('site', 'push')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('failed its rollout there'),
  });

  await lon1.put('app', 'v2');
  await succeed(lon1, 'undeploy', 'bad');
  await sites.converged({ app: 'v2', good: 'good', back: 'from nyc' });
  await until(async () => (await lon1.status()).problems.length === 0);
});

test('a fixed flag, immutability, differing merge settings and an ignore rule each keep a change out, and say so', async () => {
  const files = { a: '1', b: '1' };
  const [sites, lon1, nyc1] = await startSites({ lon: 1, nyc: 1 }, files);
  await sites.converged(files);
  const restart = async (config) => {
    await nyc1.stop();
    nyc1.config = {};
    await nyc1.start(config);
  };

  await restart({ policy: { allowMergeRemovals: false } });
  await succeed(lon1, 'undeploy', 'a');
  await lon1.put('b', '2');
  await nyc1.holds({ a: '1', b: '2' });
  expect(await remoteOf(lon1, 'nyc', ({ held, queue }) => held.length > 0 && queue === 1)).toMatchObject({
    tombstones: 1,
    held: [{ deployment: 'a', reason: 'a: policy.allowMergeRemovals is false' }],
  });
  expect(await nyc1.decisions()).toMatchObject([
    { node: 'lon', occasion: 'site', kind: 'removal', accepted: false },
  ]);

  await restart({ policy: { type: 'immutable' } });
  await lon1.put('b', '3');
  await remoteOf(
    lon1,
    'nyc',
    ({ held }) => held.filter(({ reason }) => reason.endsWith('the cluster is immutable')).length === 2,
  );

  await restart({ site: { ...nyc1.cluster.config.site, mergePolicy: 'prefer-null' } });
  for (const node of [lon1, nyc1])
    expect((await node.problem('site-mismatch')).message).toMatch(
      /site-name.*prefer-null|prefer-null.*site-name/,
    );
  expect([lon1.files(), nyc1.files()]).toEqual([{ b: '3' }, { a: '1', b: '2' }]);

  await restart({ ignore: ['*.conf'] });
  await lon1.put('x.conf', 'of london');
  await remoteOf(lon1, 'nyc', ({ held }) => held[0]?.reason.startsWith('x.conf is node-local there'));
  await succeed(lon1, 'undeploy', 'x.conf');
  await sites.converged({ b: '3' });
});

test.runIf(canMount)(
  'a full disk at the receiver is listed without a break, until there is room',
  async () => {
    const [sites, lon1, nyc1] = await startSites({ lon: 1, nyc: 1 }, { a: '1' }, {}, (all, _lon1, nyc) => {
      mountTmpfs(nyc.cluster, nyc.home, '8m');
      return all.send('lon', 'nyc', { delayMs: 50 });
    });
    await sites.converged({ a: '1' });
    const filler = join(nyc1.home, 'filler');
    expect(() => fs.writeFileSync(filler, Buffer.alloc(9e6))).toThrow('ENOSPC');
    await lon1.put('b', '2');
    expect((await lon1.problem('site-unreachable')).message).toContain(
      'the disk of its master, nyc1, is full',
    );

    // Each try has its first question answered, and only then fails.
    const states = new Set();
    const [link] = sites.links;
    const tried = link.connections;
    await until(async () => states.add((await lon1.status()).sites[0].state) && link.connections > tried + 1);
    expect([...states]).toEqual(['unreachable']);
    fs.rmSync(filler);
    await sites.converged({ a: '1', b: '2' });
  },
);

test('a module merges the same way at both sites, and an expiry loses even to it', async () => {
  const [sites, lon1, nyc1] = await startSites({ lon: 1, nyc: 1 }, { list: 'base' }, {}, (all) => {
    for (const cluster of Object.values(all.clusters)) {
      const module = join(cluster.root, 'join.mjs');
      fs.writeFileSync(
        module,
        `export default class {
        async merge(path, preferred, [other], { read }) { return { content: await read(preferred) + ' + ' + await read(other) }; }
      }`,
      );
      cluster.config.site.mergePolicy = module;
    }
    return all.connectAll();
  });
  await lon1.put('preview', 'p1', '?expires=1h');
  await sites.converged({ list: 'base', preview: 'p1' });
  for (const node of [lon1, nyc1]) await succeed(node, 'site', 'offline');
  await nyc1.put('preview', 'p2');
  await lon1.put('preview', 'p1', '?expires=1ms');
  await nyc1.put('list', 'nyc');
  await lon1.put('list', 'lon');
  await lon1.holds({ list: 'lon' });
  await Promise.all([lon1, nyc1].map((node) => succeed(node, 'site', 'online')));
  await sites.converged({ list: 'lon + nyc', preview: 'p2' });
  expect((await remoteOf(lon1, 'nyc', ({ conflicts }) => conflicts.merged > 0)).conflicts).toEqual({
    localWon: 0,
    remoteWon: 1,
    merged: 1,
  });
});

test("a node that lists another site's node as a peer is refused, and nothing is merged", async () => {
  const [, lon1, nyc1] = await startSites({ lon: 1, nyc: 1 }, { a: 'lon' }, {}, (_all, lon, nyc) => {
    nyc.write({ a: 'nyc' });
    nyc.config = { peers: [lon.listen] };
  });
  expect((await nyc1.problem('peer-refused')).message).toContain('under site.remotes, not under peers');
  expect([lon1.files(), nyc1.files()]).toEqual([{ a: 'lon' }, { a: 'nyc' }]);
});

test('a one-way receiver that began with the same files takes every update, whatever its name', async () => {
  const [sites, prod1] = await startSites({ prod: 1, dr: 1 }, { app: 'v1' }, {}, (all, _prod1, dr1) => {
    dr1.write({ app: 'v1' });
    return all.send('prod', 'dr');
  });
  await sites.converged({ app: 'v1' });
  await prod1.put('app', 'v2');
  await sites.converged({ app: 'v2' });
});

test('a server from an old image that starts while its site is down changes nothing at the other site', async () => {
  const sites = new Sites(newCluster, { lon: 2, nyc: 1 });
  await sites.connectAll();
  const [lon1, lon2, nyc1] = sites.nodes;
  lon1.write({ shop: 'v2', old: 'old' });
  await Promise.all([lon1.start(), nyc1.start()]);
  await sites.converged({ shop: 'v2', old: 'old' });
  await succeed(nyc1, 'undeploy', 'old');
  await sites.converged({ shop: 'v2' });
  await lon1.stop();

  lon2.write({ shop: 'v1', old: 'old' });
  await lon2.start();
  expect((await lon2.problem('site-held')).message).toContain(
    'lon has started afresh with files that differ',
  );
  expect(nyc1.files()).toEqual({ shop: 'v2' });
  await lon1.start();
  await sites.converged({ shop: 'v2' });
});

test('a waiting canary keeps only its own deployment from crossing, in either direction', async () => {
  const [sites, lon1, nyc1] = await startSites({ lon: 1, nyc: 1 }, { app: 'v1', old: 'old' });
  await sites.converged({ app: 'v1', old: 'old' });
  expect(await lon1.put('app', 'canary', '?canary=1')).toMatchObject({ waitingFor: 'promote' });
  await lon1.put('from-lon', 'lon');
  await succeed(lon1, 'undeploy', 'old');
  await nyc1.put('from-nyc', 'nyc');
  const others = { 'from-lon': 'lon', 'from-nyc': 'nyc' };
  await nyc1.holds({ app: 'v1', ...others });
  await lon1.holds({ app: 'canary', ...others });
  await succeed(lon1, 'rollout', 'promote');
  await sites.converged({ app: 'canary', ...others });
});
