import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { canMount, mountTmpfs, newCluster } from '../support/cluster.js';
import { changedNames, HOLDING_HOOK, holdInStaging, succeed } from '../support/deploys.js';
import { allServe, BROKEN_APP, buildWar, served, startJetty, urlOf } from '../support/servers.js';

/** Puts NAME.war at `/store`. Without it, Jetty serves the WAR at `/NAME`. */
const descriptorOf = (name) => `<?xml version="1.0"?>
<!DOCTYPE Configure PUBLIC "-//Jetty//Configure//EN" "http://www.eclipse.org/jetty/configure_9_3.dtd">
<Configure class="org.eclipse.jetty.webapp.WebAppContext">
  <Set name="contextPath">/store</Set>
  <Set name="war"><Property name="jetty.webapps"/>/${name}.war</Set>
</Configure>`;

/** Two agents. Only `b`, which receives what is sent to `a`, has a Jetty. */
async function startPair(configOf = () => ({}), prepare = () => {}) {
  const cluster = newCluster({ server: 'jetty' });
  const [a, b] = ['a', 'b'].map((name) => cluster.add(name));
  prepare(cluster, b);
  const [jetty] = await Promise.all([startJetty(b), a.start()]);
  await b.start(configOf(b));
  await cluster.inSync();
  const war = (name, text, more) => buildWar(cluster, name, { 'index.html': text, ...more });
  const site = (text) => join(cluster.build({ 'site/index.html': text, 'site/app.js': text }), 'site');
  return { cluster, a, b, jetty, war, site };
}

test('Jetty serves a WAR and a directory when the command returns, and a broken WAR is rolled back', async () => {
  const { a, b, war, site } = await startPair((node) => ({
    healthCheck: { url: urlOf(node, '/shop/'), timeout: '10s' },
  }));
  for (const text of ['one', 'two']) {
    await succeed(a, 'deploy', war('shop.war', text), site(text));
    expect([await served(b, '/shop/'), await served(b, '/site/')]).toEqual([text, text]);
  }
  expect(await a.cli('deploy', war('shop.war', 'broken', BROKEN_APP))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/revision 3 was rolled back: b: .*\/shop\/ answered 503/),
  });
  await allServe([b], '/shop/', 'two');

  await succeed(a, 'undeploy', 'shop.war', 'site', '--no-check');
  for (const path of ['/shop/', '/site/']) await allServe([b], path, 404);
});

test("a change to one file in a directory's WEB-INF reloads it", async () => {
  const { cluster, a, b } = await startPair();
  for (const page of ['one', 'two']) {
    const welcome = `<welcome-file-list><welcome-file>${page}</welcome-file></welcome-file-list>`;
    const files = {
      'app/one': 'one',
      'app/two': 'two',
      'app/WEB-INF/web.xml': `<web-app>${welcome}</web-app>`,
    };
    await succeed(a, 'deploy', join(cluster.build(files), 'app'));
    await allServe([b], '/app/', page);
  }
  expect(await changedNames(a)).toEqual([['app'], ['app']]);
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
