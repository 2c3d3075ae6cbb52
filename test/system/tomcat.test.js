import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { canMount, mountTmpfs, newCluster, until } from '../support/cluster.js';
import { changedNames, deployed, HOLDING_HOOK, holdInStaging, succeed } from '../support/deploys.js';
import { allServe, BROKEN_APP, buildWar, served, servedBy, startTomcat, urlOf } from '../support/servers.js';

async function startPair(configOf = () => ({}), prepare = () => {}) {
  const cluster = newCluster({ server: 'tomcat' });
  const nodes = ['a', 'b'].map((name) => cluster.add(name));
  prepare(cluster, ...nodes);
  const tomcats = await Promise.all(nodes.map((node) => startTomcat(node)));
  for (const node of nodes) await node.start(configOf(node));
  await cluster.inSync();
  const war = (name, text, more) => buildWar(cluster, name, { 'index.html': text, ...more });
  return { cluster, nodes, tomcats, war };
}

/** With no hold time, only the profile stands between the old version and the check. */
const checked = (path) => (node) => ({
  healthCheck: { url: urlOf(node, path), timeout: '10s', holdTime: 0 },
});
const deploymentsBy = ({ output }) => output.match(/(?:Deploying|Undeploying|Reloading) .*/g);

test('both Tomcats serve a WAR when the command returns: deploy, update, roll back; and undeploy', async () => {
  const { cluster, nodes, war } = await startPair(checked('/shop/'));
  const [a, b] = nodes;
  await succeed(a, 'deploy', war('shop.war', 'one'));
  expect(await servedBy(nodes, '/shop/')).toEqual(['one', 'one']);
  await succeed(b, 'deploy', war('shop.war', 'two'));
  expect(await servedBy(nodes, '/shop/')).toEqual(['two', 'two']);
  await succeed(a, 'rollback');
  expect(await servedBy(nodes, '/shop/')).toEqual(['one', 'one']);

  // The health check asks this very app.
  await succeed(b, 'undeploy', 'shop.war', '--no-check');
  await allServe(nodes, '/shop/', 404);
  await cluster.converged({});
  expect(await changedNames(a)).toEqual(Array(4).fill(['shop.war']));
});

test('a broken WAR is rolled back, though the old version was answering when it arrived', async () => {
  const { nodes, war } = await startPair((node) => ({
    ...checked('/shop/')(node),
    rollout: { batchSize: 1 },
  }));
  const [a, b] = nodes;
  await succeed(a, 'deploy', war('shop.war', 'one'));
  const { ino } = fs.statSync(b.path('shop.war'));
  expect(await a.cli('deploy', war('shop.war', 'broken', BROKEN_APP))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/revision 2 was rolled back: a: .*\/shop\/ answered 404/),
  });
  expect([await served(b, '/shop/'), fs.statSync(b.path('shop.war')).ino]).toEqual(['one', ino]);
  await allServe(nodes, '/shop/', 'one');
});

test('what Tomcat unpacks stays on its node, a plain directory travels, and a restart redeploys nothing', async () => {
  const { cluster, nodes, tomcats, war } = await startPair();
  const [a, b] = nodes;
  const many = Object.fromEntries(Array.from({ length: 1500 }, (_, index) => [`pages/${index}`, 'page']));
  await succeed(a, 'deploy', war('app##002.war', 'versioned', many), war('a#b.war', 'nested'));
  b.write({ 'site/index.html': 'plain' });
  const answers = { '/app/': 'versioned', '/a/b/': 'nested', '/site/': 'plain' };
  for (const [path, text] of Object.entries(answers)) await allServe(nodes, path, text);
  await cluster.inSync();

  const before = tomcats.map(deploymentsBy);
  for (const node of nodes) {
    await node.stop();
    await node.start();
  }
  // Once Tomcat serves this, it has looked at the others again.
  await succeed(a, 'deploy', war('later.war', 'later'));
  await allServe(nodes, '/later/', 'later');
  await until(() => tomcats.every(({ output }) => output.includes('later.war')));
  expect(tomcats.map(deploymentsBy)).toEqual(
    before.map((lines) => [...lines, expect.stringContaining('later.war')]),
  );

  // A Tomcat that is stopped leaves the directory behind.
  await tomcats[1].stop();
  await succeed(a, 'undeploy', 'a#b.war');
  await until(() => !a.has('a#b'));
  await b.stop();
  await b.start();
  await cluster.inSync();
  expect([a.has('a#b'), b.has('a#b'), b.has('a#b.war')]).toEqual([false, true, false]);
  expect(await deployed(a)).toEqual(['app##002.war', 'later.war', 'site']);
  expect(await changedNames(a)).toEqual([['a#b.war', 'app##002.war'], ['site'], ['later.war'], ['a#b.war']]);
});

test.runIf(canMount)('content that is staged inside webapps is never served', async () => {
  const { cluster, nodes, tomcats, war } = await startPair(
    () => ({ hooks: { beforeApply: HOLDING_HOOK } }),
    (cluster, _a, b) => mountTmpfs(cluster, b.dir, '64m'),
  );
  const [a, b] = nodes;
  const site = join(cluster.build({ 'site/index.html': 'staged' }), 'site');
  await holdInStaging(
    b,
    () => succeed(a, 'deploy', war('shop.war', 'staged'), site),
    async () => {
      const staged = fs.readdirSync(b.dir, { recursive: true });
      expect(staged).toContain('WEB-INF/.deploysync/preview/site/index.html');
      // Once Tomcat serves this, it has seen the staging directory too.
      b.write({ 'probe/index.html': 'probe' });
      await allServe([b], '/probe/', 'probe');
      for (const path of ['shop/', 'site/', ...staged])
        expect([path, await served(b, `/${path}`)]).toEqual([path, 404]);
    },
  );
  await allServe(nodes, '/shop/', 'staged');
  await allServe(nodes, '/site/', 'staged');
  expect(tomcats[1].output).not.toMatch(/WEB-INF|\.deploysync/);
  expect(a.has('WEB-INF')).toBe(false);
});
