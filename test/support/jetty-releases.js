// Releases on one node with a real Jetty. Each version has a test file of its own, so that they run side by side.
import fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { newCluster } from './cluster.js';
import { HOLDING_HOOK, holdInStaging } from './deploys.js';
import { doctor } from './doctor.js';
import { configureJetty, startJetty } from './jetty.js';
import { allServe, BROKEN_APP, buildWar, served, urlOf } from './servers.js';

/** Puts NAME.war at `/store`. Without it, Jetty serves the WAR at `/NAME`. */
export const descriptorOf = (name, version = 9) => `<?xml version="1.0"?>
<!DOCTYPE Configure PUBLIC "-//Jetty//Configure//EN" "http://www.eclipse.org/jetty/configure_9_3.dtd">
<Configure class="org.eclipse.jetty.${version === 9 ? '' : 'ee10.'}webapp.WebAppContext">
  <Set name="contextPath">/store</Set>
  <Set name="war"><Property name="jetty.webapps"/>/${name}.war</Set>
</Configure>`;

/** One agent with no health check, and its Jetty. */
export async function startNode(settings) {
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

const REFUSED = /^1 .*rolled back: a: Jetty failed to deploy .*no\.Such/s;
const welcome = (page) =>
  `<web-app><welcome-file-list><welcome-file>${page}</welcome-file></welcome-file-list></web-app>`;
const site = (webXml) => ({
  'my site/one': 'one',
  'my site/two': 'two',
  'my site/WEB-INF/web.xml': webXml,
});

/** Jetty 12.1 logs "Started" before it starts the servlets. */
const BROKEN_SERVLET = {
  'WEB-INF/web.xml': `<web-app><servlet><servlet-name>a</servlet-name><servlet-class>no.Such</servlet-class>
    <load-on-startup>1</load-on-startup></servlet></web-app>`,
};

export async function releaseThroughFailures(version) {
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
  expect(await report('deploy', war('shop.war', 'broken', BROKEN_SERVLET))).toMatch(REFUSED);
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
}
