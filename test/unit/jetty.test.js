import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { AppWatch } from '../../dist/agents/profiles/jetty/app-watch.js';
import { clashOf, contextsIn, staleUsersOf } from '../../dist/agents/profiles/jetty/contexts.js';
import { outdateCopies } from '../../dist/agents/profiles/jetty/unpacked.js';
import { writeTree } from '../support/files.js';

const WAR = '/srv/webapps/shop.war';
const nine = (verb, state, war = WAR) =>
  `INFO: ${verb} o.e.j.w.WebAppContext@1f{shop,/shop,null,${state}}{${war}}`;
const [CORE, SERVLETS] = ['oejsh.ContextHandler', 'oeje10s.ServletContextHandler'];
const twelve = (verb, state, logger = SERVLETS) =>
  `INFO :${logger}:Scanner-0-1: ${verb} oeje10w.WebAppContext@2a{Shop, the app,/shop,b=null,a=${state},h=oeje10s.SessionHandler@3b{STARTED}}{file://${WAR}}`;
const ee9 = (state) =>
  `INFO :${CORE}:main: Started oeje9n.ContextHandler$CoreContextHandler@51{/shop,/shop,b=file:///tmp/jetty-0_0_0_0-8080-shop_war-_shop-any-14/webapp/,a=${state},h=oeje9n.ContextHandler$CoreContextHandler$CoreToNestedHandler@77{STARTED}}`;
const AGAIN_MS = 2_000;

describe("what Jetty's log says of a changed shop.war, at once and after the time for two more scans", () => {
  const FAILED = 'Failed startup of context';
  const CAUSE = 'java.lang.ClassNotFoundException: no.Such';
  const [stopped, started] = [nine('Stopped', 'STOPPED'), nine('Started', 'AVAILABLE')];
  const [redeploy, early] = [twelve('Redeploy', 'STOPPED'), twelve('Started', 'AVAILABLE', CORE)];
  const unnamed = twelve('Started', 'AVAILABLE', '');
  test.each([
    ['a redeploy', [stopped, started], 'started', 'started'],
    ['a start that may be the version before', [started], undefined, 'started'],
    ['the version before, and then a redeploy under way', [started, stopped], undefined, undefined],
    [
      'the version before, and then a failure',
      [started, stopped, nine(FAILED, 'UNAVAILABLE'), CAUSE],
      'failed',
      'failed',
    ],
    [
      'a failure of the version before',
      [nine(FAILED, 'UNAVAILABLE'), CAUSE, stopped, started],
      'started',
      'started',
    ],
    ['another app', [nine('Started', 'AVAILABLE', '/srv/webapps/myshop.war')], undefined, undefined],
    [
      'a redeploy that stops the old version last',
      [twelve('Redeploy', 'STOPPED'), twelve('Started', 'AVAILABLE'), twelve('Stopped', 'AVAILABLE')],
      'started',
      'started',
    ],
    [
      'a start that leaves it unavailable',
      [twelve('Redeploy', 'STOPPED'), twelve('Started', 'UNAVAILABLE'), CAUSE],
      'failed',
      'failed',
    ],
    ['servlets that are still starting', [redeploy, early], undefined, undefined],
    ['a servlet that fails', [redeploy, early, twelve(FAILED, 'AVAILABLE'), CAUSE], 'failed', 'failed'],
    ['a first start whose servlets are still starting', [early], undefined, undefined],
    ['one "Started" in a log that names no logger', [unnamed], undefined, undefined],
    ['two in such a log', [unnamed, unnamed], undefined, 'started'],
    ['a start in ee9', [ee9('AVAILABLE')], undefined, 'started'],
    ['a failure in ee9', [ee9('UNAVAILABLE')], undefined, 'failed'],
    [
      'a restart',
      ['INFO: Deployment monitor [file:///srv/webapps/] at interval 0', started],
      'started',
      'started',
    ],
  ])('%s', (_, lines, atOnce, later) => {
    const names = ['shop.war'];
    const watch = new AppWatch({ changed: names, present: names, sources: names });
    for (const line of lines) watch.hear(line, 0);
    expect([0, AGAIN_MS].map((nowMs) => watch.outcome(nowMs, AGAIN_MS)?.type)).toEqual([atOnce, later]);
  });
});

/** `DIR` in a file stands for the directory. */
function directoryOf(files) {
  const directory = fs.mkdtempSync(join(tmpdir(), 'deploysync-test-'));
  onTestFinished(() => fs.rmSync(directory, { recursive: true }));
  const entries = Object.entries(files).map(([path, text]) => [path, text.replace('DIR', directory)]);
  writeTree(directory, Object.fromEntries(entries));
  return directory;
}

const set = (name, value) => `<Set name="${name}">${value}</Set>`;

test.each([
  [set('war', 'DIR/app-1.war'), ['app-1.war'], ['app-1.war']],
  [set('war', '<Property name="jetty.webapps" default="."/>/app-1.war'), ['app-1.war'], ['app-1.war']],
  [set('war', '<SystemProperty name="jetty.base"/>/webapps/wars/a.war'), ['wars/a.war'], ['wars']],
  [set('war', 'DIR/removed.war'), ['removed.war'], ['removed.war']],
  [set('resourceBase', 'DIR/site/'), ['site/WEB-INF/web.xml'], ['site']],
  [set('resourceBase', 'DIR/site/'), ['site/index.html'], []],
  [set('war', 'DIR/app-1.war'), ['app-1.war', 'store.xml'], []],
  [set('war', 'DIR/store.war'), ['store.war'], []],
  [set('war', '/opt/app-1.war'), ['app-1.war'], []],
  [`<!-- ${set('war', 'DIR/app-1.war')} -->`, ['app-1.war'], []],
])(
  'with %s in store.xml, a change to %j leaves the old %j in service until a restart',
  (xml, paths, stale) => {
    const directory = directoryOf({
      ...{ 'store.xml': `<Configure>${xml}</Configure>`, 'store.war': '', 'app-1.war': '', 'wars/a.war': '' },
      ...{ 'site/index.html': '', 'site/WEB-INF/web.xml': '' },
    });
    expect([...staleUsersOf(directory, paths, 0).keys()]).toEqual(stale);
    expect(staleUsersOf(directory, paths, Date.now() + 1000).size).toBe(0);
  },
);

const HOSTS = set('virtualHosts', '<Array type="String"><Item>a.test</Item></Array>');
const startedAt = (state) => nine('Started', state, '/srv/webapps/zed.war');

test.each([
  ['properties', { 'zed.war': '', 'zed.properties': 'jetty.deploy.contextPath=/shop' }, [], 'zed.war'],
  ['a descriptor', { 'zed.xml': set('contextPath', '/shop/') }, [], 'zed.xml'],
  ['what only the log shows', { 'zed.war': '' }, [startedAt('AVAILABLE')], 'zed.war'],
  ['a descriptor with a virtual host', { 'zed.xml': set('contextPath', '/shop') + HOSTS }, [], undefined],
  ['a virtual host in the log', { 'zed.war': '' }, [startedAt('AVAILABLE,a.test')], undefined],
  ['an app that is gone', {}, [startedAt('AVAILABLE')], undefined],
  ['its own descriptor', { 'shop.xml': set('contextPath', '/other'), 'other.war': '' }, [], undefined],
])('the rival of shop.war for its context path, given %s', (_, files, lines, rival) => {
  const contexts = contextsIn(directoryOf({ 'shop.war': '', ...files }), lines);
  expect(clashOf(contexts, 'shop.war')?.message.split(' ')[2]).toBe(rival);
});

test('ROOT.war and root/ have the same context path', () => {
  const contexts = contextsIn(directoryOf({ 'ROOT.war': '', 'root/index.html': '' }), []);
  expect(clashOf(contexts, 'ROOT.war').message).toMatch(/^ROOT.war and root both have the context path \/,/);
});

test("a new WAR outdates its own compiled JSPs, and no other app's", () => {
  const paths = ['shop', 'other'].map(
    (name) => `work/jetty-0_0_0_0-8080-${name}_war-_${name}-any-/jsp/org/apache/jsp/v_jsp.class`,
  );
  const base = directoryOf(Object.fromEntries(paths.map((path) => [path, ''])));
  outdateCopies(base, 'shop.war');
  expect(paths.map((path) => fs.statSync(join(base, path)).mtimeMs === 1000)).toEqual([true, false]);
});
