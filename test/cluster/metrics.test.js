import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { startAgent } from 'deploysync/agent';
import { expect, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { HOLDING_HOOK, holdInStaging } from '../support/deploys.js';
import { namesIn, samplesIn, scrape } from '../support/metrics.js';
import { Sites } from '../support/sites.js';

const MiB = 1024 * 1024;
const shows = (node, samples) =>
  until(async () => {
    expect(await scrape(node)).toMatchObject(samples);
    return true;
  });

test('counters run from the start, and gauges follow a rollout, a problem and the loss of the master', async () => {
  const config = {
    settleTime: 20,
    policy: { allowJoinAdditions: false },
    hooks: { beforeApply: HOLDING_HOOK },
    healthCheck: { command: '! grep bad webapps/app', timeout: '200ms', holdTime: 0 },
  };
  const prepare = (_a, second) => second.write({ stray: '' });
  const [cluster, a, b] = await startCluster(2, { app: 'good', old: '' }, config, { prepare });
  await a.put('app', 'bad');
  await a.request('/deployments/old', { method: 'DELETE' });
  await cluster.converged({ app: 'good' });
  expect(await scrape(a)).toMatchObject({
    is_master: 1,
    revision: 4,
    'revisions_total{cause="deploy"}': 1,
    'revisions_total{cause="undeploy"}': 1,
    'revisions_total{cause="git"}': 0,
    'decisions_total{kind="addition",outcome="rejected"}': 1,
    'decisions_total{kind="removal",outcome="rejected"}': 0,
    'rollouts_total{outcome="healthy"}': 1,
    'rollouts_total{outcome="rolled-back"}': 1,
    elections_total: 1,
    tombstones: 1,
    content_bytes: 4,
    sync_lag_revisions: 0,
    sync_lag_seconds: 0,
  });

  const probe = async () => {
    // Its first scrape, so the lag must have been timed without one.
    const samples = await scrape(b);
    expect(samples).toMatchObject({
      sync_lag_revisions: 1,
      rollout_in_progress: 1,
      'state{state="syncing"}': 1,
    });
    expect(samples.sync_lag_seconds).toBeGreaterThan(0);
  };
  await holdInStaging(b, () => a.put('app', 'better'), probe);
  await shows(b, { sync_lag_revisions: 0, sync_lag_seconds: 0, 'members{state="in-sync"}': 2, is_master: 0 });

  b.write({ 'cut.war': 'PK\x03\x04 and no end' });
  await shows(b, { 'problems{code="incomplete-archive"}': 1, 'state{state="degraded"}': 1 });
  await shows(a, {
    'members{state="degraded"}': 1,
    'decisions_total{kind="addition",outcome="rejected"}': 1,
  });
  b.remove('cut.war');
  await until(async () => !('problems{code="incomplete-archive"}' in (await scrape(b))));

  await a.stop();
  await shows(b, { is_master: 1, elections_total: 2, 'members{state="unreachable"}': 1 });
  await a.start();
  expect(await scrape(a)).toMatchObject({
    'decisions_total{kind="addition",outcome="rejected"}': 0,
    'revisions_total{cause="deploy"}': 0,
  });
});

test('gauges follow a server’s health, a canary, a queued change, a freeze and maintenance', async () => {
  const healthCheck = { command: '! test -e dead', timeout: '200ms', holdTime: 0, interval: '100ms' };
  const [, a, b, c] = await startCluster(3, { app: 'one' }, undefined, {
    prepare: (...nodes) => nodes.slice(0, 2).forEach((node) => (node.config = { healthCheck })),
  });
  const post = (path) => a.request(path, { method: 'POST' });
  await shows(b, { 'server_health{health="healthy"}': 1, in_service: 1, in_maintenance: 0, frozen: 0 });
  await shows(c, {
    'server_health{health="healthy"}': 0,
    'server_health{health="unchecked"}': 1,
    in_service: 1,
  });
  fs.writeFileSync(join(b.home, 'dead'), '');
  await shows(b, { 'server_health{health="unhealthy"}': 1, in_service: 0, 'state{state="in-sync"}': 1 });
  fs.rmSync(join(b.home, 'dead'));
  await shows(b, { 'server_health{health="unhealthy"}': 0, in_service: 1 });

  await a.put('app', 'two', '?canary=1');
  const queued = a.put('app', 'three');
  await shows(c, {
    'open_rollouts{state="awaiting-promote"}': 1,
    'open_rollouts{state="running"}': 0,
    rollout_in_progress: 1,
    queued_changes: 1,
  });
  await post('/rollouts/promote');
  await queued;
  await shows(c, { 'open_rollouts{state="awaiting-promote"}': 0, rollout_in_progress: 0, queued_changes: 0 });

  await post('/freeze');
  await shows(c, { frozen: 1, freeze_end_time_seconds: 0 });
  const { freeze } = await (await post('/freeze?for=1h')).json();
  await shows(c, { frozen: 1, freeze_end_time_seconds: Date.parse(freeze.until) / 1000 });
  await a.request('/freeze', { method: 'DELETE' });

  for (const { name } of [a, b]) await post(`/members/${name}/maintenance`);
  await shows(b, { in_maintenance: 1, in_service: 0, frozen: 0 });
  await b.stop();
  c.write({ app: 'four' });
  await shows(c, {
    in_maintenance: 0,
    'member_in_maintenance{member="b",state="unreachable"}': 1,
    'open_rollouts{state="awaiting-checker"}': 1,
  });
});

test('a rollback that pauses shows on the nodes that keep the revision', async () => {
  // Once the last node has tried the new version, the old one works nowhere.
  const command =
    'case $DEPLOYSYNC_NODE-$(cat webapps/app) in c-new) touch ../migrated; false;; *-old) ! test -e ../migrated;; esac';
  const config = { healthCheck: { command, timeout: '200ms', holdTime: 0 }, rollout: { batchSize: 1 } };
  const [, a, b] = await startCluster(3, { app: 'old' }, config);
  await shows(b, { rollback_paused: 0 });
  await a.put('app', 'new', '?wait=false');
  await shows(b, { rollback_paused: 1, in_service: 1 });
});

test('bytes received and saved add up to the files, and match what crossed the wire', async () => {
  const [cluster, a, b] = await startCluster(2, {}, { settleTime: 20 }, { proxied: true });
  const growth = async (change) => {
    const read = async () => {
      const [sender, receiver] = [await scrape(a), await scrape(b)];
      const saved = ['dedup', 'chunks', 'compression'].map((by) => [
        by,
        receiver[`saved_bytes_total{by="${by}"}`],
      ]);
      return {
        sent: sender.sent_bytes_total,
        received: receiver.received_bytes_total,
        wire: cluster.bytesSentBy(a),
        ...Object.fromEntries(saved),
      };
    };
    const before = await read();
    await change();
    await cluster.converged();
    const grown = Object.fromEntries(
      Object.entries(await read()).map(([key, value]) => [key, value - before[key]]),
    );
    expect(grown.sent).toBe(grown.received);
    expect(grown.wire).toBeGreaterThan(grown.sent);
    expect(grown.wire).toBeLessThan(grown.sent + MiB / 4);
    return grown;
  };
  // Large enough for its chunks to be sent while it is still being read.
  const big = randomBytes(8 * MiB);
  const first = await growth(async () => {
    fs.writeFileSync(join(a.home, 'big'), big);
    fs.renameSync(join(a.home, 'big'), a.path('big'));
    await until(() => b.has('big'));
  });
  expect(first).toMatchObject({ dedup: 0, chunks: 0, compression: 0 });
  expect(first.received).toBeGreaterThanOrEqual(big.length);

  big.write('changed', 4 * MiB);
  const second = await growth(() => a.put('big', big));
  expect(second.chunks).toBeGreaterThan(7 * MiB);
  expect(first.received + second.received + second.chunks).toBe(2 * big.length);

  expect(await growth(() => a.put('copy', big))).toMatchObject({ received: 0, dedup: big.length, chunks: 0 });
  // What a node brings itself is no saving to it.
  expect(await growth(() => b.put('own', 'from b'))).toMatchObject({ received: 0, dedup: 0, chunks: 0 });

  await b.stop();
  await b.start({ bandwidthLimit: '100MB' });
  await cluster.converged();
  const text = 'a line that repeats\n'.repeat(1000);
  const { received, compression } = await growth(() => a.put('text', text));
  expect(received).toBeLessThan(text.length / 10);
  expect(received + compression).toBe(text.length);
});

test('a site that is offline has a queue and a lag, which go when it is back', async () => {
  const sites = new Sites(newCluster, { lon: 1, nyc: 1 });
  const [lon, nyc] = sites.nodes;
  await sites.connectAll();
  lon.write({ old: '' });
  await sites.start();
  await sites.converged({ old: '' });
  await lon.request('/sites/offline', { method: 'POST' });
  await lon.request('/deployments/old', { method: 'DELETE' });
  await lon.put('shop', 'of london');
  await nyc.put('shop', 'of new york');
  await shows(lon, {
    'site_state{remote="nyc",state="offline"}': 1,
    'site_state{remote="nyc",state="online"}': 0,
    'site_queue_items{remote="nyc"}': 2,
    'site_queue_tombstones{remote="nyc"}': 1,
    'site_conflicts_total{remote="nyc",outcome="local-won"}': 1,
  });
  expect((await scrape(lon))['site_lag_seconds{remote="nyc"}']).toBeGreaterThan(0);
  await lon.request('/sites/online', { method: 'POST' });
  await shows(lon, { 'site_queue_items{remote="nyc"}': 0, 'site_lag_seconds{remote="nyc"}': 0 });
  await shows(nyc, { 'site_conflicts_total{remote="lon",outcome="remote-won"}': 1 });
});

test('two agents in one process count apart, and the manual lists every metric', async () => {
  const { root, secret, cleanups } = newCluster();
  const texts = [];
  for (const [name, files] of [
    ['a', ['x']],
    ['b', []],
  ]) {
    const dir = join(root, name);
    fs.mkdirSync(dir);
    for (const file of files) fs.writeFileSync(join(dir, file), '');
    const agent = await startAgent({
      name,
      dir,
      secret,
      listen: '127.0.0.1:0',
      http: '127.0.0.1:0',
      logLevel: 'silent',
    });
    cleanups.push(() => agent.stop());
    await once(agent, 'ready');
    texts.push(await (await fetch(`${agent.url}/metrics`)).text());
  }
  expect(texts.map((text) => samplesIn(text)['revisions_total{cause="edit"}'])).toEqual([1, 0]);
  expect(texts[1]).not.toContain('node="a"');

  const manual = fs.readFileSync(new URL('../../docs/monitoring.md', import.meta.url), 'utf8');
  const firstCells = manual.match(/^\| `[a-z][^|]*/gm).join('');
  const listed = Array.from(firstCells.matchAll(/`(\w+)/g), ([, name]) => `deploysync_${name}`);
  expect(listed.sort()).toEqual(namesIn(texts[0]).sort());
});

test('express and the route schemas load at the first request, and prom-client at the first scrape', async () => {
  const a = newCluster().add('a');
  const probe = join(a.home, 'probe.cjs');
  const list = join(a.home, 'loaded.json');
  fs.writeFileSync(
    probe,
    `process.on('SIGUSR2', () => require('fs').writeFileSync(${JSON.stringify(list)}, JSON.stringify(Object.keys(require.cache))));`,
  );
  const loaded = async () => {
    fs.rmSync(list, { force: true });
    a.process.kill('SIGUSR2');
    const files = await until(() => JSON.parse(fs.readFileSync(list, 'utf8')));
    const own = files.filter((file) => file.includes('/dist/bundle/'));
    return {
      express: own.some((file) => fs.readFileSync(file, 'utf8').includes('function createApplication(')),
      schemas: own.some((file) => /format: "date-time" }\)|id: "Status"/.test(fs.readFileSync(file, 'utf8'))),
      promClient: files.some((file) => file.includes('/node_modules/prom-client/')),
    };
  };
  a.spawn({}, { nodeFlags: ['--require', probe] });
  await until(() => a.output.includes('"ready"'));
  expect(await loaded()).toEqual({ express: false, schemas: false, promClient: false });
  await a.status();
  expect(await loaded()).toEqual({ express: true, schemas: true, promClient: false });
  await scrape(a);
  expect(await loaded()).toEqual({ express: true, schemas: true, promClient: true });
});
