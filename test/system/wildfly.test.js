import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { canMount, isRoot, mountTmpfs, newCluster, until } from '../support/cluster.js';
import { changedNames, deployed } from '../support/deploys.js';
import { doctor, matching } from '../support/doctor.js';
import { allServe, BROKEN_APP, buildWar, served, urlOf } from '../support/servers.js';
import { configureWildfly, OWNER, slowApp, startWildfly } from '../support/wildfly.js';

/** One agent and its WildFly. */
async function startNode(config = () => ({}), prepare = () => {}) {
  const cluster = newCluster({ server: 'wildfly', ...OWNER });
  const a = cluster.add('a');
  prepare(cluster, a);
  const [wildfly] = await Promise.all([startWildfly(a), a.start(config(a))]);
  const filesOf = (text, more) => ({ 'index.html': text, ...more });
  const exploded = (name, text, more) => {
    const files = Object.entries(filesOf(text, more)).map(([path, bytes]) => [`${name}/${path}`, bytes]);
    return join(cluster.build(Object.fromEntries(files)), name.split('/')[0]);
  };
  const war = (name, text, more) => buildWar(cluster, name, filesOf(text, more));
  /** The exit status and all output of a command. */
  const report = async (...args) => {
    const { code, stdout, stderr } = await a.cli(...args);
    return `${code} ${stdout}${stderr}`;
  };
  const passes = async (...args) => expect(await report(...args)).toMatch(/^0 (?!.*nchecked).*healthy/s);
  return { cluster, a, wildfly, war, exploded, report, passes };
}

const REFUSED = /^1 .*rolled back: a: the server failed to deploy \S+: .*ClassNotFoundException: no\.Such/s;

test('WildFly serves what the command calls healthy, through failures, a stop and a restart', async () => {
  const { cluster, a, wildfly, war, exploded, report, passes } = await startNode(
    undefined,
    (cluster, node) => {
      // Staging then lies in the scanned directory.
      if (canMount) mountTmpfs(cluster, node.dir, '64m');
    },
  );
  const answers = (...names) => Promise.all(names.map((name) => served(a, `/${name}/`)));
  const starts = (name) => wildfly.output.split(`WFLYSRV0027: Starting deployment of "${name}"`).length - 1;

  for (const text of ['one', 'two']) {
    await passes(
      'deploy',
      war('shop.war', text),
      exploded('site.war', text),
      exploded('apps/deep.war', text),
    );
    expect(await answers('shop', 'site', 'deep')).toEqual([text, text, text]);
  }
  expect(starts('site.war')).toBe(2);
  for (const [build, name] of [
    [war, 'shop.war'],
    [exploded, 'site.war'],
    [exploded, 'apps/deep.war'],
    [exploded, 'new.war'],
  ])
    expect(await report('deploy', build(name, 'broken', BROKEN_APP))).toMatch(REFUSED);
  for (const name of ['shop', 'site', 'deep']) await allServe([a], `/${name}/`, 'two');
  await passes('deploy', war('shop.war', 'three'));
  await passes('rollback');
  expect(await answers('shop', 'new')).toEqual(['two', 404]);

  // The scanner may be quicker than the agent with a dropped file.
  fs.copyFileSync(war('drop.war', 'dropped'), a.path('drop.war'));
  await until(async () => (await deployed(a)).includes('drop.war'));
  await cluster.inSync();
  expect([await served(a, '/drop/'), starts('drop.war')]).toEqual(['dropped', 1]);
  await passes('undeploy', 'drop.war', 'apps');
  expect(await answers('drop', 'deep')).toEqual([404, 404]);
  await passes('rollback');
  expect(await answers('drop', 'deep')).toEqual(['dropped', 'two']);

  const needs = '<deployment><dependencies><module name="deployment.lib.jar"/></dependencies></deployment>';
  const structure = `<jboss-deployment-structure>${needs}</jboss-deployment-structure>`;
  await passes(
    'deploy',
    war('lib.jar', ''),
    war('user.war', 'user', { 'WEB-INF/jboss-deployment-structure.xml': structure }),
  );
  expect(await report('undeploy', 'lib.jar')).toMatch(
    /^1 .*rolled back: a: WildFly has stopped user\.war, which needs lib\.jar/s,
  );
  await allServe([a], '/user/', 'user');
  await cluster.inSync();
  // As WildFly's own CLI does, this undeploys it.
  a.remove('user.war.deployed');
  expect(await a.problem('server-refused')).toMatchObject({
    path: 'user.war',
    message: expect.stringContaining('create user.war.dodeploy'),
  });
  await passes('undeploy', 'lib.jar', 'user.war');

  expect(await report('deploy', exploded('plain', 'x', { 'WEB-INF/web.xml': '<web-app/>' }))).toMatch(
    /^0 .*Unchecked on a: WildFly deploys no directory without an archive's suffix; name it plain\.war/s,
  );
  expect(await report('deploy', exploded('more/shop.war', 'x'))).toMatch(
    /^1 .*WildFly cannot have both more\/shop\.war and shop\.war/s,
  );
  await a.cli('undeploy', 'plain');
  await allServe([a], '/shop/', 'two');

  await report('deploy', war('mended.war', 'broken', BROKEN_APP), '--no-check');
  expect(await a.problem('server-refused')).toMatchObject({
    path: 'mended.war',
    message: expect.stringContaining('no.Such'),
  });
  await cluster.inSync();
  await wildfly.stop();
  const stopped = /^0 .*Unchecked on a: WildFly's scanner has not looked at \S+; start WildFly/s;
  expect(
    await Promise.all([
      report('undeploy', 'drop.war', 'site.war'),
      report('deploy', war('mended.war', 'mended'), war('shop.war', 'four')),
    ]),
  ).toEqual(matching(stopped, stopped));
  const revisions = await changedNames(a);
  await a.stop();
  await Promise.all([a.start(), wildfly.start()]);
  expect(await answers('shop', 'mended', 'deep', 'drop', 'site')).toEqual([
    'four',
    'mended',
    'two',
    404,
    404,
  ]);
  expect(wildfly.output).not.toMatch(/ERROR/);
  expect(a.has('.deploysync')).toBe(canMount);
  await passes('deploy', exploded('site.war', 'five'));
  expect(await answers('site')).toEqual(['five']);
  expect(await changedNames(a)).toEqual([...revisions, ['site.war']]);
  expect(await deployed(a)).toEqual(['apps', 'mended.war', 'shop.war', 'site.war']);
}, 300_000);

test('a release waits for a busy scanner, and is not credited with the outcome of the version before it', async () => {
  const { cluster, a, wildfly, war, exploded, report, passes } = await startNode((node) => ({
    apply: 'in-place',
    healthCheck: { url: urlOf(node, '/site/'), holdTime: 0, paths: ['site.war'] },
  }));
  const slow = slowApp(cluster, a);
  const isChecking = async () => {
    const { revisions } = await a.get('/revisions');
    return (await a.get(`/revisions/${revisions[0].number}/rollout`)).nodes[0].state === 'checking';
  };
  /** Deploys while `first` keeps the scanner at work. */
  async function deployBehind(first, second, meanwhile = () => {}) {
    const deploying = await slow.hold(
      () => report(...first),
      async () => {
        const result = { done: report(...second) };
        await until(isChecking);
        await meanwhile();
        return result;
      },
    );
    return deploying.done;
  }
  const unchecked = (path) => ['deploy', path, '--no-check'];

  await passes('deploy', exploded('site.war', 'one', slow.files));
  // The version that is under way here is the rollback's.
  const failing = ['deploy', exploded('site.war', 'broken', BROKEN_APP)];
  expect(await deployBehind(failing, ['deploy', exploded('site.war', 'broken again', BROKEN_APP)])).toMatch(
    REFUSED,
  );
  await cluster.inSync();

  const good = unchecked(war('shop.war', 'slow', slow.files));
  expect(await deployBehind(good, ['deploy', war('shop.war', 'broken', BROKEN_APP)])).toMatch(REFUSED);
  await cluster.inSync();

  const other = unchecked(war('other.war', 'slow', slow.files));
  const longerThanAPickup = async () => expect((await a.cli('wait', '--timeout', '11s')).code).toBe(1);
  expect(await deployBehind(other, failing, longerThanAPickup)).toMatch(REFUSED);
  await cluster.inSync();
  expect([await served(a, '/site/'), await served(a, '/shop/')]).toEqual(['one', 'slow']);

  // An app that is removed while it starts does not stay.
  const removed = ['undeploy', 'gone.war'];
  expect(await deployBehind(unchecked(exploded('gone.war', 'x', slow.files)), removed)).toMatch(
    /^0 .*healthy/s,
  );
  expect(await served(a, '/gone/')).toBe(404);

  expect((await doctor(a, cluster.config)).fine).toContain('WildFly scans dir every 200 ms');
  await wildfly.stop();
  configureWildfly(a, 'scan-interval="0"');
  await wildfly.start();
  fs.mkdirSync(a.path('lost+found'), 0o700);
  expect((await doctor(a, cluster.config)).problems.filter((line) => line.startsWith('server:'))).toEqual(
    matching(
      /scans only when it starts.* => set scan-interval=/,
      ...(isRoot ? [/cannot list lost\+found/] : []),
    ),
  );
  fs.rmdirSync(a.path('lost+found'));
  expect(await report('deploy', war('shop.war', 'broken', BROKEN_APP))).toMatch(
    /^0 .*Unchecked on a: WildFly scans only when it starts.*set scan-interval="5000" in .*standalone\.xml/s,
  );
}, 300_000);
