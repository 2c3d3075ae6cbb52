import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { canMount, mountTmpfs, newCluster, until } from '../support/cluster.js';
import { changedNames, deployed, HOLDING_HOOK, holdInStaging, succeed } from '../support/deploys.js';
import { doctor, matching } from '../support/doctor.js';
import { allServe, BROKEN_APP, buildWar, served, servedBy, urlOf } from '../support/servers.js';
import { APP_WITH_SESSIONS, startTomcat } from '../support/tomcat.js';

/** A node for each of `settings`, which are its Tomcat's. */
async function startNodes(settings, configOf = () => ({}), prepare = () => {}) {
  const cluster = newCluster({ server: 'tomcat' });
  const nodes = settings.map((_, index) => cluster.add('ab'[index]));
  prepare(cluster, ...nodes);
  const tomcats = await Promise.all(nodes.map((node, index) => startTomcat(node, settings[index])));
  for (const node of nodes) await node.start(configOf(node));
  await cluster.inSync();
  const war = (name, text, more) => buildWar(cluster, name, { 'index.html': text, ...more });
  const exploded = (text, more) => {
    const files = Object.entries({ 'index.html': text, ...more }).map(([path, own]) => [`site/${path}`, own]);
    return join(cluster.build(Object.fromEntries(files)), 'site');
  };
  return { cluster, nodes, tomcats, war, exploded };
}
const startPair = (...rest) => startNodes([{ version: 10 }, { version: 11 }], ...rest);

/** With no hold time, only the profile stands between the old version and the check. */
const checked = (node) => ({ healthCheck: { url: urlOf(node, '/shop/'), timeout: '5s', holdTime: 0 } });
const deploymentsBy = ({ output }) => output.match(/(?:Deploying|Undeploying|Reloading) .*/g);

async function expectHealthy(node, ...args) {
  expect(await node.cli(...args)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/is healthy on \d nodes?\.\n$/),
  });
}

async function expectRefused(node, path, words) {
  expect(await node.cli('deploy', path)).toMatchObject({ code: 1, stderr: expect.stringMatching(words) });
}

async function expectUnchecked(node, path, why) {
  const { code, stdout } = await node.cli('deploy', path);
  expect([code, ...stdout.trim().split('\n').slice(-2)]).toEqual([
    0,
    ...matching(why, /is on 1 node, unchecked/),
  ]);
}

test.each([10, 11])('Tomcat %i: a WAR is healthy only once it has started', async (version) => {
  const { nodes, tomcats, war } = await startNodes([{ version }], checked);
  const [[a], [tomcat]] = [nodes, tomcats];
  await expectHealthy(a, 'deploy', war('shop.war', 'one'));
  await expectHealthy(a, 'deploy', war('shop.war', 'two'));
  expect(await served(a, '/shop/')).toBe('two');
  await expectHealthy(a, 'rollback');
  expect(await served(a, '/shop/')).toBe('one');

  await expectRefused(
    a,
    war('shop.war', 'broken', BROKEN_APP),
    /rolled back: a: Tomcat could not start shop.war: Context \[\/shop\] startup failed.*ClassNotFoundException: no.Such/,
  );
  expect(await served(a, '/shop/')).toBe('one');

  // The check goes on passing: it gets the older version, or asks another app.
  await expectRefused(a, war('shop##2.war', 'broken', BROKEN_APP), /could not start shop##2.war/);
  await expectRefused(a, war('ROOT.war', 'broken', { 'META-INF/context.xml': '<Context' }), /start ROOT.war/);
  fs.renameSync(war('a#b.war', 'broken', BROKEN_APP), a.path('a#b.war'));
  await until(() => !a.has('a#b.war'), 60_000);
  expect((await a.cli('history')).stdout).toMatch(/rolled-back.*could not start a#b.war/);

  await expectHealthy(
    a,
    'deploy',
    war('ROOT.war', 'root'),
    war('a#b.war', 'nested'),
    war('shop##9.war', 'nine'),
  );
  expect(await Promise.all(['/', '/a/b/', '/shop/'].map((path) => served(a, path)))).toEqual([
    'root',
    'nested',
    'nine',
  ]);
  await expectUnchecked(a, war('shop##10.war', 'ten'), /sends new sessions to shop##9.war/);
  const descriptor = join(a.home, 'tomcat/conf/Catalina/localhost/ROOT.xml');
  fs.writeFileSync(descriptor, '<Context/>');
  await until(() => /descriptor \[.*ROOT.xml\] has finished/.test(tomcat.output));
  await expectHealthy(a, 'undeploy', 'ROOT.war');
  expect(await served(a, '/')).toBe(404);
  await until(() => !fs.existsSync(descriptor));
  await expectHealthy(a, 'rollback');
  expect([await served(a, '/'), fs.readFileSync(descriptor, 'utf8')]).toEqual(['root', '<Context/>']);

  a.write({ 'a#b/uploads/photo': 'of the app' });
  await tomcat.stop();
  await succeed(a, 'undeploy', 'a#b.war', '--no-check');
  await tomcat.start();
  expect([await served(a, '/a/b/'), await served(a, '/shop/')]).toEqual([404, 'nine']);
  expect((await a.get('/kept')).kept.map(({ path }) => path)).toEqual(['a#b/uploads/photo']);
  await expectHealthy(a, 'deploy', war('a#b.war', 'after the restart'));
  expect(await served(a, '/a/b/')).toBe('after the restart');
});

test('an exploded app is healthy only once Tomcat has loaded it again', async () => {
  const { nodes, war, exploded } = await startPair(checked);
  const [a] = nodes;
  const webXml = (name) => ({ 'WEB-INF/web.xml': `<web-app><display-name>${name}</display-name></web-app>` });
  await expectHealthy(a, 'deploy', war('shop.war', 'shop'), exploded('one', webXml('one')));
  await expectHealthy(a, 'deploy', exploded('two', webXml('two')));
  expect(await servedBy(nodes, '/site/')).toEqual(['two', 'two']);

  for (const broken of [{ ...webXml('two'), 'META-INF/context.xml': '<Context' }, BROKEN_APP]) {
    await expectRefused(
      a,
      exploded('broken', broken),
      /a: Tomcat could not start site|b: Tomcat could not start site/,
    );
    await allServe(nodes, '/site/', 'two');
  }

  const { stdout } = await a.cli(
    'deploy',
    exploded('two', { ...webXml('two'), 'WEB-INF/classes/a.properties': '' }),
  );
  expect(stdout).toMatch(/Unchecked on a, b: Tomcat does not reload site for .*\n.*is on 2 nodes, unchecked/);
  await expectHealthy(a, 'undeploy', 'site');
  expect(await servedBy(nodes, '/site/')).toEqual([404, 404]);
});

test("one Tomcat's clean-up of an old version stays on its node, and a rollback undoes it", async () => {
  const host = 'undeployOldVersions="true"';
  const { cluster, nodes, tomcats, war } = await startNodes([{ host }, { host, version: 11 }], checked);
  const [a, b] = nodes;
  await expectHealthy(a, 'deploy', war('shop##1.war', 'one', APP_WITH_SESSIONS));
  const cookie = (await fetch(urlOf(b, '/shop/private'))).headers.get('set-cookie').split(';')[0];
  const inSession = async () => (await fetch(urlOf(b, '/shop/'), { headers: { cookie } })).text();
  await expectHealthy(a, 'deploy', war('shop##2.war', 'two'));
  await until(() => !a.has('shop##1.war') && !a.has('shop##1'));
  await a.stop();
  await a.start(checked(a));
  await cluster.inSync();
  await succeed(a, 'verify');
  expect([await deployed(b), await inSession()]).toEqual([['shop##1.war', 'shop##2.war'], 'one']);
  expect(tomcats[0].output.match(/Deploying .*shop##1.war/g)).toHaveLength(1);

  await expectHealthy(b, 'rollback');
  expect(await servedBy(nodes, '/shop/')).toEqual(['one', 'one']);

  await expectHealthy(a, 'deploy', war('shop##3.war', 'three'));
  await until(() => !a.has('shop##1.war'));
  b.remove('shop##1.war');
  await until(async () => !(await deployed(a)).includes('shop##1.war'));
  await cluster.inSync();
  expect((await changedNames(a)).flat()).toEqual([1, 2, 2, 3, 1].map((version) => `shop##${version}.war`));
});

test('a Tomcat that does not scan leaves a release unchecked, and every output says what to set', async () => {
  const { nodes, war } = await startNodes([{ host: 'autoDeploy="false"' }], checked, (cluster, a) =>
    fs.renameSync(buildWar(cluster, 'shop.war', { 'index.html': 'one' }), a.path('shop.war')),
  );
  const [a] = nodes;
  const why = /does not scan for changes.*set autoDeploy="true" in \S+server.xml/;
  expect((await a.cli('deploy', war('shop.war', 'two'), '--canary', '1')).stdout).toMatch(why);
  for (const command of [['status'], ['rollout', 'status']])
    expect((await a.cli(...command)).stdout).toMatch(why);
  expect((await a.cli('rollout', 'promote')).stdout).toMatch(/Unchecked on a: .*\n.*is on 1 node, unchecked/);
  expect((await a.get('/revisions/2/rollout')).evidence).toEqual({
    passed: [],
    failed: [],
    unchecked: ['a'],
    whyUnchecked: [{ nodes: ['a'], reason: expect.stringMatching(why) }],
  });
  expect(await served(a, '/shop/')).toBe('one');
  expect((await a.cli('history')).stdout.split('\n')[1]).toMatch(new RegExp(`unchecked .*${why.source}`));
  expect((await doctor(a, { server: 'tomcat' })).problems).toContainEqual(
    expect.stringMatching(/^server: .* => set autoDeploy="true" on <Host name="localhost">/),
  );
});

test('a French Tomcat that does not unpack WARs is understood, and one with no log proves only what the check asks', async () => {
  const french = { version: 11, host: 'unpackWARs="false"', properties: { 'user.language': 'fr' } };
  const { nodes, war } = await startNodes([french, { logs: false }], checked);
  const [a] = nodes;
  await expectHealthy(a, 'deploy', war('shop.war', 'one'));
  await expectHealthy(a, 'deploy', war('shop.war', 'two'));
  expect([...(await servedBy(nodes, '/shop/')), a.has('shop')]).toEqual(['two', 'two', false]);
  await expectRefused(
    a,
    war('shop##2.war', 'broken', BROKEN_APP),
    /a: Tomcat could not start.*contexte \[\/shop##2\]/,
  );
  expect((await a.cli('deploy', war('blog.war', 'blog'))).stdout).toMatch(
    /Unchecked on b: Tomcat's log was not found.*"serverLog".*\n.*healthy on 1 node, and unchecked on b/,
  );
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

  expect(await changedNames(a)).toEqual([['a#b.war', 'app##002.war'], ['site'], ['later.war']]);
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
