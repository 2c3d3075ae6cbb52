import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { DeploymentLog } from '../../dist/agents/profiles/tomcat/log-events.js';
import { supersedes } from '../../dist/agents/profiles/tomcat/names.js';
import { hostIn } from '../../dist/agents/profiles/tomcat/server-xml.js';
import { writeTree } from '../support/files.js';

const WAR = '/no/such/webapps/shop.war';
const line = (level, source, message) =>
  `01-Jan-2030 00:00:00.000 ${level} [utility-1] org.apache.catalina.${source} ${message}`;
const begins = (path = WAR) =>
  line('INFO', 'startup.HostConfig.deployWAR', `Deploying web application archive [${path}]`);
const ends = (path = WAR) =>
  line(
    'INFO',
    'startup.HostConfig.deployWAR',
    `Deployment of web application archive [${path}] has finished in [1,204] ms`,
  );
const fails = (name) =>
  line(
    'SEVERE',
    'core.StandardContext.startInternal',
    `Context [${name}] startup failed due to previous errors`,
  );
const reload = (end) =>
  line('INFO', 'core.StandardContext.reload', `Reloading Context with name [/shop] ${end}`);
const inJavasFormat = (method, rest) => [`Jan 01, 2030 1:00:00 AM org.apache.catalina.${method}`, rest];
const nextDay = (text) => ({ file: 'next', text });

test.each([
  ['a start that ends', [begins(), ends()], 'started'],
  ["the end of the last version's start", [fails('/shop'), ends()], undefined],
  ['a failure, which Tomcat also calls finished', [begins(), fails('/shop'), ends()], 'failed'],
  ["another version's failure", [begins(), fails('/shop##2'), ends()], 'started'],
  ['a second try', [begins(), fails('/shop'), ends(), begins(), ends()], 'started'],
  [
    "another host's app of that name",
    [begins(`${tmpdir()}/shop.war`), ends(`${tmpdir()}/shop.war`)],
    undefined,
  ],
  ['a start over midnight', [begins(), nextDay(ends())], 'started'],
  ['a failure over midnight', [begins(), nextDay(fails('/shop')), nextDay(ends())], 'failed'],
  ['a reload', [reload('has started'), reload('is completed')], 'started'],
  [
    'a reload that two files have begun',
    [reload('has started'), nextDay(reload('has started'))],
    'reloading',
  ],
  ['a reload that fails', [reload('has started'), fails('/shop'), reload('is completed')], 'failed'],
  [
    'a format with only the message',
    [
      `<6>Deploying web application archive [${WAR}]`,
      '<3>Context [/shop] startup failed due to previous errors',
    ],
    'failed',
  ],
  [
    "Java's own format, in German",
    [
      ...inJavasFormat('startup.HostConfig deployWAR', `INFORMATION: Archiv [${WAR}]`),
      ...inJavasFormat('startup.HostConfig deployWAR', `SCHWERWIEGEND: Fehler bei [${WAR}]`),
    ],
    'failed',
  ],
])("Tomcat's log: %s", (_name, lines, phase) => {
  const log = new DeploymentLog('/srv/webapps', 'shop.war');
  for (const each of lines) log.hear(each.file ? each : { file: 'first', text: each });
  expect(log.phase).toBe(phase);
});

test.each([
  ['shop##2.war', 'shop##1.war', true],
  ['shop##1.war', 'shop.war', true],
  ['shop##10.war', 'shop##9', false],
  ['shop#a##2.war', 'shop##1.war', false],
  ['ROOT##2.war', 'ROOT', true],
])('whether %s supersedes %s', (later, earlier, expected) => {
  expect(supersedes(later, earlier)).toBe(expected);
});

test("the Host for a directory is read past comments, other hosts and Tomcat's properties", () => {
  const base = fs.mkdtempSync(join(tmpdir(), 'deploysync-tomcat-'));
  onTestFinished(() => fs.rmSync(base, { recursive: true }));
  writeTree(base, {
    'conf/catalina.properties': 'scanning=false\n',
    'conf/server.xml': `<Server><Engine backgroundProcessorDelay='3'>
      <!-- <Host name="old" appBase="apps"/> --><Host name="other"/>
      <Host name="shop" appBase="\${catalina.base}/apps"
        autoDeploy="\${scanning}" undeployOldVersions="\${unknown}"></Host></Engine></Server>`,
  });
  expect(hostIn(base, join(base, 'apps'))).toEqual({
    name: 'shop',
    autoDeploy: false,
    deployOnStartup: true,
    undeployOldVersions: undefined,
    scanSeconds: 3,
  });
  expect(hostIn(base, join(base, 'elsewhere'))).toBeNull();
});
