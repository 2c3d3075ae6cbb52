import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { AppSettings } from '../../dist/agents/profiles/tomcat/app-settings.js';
import { CompiledPages } from '../../dist/agents/profiles/tomcat/compiled-pages.js';
import { Descriptors } from '../../dist/agents/profiles/tomcat/descriptors.js';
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
    copyXml: false,
    scanSeconds: 3,
    xmlBase: 'conf/Catalina/shop',
    workDir: 'work/Catalina/shop',
    contexts: [],
  });
  expect(hostIn(base, join(base, 'elsewhere'))).toBeNull();
});

/** A CATALINA_BASE with these files. */
function installed(files, { inHost = '', host = '' } = {}) {
  const base = fs.mkdtempSync(join(tmpdir(), 'deploysync-tomcat-'));
  onTestFinished(() => fs.rmSync(base, { recursive: true }));
  const server = `<Server><Engine name="Catalina"><Host name="localhost" ${host}>${inHost}</Host>
    <Host name="other" appBase="other"><Context path="/other" docBase="${base}/webapps/none"/></Host></Engine></Server>`;
  writeTree(base, { 'webapps/': null, 'conf/server.xml': server, ...files });
  const directory = join(base, 'webapps');
  const home = { base, host: hostIn(base, directory) };
  const finder = { find: () => home, scanMs: 0 };
  return { base, directory, finder, settings: new AppSettings(home, directory, 'shop') };
}

const DESCRIPTOR = 'conf/Catalina/localhost/shop.xml';
const jasper = (name, value) => `<web-app><servlet><servlet-name>jsp</servlet-name>
  <servlet-class>org.apache.jasper.servlet.JspServlet</servlet-class>
  <init-param><param-name>${name}</param-name> <param-value>${value}</param-value></init-param></servlet></web-app>`;
const LOCKING = '<Context antiResourceLocking="true"/>';

test.each([
  [{ 'conf/web.xml': jasper('development', false) }, /development to true in \S+conf\/web.xml/],
  [{ 'webapps/shop/WEB-INF/web.xml': jasper('development', false) }, /in \S+shop\/WEB-INF\/web.xml/],
  [{ 'conf/web.xml': `<!-- ${jasper('development', false)} -->` }, /^none$/],
  [{ 'conf/web.xml': jasper('modificationTestInterval', 60) }, /for 65 s; lower modificationTestInterval/],
  [{ 'conf/context.xml': '<Context><Resources cacheTtl="60000"/></Context>' }, /for 64 s; lower cacheTtl/],
  [
    { 'conf/context.xml': '<Context><Resources cacheTtl="60000" cachingAllowed="false"/></Context>' },
    /^none$/,
  ],
  [{ 'webapps/shop/META-INF/context.xml': LOCKING }, /antiResourceLocking out of \S+META-INF/],
  [{ 'webapps/shop/META-INF/context.xml': LOCKING, [DESCRIPTOR]: '<Context/>' }, /^none$/],
])('why a changed JSP is not served with %j', (files, why) => {
  expect(installed(files).settings.whyStale(true, 30_000) ?? 'none').toMatch(why);
});

test.each([
  ['<Context path="" docBase="shop"/>', ['ROOT'], false],
  ['<Context path="/a/b" docBase="${catalina.base}/webapps/shop.war"></Context>', ['a#b'], false],
  ['<Context path="/shop"/><Context path="/img" docBase="shop/img"/>', ['shop', 'img'], false],
  ['<Context path="/shop" docBase="/srv/elsewhere"/>', [], true],
  ['<Context path="" docBase="blog"/><!-- <Context path="/x" docBase="shop"/> -->', [], false],
])('the contexts that serve an app, or hide it, with %s', (inHost, stems, isHidden) => {
  const { fixed, whyHidden } = installed({}, { inHost }).settings;
  expect([fixed.map(({ stem }) => stem), whyHidden !== undefined]).toEqual([stems, isHidden]);
});

test('a descriptor is outdated only if it is meant to be a copy', () => {
  const files = { 'webapps/shop/META-INF/context.xml': LOCKING, [DESCRIPTOR]: '<Context/>' };
  const why = (own, host) => installed(own, { host }).settings.whyOldDescriptor;
  expect(why(files, 'copyXML="true"')).toMatch(/copyXML copies it only once/);
  expect([why(files), why({ ...files, [DESCRIPTOR]: LOCKING }, 'copyXML="true"')]).toEqual([
    undefined,
    undefined,
  ]);
});

test.each([
  [true, undefined],
  [false, expect.stringMatching(/may have loaded JSPs/)],
])('JSPs that were compiled before a WAR was unpacked expire, with development=%s', (development, why) => {
  const page = 'work/Catalina/localhost/shop/org/apache/jsp/index_jsp.class';
  const { base, directory, finder } = installed({
    [page]: 'old',
    'conf/web.xml': jasper('development', development),
  });
  writeTree(directory, { 'shop.war': '', 'shop/META-INF/war-tracker': '' });
  for (const path of ['shop.war', 'shop/META-INF/war-tracker'])
    fs.utimesSync(join(directory, path), 1e9, 1e9);
  expect(new CompiledPages(directory, finder).whyStale('shop.war', 30_000)).toEqual(why);
  expect(fs.statSync(join(base, page)).mtimeMs).toBe(1000);
});

test('a descriptor returns with its app, also after a restart, unless the operator has deleted it', () => {
  const { base, directory, finder } = installed({ [DESCRIPTOR]: LOCKING, 'webapps/shop.war': '' });
  const [file, war] = [join(base, DESCRIPTOR), join(directory, 'shop.war')];
  const tendAfter = (change) => {
    change();
    const descriptors = new Descriptors(directory, join(base, 'state'), finder, () => false);
    descriptors.tend();
    return descriptors;
  };
  const undeploy = () => tendAfter(() => [war, file].forEach((path) => fs.rmSync(path, { force: true })));
  const deploy = () => tendAfter(() => fs.writeFileSync(war, ''));
  tendAfter(() => fs.chmodSync(file, 0o640));
  undeploy();
  expect(fs.existsSync(file)).toBe(false);
  deploy();
  expect([fs.readFileSync(file, 'utf8'), fs.statSync(file).mode & 0o777]).toEqual([LOCKING, 0o640]);

  // The app is back while Tomcat is still undeploying it.
  tendAfter(() => fs.rmSync(war));
  deploy();
  tendAfter(() => fs.rmSync(file));
  expect(fs.readFileSync(file, 'utf8')).toBe(LOCKING);

  tendAfter(() => fs.rmSync(file));
  undeploy();
  deploy();
  expect(fs.existsSync(file)).toBe(false);

  const tooLarge = tendAfter(() => fs.writeFileSync(file, Buffer.alloc(2 ** 20 + 1)));
  expect(tooLarge.problems()).toMatchObject([{ message: expect.stringMatching(/cannot keep a copy/) }]);
  undeploy();
  expect(deploy().whyMissing('shop.war')).toMatch(/had not been able to copy it/);
});
