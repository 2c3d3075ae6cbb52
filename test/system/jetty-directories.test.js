import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { until } from '../support/cluster.js';
import { changedNames } from '../support/deploys.js';
import { doctor } from '../support/doctor.js';
import { configureJetty } from '../support/jetty.js';
import { startNode } from '../support/jetty-releases.js';
import { allServe } from '../support/servers.js';

describe.each([9, 12])('Jetty %i', (version) => {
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
