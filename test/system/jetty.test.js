import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { canMount, mountTmpfs, newCluster, until } from '../support/cluster.js';
import { changedNames, HOLDING_HOOK, holdInStaging, succeed } from '../support/deploys.js';
import { doctor } from '../support/doctor.js';
import { configureJetty, startJetty } from '../support/jetty.js';
import { allServe, BROKEN_APP, buildWar, served, urlOf } from '../support/servers.js';

/** Puts NAME.war at `/store`. Without it, Jetty serves the WAR at `/NAME`. */
const descriptorOf = (name, version = 9) => `<?xml version="1.0"?>
<!DOCTYPE Configure PUBLIC "-//Jetty//Configure//EN" "http://www.eclipse.org/jetty/configure_9_3.dtd">
<Configure class="org.eclipse.jetty.${version === 9 ? '' : 'ee10.'}webapp.WebAppContext">
  <Set name="contextPath">/store</Set>
  <Set name="war"><Property name="jetty.webapps"/>/${name}.war</Set>
</Configure>`;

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

/** One agent with no health check, and its Jetty. */
async function startNode(settings) {
  const cluster = newCluster({ server: 'jetty' });
  const a = cluster.add('a');
  // With this directory, Jetty keeps what it has unpacked from one version to the next.
  if (settings.work) fs.mkdirSync(join(a.home, 'work'));
  const jetty = await startJetty(a, settings);
  await a.start();
  const war = (name, text, more) => buildWar(cluster, name, { 'index.html': text, ...more });
  const entry = (files) => join(cluster.build(files), Object.keys(files)[0].split('/')[0]);
  /** The exit status and all output of a command. */
  const report = async (...args) => {
    const { code, stdout, stderr } = await a.cli(...args);
    return `${code} ${stdout}${stderr}`;
  };
  const passes = async (...args) => expect(await report(...args)).toMatch(/^0 (?!.*nchecked).*healthy/s);
  const answers = (...names) => Promise.all(names.map((name) => served(a, `/${name}/`)));
  return { cluster, a, jetty, war, entry, report, passes, answers };
}

describe.each([9, 12])('Jetty %i', (version) => {
  const REFUSED = /^1 .*rolled back: a: Jetty failed to deploy .*no\.Such/s;
  const welcome = (page) =>
    `<web-app><welcome-file-list><welcome-file>${page}</welcome-file></welcome-file-list></web-app>`;
  const site = (webXml) => ({
    'my site/one': 'one',
    'my site/two': 'two',
    'my site/WEB-INF/web.xml': webXml,
  });

  test('serves what the command calls healthy, through failures, a stop and a restart', async () => {
    const { cluster, a, jetty, war, entry, report, passes, answers } = await startNode({
      version,
      work: version === 9,
    });
    const descriptor = (text) => entry({ 'app.xml': text });
    for (const text of ['one', 'two']) {
      const described = [war('app.war', text), descriptor(descriptorOf('app', version))];
      await passes('deploy', war('shop.war', text), entry(site(welcome(text))), ...described);
      expect(await answers('shop', 'my site', 'store')).toEqual([text, text, text]);
    }
    expect(await report('deploy', war('shop.war', 'broken', BROKEN_APP))).toMatch(REFUSED);
    expect(await report('deploy', entry(site(BROKEN_APP['WEB-INF/web.xml'])))).toMatch(REFUSED);
    expect(
      await report('deploy', descriptor(descriptorOf('app').replace(/class=".*"/, 'class="no.Such"'))),
    ).toMatch(REFUSED);
    for (const name of ['shop', 'my site', 'store']) await allServe([a], `/${name}/`, 'two');
    await cluster.inSync();
    await passes('deploy', war('shop.war', 'three'));
    await passes('rollback');
    await passes('undeploy', 'my site');
    expect(await answers('shop', 'my site')).toEqual(['two', 404]);
    expect(await report('deploy', war('app.war', 'three'))).toMatch(
      version === 9 ? /^1 .*since it rejected a descriptor.*restart Jetty/s : /^0 .*is healthy/s,
    );
    expect(await answers('store')).toEqual([version === 9 ? 'two' : 'three']);
    expect((await doctor(a, cluster.config)).fine).toMatch(/Jetty scans dir every 1 s.*Jetty's log is/s);

    await jetty.stop();
    expect(await report('undeploy', 'app.war', 'app.xml')).toMatch(/^0 .*Unchecked on a: .*start Jetty/s);
    configureJetty(a, { version, scanSeconds: version === 9 ? 0 : null });
    await jetty.start();
    expect(await answers('shop', 'store', 'app')).toEqual(['two', 404, 404]);

    expect((await doctor(a, cluster.config)).problems).toContainEqual(
      expect.stringMatching(/scans dir only when it starts.* => set jetty.deploy.scanInterval=1 in /),
    );
    await a.stop();
    await a.start({ healthCheck: { url: urlOf(a, '/shop/'), holdTime: 0 } });
    expect(await report('deploy', war('shop.war', 'broken', BROKEN_APP))).toMatch(
      /^0 .*Unchecked on a: Jetty scans only when it starts.*set jetty.deploy.scanInterval=1/s,
    );
    expect(await answers('shop')).toEqual(['two']);

    // A hook that restarts it does as well as a scan.
    await a.stop();
    await a.start({ hooks: { afterApply: HOLDING_HOOK } });
    const restart = () => jetty.stop().then(() => jetty.start());
    await holdInStaging(a, () => passes('deploy', war('shop.war', 'four')), restart);
    expect(await answers('shop')).toEqual(['four']);
  }, 300_000);

  test('a WAR beside a directory of its name is refused or listed, and nothing that Jetty unpacks ships', async () => {
    const { cluster, a, war, entry, report, passes, answers } = await startNode({ version });
    const content = { 'shop/index.html': 'directory', 'shop/only-here': '' };
    await passes('deploy', entry(content), war('app.war', 'one'));
    expect(await report('deploy', war('shop.war', 'war'))).toMatch(
      /^[12] .*cannot have both "shop.war" and "shop"/s,
    );

    fs.copyFileSync(war('shop.war', 'war'), a.path('shop.war'));
    expect(await a.problem('name-clash')).toMatchObject({ path: 'shop.war' });
    if (version === 9) await until(async () => (await a.keptTexts()).some((text) => text.includes('war')));
    else await allServe([a], '/shop/', 'war');
    a.remove('shop.war');
    await cluster.inSync();
    expect(a.files()).toMatchObject(content);
    if (version === 9) await allServe([a], '/shop/', 'directory');

    a.write({ 'app/index.html': 'by hand' });
    await until(async () =>
      (await a.status()).problems.some(({ code, path }) => `${code} ${path}` === 'name-clash app'),
    );
    // Jetty 9 unpacks only a WAR that is newer than the directory.
    fs.utimesSync(a.path('app'), 1, 1);
    await passes('deploy', war('app.war', 'two'));
    expect([a.read('app/index.html'), ...(await answers('app'))]).toEqual([
      version === 9 ? 'two' : 'by hand',
      'two',
    ]);
    if (version === 12) a.remove('app');
    await report('undeploy', 'app.war');
    await until(() => !a.has('app'));
    await allServe([a], '/app/', 404);
    await cluster.inSync();
    expect(await changedNames(a)).toEqual([['app.war', 'shop'], ['app.war'], ['app.war']]);
  });
});

test('a WAR that Jetty 12 reports as started, and then deletes from its work directory, fails with the cure', async () => {
  const { cluster, a, jetty, war, report, passes, answers } = await startNode({ version: 12, work: true });
  const cure = 'set jetty.deploy.atomicRedeploy=false';
  await passes('deploy', war('shop.war', 'one'));
  expect(await report('deploy', war('shop.war', 'two'))).toMatch(
    new RegExp(`^1 .*Jetty has deleted.*${cure}`, 's'),
  );
  expect((await doctor(a, cluster.config)).problems).toContainEqual(expect.stringContaining(cure));
  await jetty.stop();
  configureJetty(a, { version: 12, ini: ['jetty.deploy.atomicRedeploy=false'] });
  await jetty.start();
  await passes('deploy', war('shop.war', 'two'));
  await passes('rollback');
  expect(await answers('shop')).toEqual(['one']);
});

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
