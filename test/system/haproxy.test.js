import fs from 'node:fs';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { newCluster, until } from '../support/cluster.js';
import { HOLDING_HOOK, holdInStaging as holdInHook } from '../support/deploys.js';
import { exampleIn, startHaproxy } from '../support/haproxy.js';
import { buildWar, servedBy, urlOf } from '../support/servers.js';
import { startTomcat } from '../support/tomcat.js';
import { startVisitors } from '../support/visitors.js';

const ROLLOUT_MS = 120_000;
/** An app that has no front page on a Tomcat that lacks the property. */
const NEEDS_PROPERTY = {
  'WEB-INF/web.xml':
    '<web-app><welcome-file-list><welcome-file>${shop.home}</welcome-file></welcome-file-list></web-app>',
};

async function startSite() {
  const { server, rollout } = parse(exampleIn('yaml'));
  const cluster = newCluster({ server, rollout, hooks: { afterApply: HOLDING_HOOK } });
  const nodes = ['web-1', 'web-2', 'web-3'].map((name) => cluster.add(name));
  const war = (text, more) => buildWar(cluster, 'shop.war', { 'index.html': text, ...more });
  fs.copyFileSync(war('first'), nodes[0].path('shop.war'));
  await Promise.all(
    nodes.map((node) =>
      startTomcat(node, { properties: node === nodes[2] ? {} : { 'shop.home': 'index.html' } }),
    ),
  );
  for (const node of nodes)
    await node.start({ healthCheck: { url: urlOf(node, '/shop/'), timeout: '10s', holdTime: 0 } });
  await cluster.inSync();
  for (const node of nodes) await until(async () => (await node.request('/in-service')).ok);
  const haproxy = await startHaproxy(cluster);

  /** Runs `act` under steady requests, until every node is back in HAProxy and serves `ends`. */
  async function underLoad(name, { shows, ends, leastServers = 2 }, act) {
    const [startedMs, before] = [performance.now(), haproxy.serversLeft().length];
    const { answers, failures, stop } = startVisitors(`${haproxy.url}/shop/`);
    try {
      await until(() => answers.length > 0);
      await act();
      await cluster.inSync();
      await until(async () => Object.values(await haproxy.stats()).every(({ status }) => status === 'UP'));
      const { length } = answers;
      await until(() => answers.length > length + 30);
    } finally {
      await stop();
    }
    const seconds = Math.round((performance.now() - startedMs) / 1000);
    console.log(
      `${name}: ${answers.length + failures.length} requests, ${failures.length} failed, ${seconds} s`,
    );
    expect(failures, name).toEqual([]);
    expect((await haproxy.stats()).BACKEND, name).toMatchObject({ wretr: '0', wredis: '0' });
    expect(Math.min(...haproxy.serversLeft().slice(before)), name).toBeGreaterThanOrEqual(leastServers);
    expect(new Set(answers), name).toEqual(new Set(shows));
    expect(await servedBy(nodes, '/shop/'), name).toEqual([ends, ends, ends]);
  }
  return { nodes, war, underLoad };
}

// One test, as three Tomcats take long to start.
test('behind HAProxy no request fails in a release, a rollback, an abort or the loss of the master', async () => {
  const { nodes, war, underLoad } = await startSite();
  const [one, two, three] = nodes;
  const names = nodes.map(({ name }) => name);
  const deploy = (node, ...build) => node.put('shop.war', fs.readFileSync(war(...build)));

  await underLoad('a good release', { shows: ['first', 'good'], ends: 'good' }, async () => {
    expect(await deploy(one, 'good')).toMatchObject({ state: 'healthy', evidence: { passed: names } });
  });

  await underLoad('a bad release', { shows: ['good', 'bad'], ends: 'good' }, async () => {
    expect(await deploy(one, 'bad', NEEDS_PROPERTY)).toMatchObject({
      state: 'rolled-back',
      reason: expect.stringMatching(/^web-3: .*\/shop\/ answered 404/),
      evidence: { passed: [one.name, two.name], failed: [three.name] },
      nodes: names.map((name) => ({ name, state: 'rolled-back', checked: true })),
    });
  });

  await underLoad('an abort', { shows: ['good', 'aborted'], ends: 'good' }, async () => {
    let deploying;
    // The first node has passed, and the second has just switched.
    await holdInHook(
      two,
      () => (deploying = deploy(one, 'aborted')),
      () => three.request('/rollouts/abort?wait=false', { method: 'POST' }),
    );
    expect(await deploying).toMatchObject({ state: 'rolled-back', reason: 'web-3 aborted it' });
  });

  // HAProxy drops the server of the dead agent too, beside the one that takes its turn.
  await underLoad('a killed master', { shows: ['good', 'last'], ends: 'last', leastServers: 1 }, async () => {
    expect((await two.status()).master).toBe(one.name);
    // The origin has passed, the master has just switched, and the third node has yet to begin.
    await holdInHook(
      one,
      () => two.put('shop.war', fs.readFileSync(war('last')), '?wait=false'),
      () => one.stop('SIGKILL'),
    );
    await until(async () => (await two.status()).rollouts.length === 0, ROLLOUT_MS, 100);
    expect((await two.get('/revisions')).revisions[0]).toMatchObject({
      evidence: { passed: expect.arrayContaining([two.name, three.name]), failed: [] },
    });
    await one.start();
  });
}, 240_000);
