import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { canMount, mountTmpfs, newCluster } from '../support/cluster.js';
import { changedNames, HOLDING_HOOK, holdInStaging, succeed } from '../support/deploys.js';
import { startJetty } from '../support/jetty.js';
import { descriptorOf } from '../support/jetty-releases.js';
import { allServe, BROKEN_APP, buildWar, served, urlOf } from '../support/servers.js';

/** Two agents. Only `b`, which receives what is sent to `a`, has a Jetty. */
async function startPair(configOf = () => ({}), prepare = () => {}) {
  const cluster = newCluster({ server: 'jetty' });
  const [a, b] = ['a', 'b'].map((name) => cluster.add(name));
  prepare(cluster, b);
  const [jetty] = await Promise.all([startJetty(b, { logs: false }), a.start()]);
  await b.start(configOf(b));
  await cluster.inSync();
  const war = (name, text, more) => buildWar(cluster, name, { 'index.html': text, ...more });
  const site = (text) => join(cluster.build({ 'site/index.html': text, 'site/app.js': text }), 'site');
  return { cluster, a, b, jetty, war, site };
}

test('with no log to read, a release is unchecked, and a failing health check still rolls it back', async () => {
  const { a, b, war } = await startPair((node) => ({
    healthCheck: { url: urlOf(node, '/shop/'), timeout: '10s' },
  }));
  await succeed(a, 'deploy', war('shop.war', 'one'));
  expect((await a.cli('deploy', war('shop.war', 'two'))).stdout).toMatch(
    /Unchecked on .*b: Jetty's log was not found.*"serverLog"/,
  );
  expect(await served(b, '/shop/')).toBe('two');
  expect(await a.cli('deploy', war('shop.war', 'broken', BROKEN_APP))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/revision 3 was rolled back: b: .*\/shop\/ answered 503/),
  });
  await allServe([b], '/shop/', 'two');
});

test('a WAR never stands without its descriptor: deployed, updated, undeployed, or dropped in slowly', async () => {
  const { cluster, a, b, jetty, war } = await startPair();
  const descriptor = join(cluster.build({ 'app.xml': descriptorOf('app') }), 'app.xml');
  await succeed(a, 'deploy', war('app.war', 'one'), descriptor);
  await allServe([b], '/store/', 'one');
  await succeed(a, 'deploy', war('app.war', 'two'));
  await allServe([b], '/store/', 'two');
  await succeed(a, 'undeploy', 'app.war', 'app.xml');
  await allServe([b], '/store/', 404);

  const bytes = fs.readFileSync(war('app.war', 'three'));
  a.write({ 'app.xml': descriptorOf('app') });
  const upload = fs.openSync(a.path('app.war'), 'w');
  fs.writeSync(upload, bytes.subarray(0, 50));
  await a.problem('open-for-writing');
  // What was dropped later has overtaken the descriptor, so that is being held.
  a.write({ 'later.txt': '' });
  await b.holds({ 'later.txt': '' });
  fs.writeSync(upload, bytes.subarray(50));
  fs.closeSync(upload);
  await allServe([b], '/store/', 'three');

  const both = ['app.war', 'app.xml'];
  expect(await changedNames(a)).toEqual([both, ['app.war'], both, ['later.txt'], both]);
  expect(jetty.output).toMatch(/Started .*[{,]\/store,/);
  expect(jetty.output).not.toMatch(/[{,]\/app,|WARN/);
});

test.runIf(canMount)('content that is staged inside webapps is never served', async () => {
  const { a, b, jetty, war, site } = await startPair(
    () => ({ hooks: { beforeApply: HOLDING_HOOK } }),
    (cluster, node) => mountTmpfs(cluster, node.dir, '64m'),
  );
  await holdInStaging(
    b,
    () => succeed(a, 'deploy', war('shop.war', 'staged'), site('staged')),
    async () => {
      const staged = fs.readdirSync(b.dir, { recursive: true });
      expect(staged).toContain('.deploysync/preview/site/index.html');
      // Once Jetty serves this, it has seen the staging directory too.
      b.write({ 'probe/index.html': 'probe' });
      await allServe([b], '/probe/', 'probe');
      for (const path of ['shop/', 'site/', ...staged])
        expect([path, await served(b, `/${path}`)]).toEqual([path, 404]);
    },
  );
  for (const path of ['/shop/', '/site/']) await allServe([b], path, 'staged');
  expect(jetty.output).not.toContain('.deploysync');
});
