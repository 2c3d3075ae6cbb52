// Debian's Jetty 9 and Jetty 12.1. The node's folder is the base, so that it deploys from the content directory.
import fs from 'node:fs';
import { join } from 'node:path';
import { onTestFailed } from 'vitest';
import { Daemon } from './daemon.js';
import { homeOf } from './distributions.js';
import { writeTree } from './files.js';
import { requirePackage, served, urlOf } from './servers.js';

const JETTY_9 = '/usr/share/jetty9';

/** `scanSeconds: null` leaves Jetty's default. */
export function configureJetty(node, { version, scanSeconds = 1, logs = true, ini = [] }) {
  const { hostname, port } = new URL(urlOf(node, '/'));
  const lines = [
    `--module=http,${version === 9 ? 'deploy' : 'ee10-deploy'}${logs ? ',console-capture' : ''}`,
    ...[`jetty.http.host=${hostname}`, `jetty.http.port=${port}`],
    ...ini,
    ...(scanSeconds === null ? [] : [`jetty.deploy.scanInterval=${scanSeconds}`]),
  ];
  writeTree(node.home, {
    ...{ 'temp/': null, 'logs/': null, 'environments/': null, 'resources/': null },
    [version === 9 ? 'start.ini' : 'start.d/test.ini']: `${lines.join('\n')}\n`,
  });
}

/** With `logs: false` it logs only to `output`, where the agent cannot read. */
export function startJetty(node, { version = 9, ...settings } = {}) {
  if (version === 9) requirePackage('jetty9', `${JETTY_9}/start.jar`);
  const home = version === 9 ? JETTY_9 : homeOf('jetty12');
  configureJetty(node, { version, ...settings });
  const args = [
    ...['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-XX:-UsePerfData', '-Xmx256m', '-Duser.language=en'],
    ...[`-Djava.io.tmpdir=${node.home}/temp`, '-jar', `${home}/start.jar`],
    ...[`jetty.home=${home}`, `jetty.base=${node.home}`],
  ];
  const server = new Daemon('java', args, () => served(node, '/').then(() => true), { cwd: node.home });
  let log = '';
  node.cluster.cleanups.push(async () => {
    await server.stop();
    const logs = join(node.home, 'logs');
    for (const name of fs.readdirSync(logs)) log += fs.readFileSync(join(logs, name), 'utf8');
  });
  onTestFailed(() =>
    console.error(
      `--- ${node.name}'s Jetty\n${(server.output + log).replace(/^\tat .*\n/gm, '').slice(-6000)}`,
    ),
  );
  return server.start();
}
