import { describe, expect, test } from 'vitest';
import { AppWatch } from '../../dist/agents/profiles/jetty/app-watch.js';

const WAR = '/srv/webapps/shop.war';
const nine = (verb, state, war = WAR) =>
  `INFO: ${verb} o.e.j.w.WebAppContext@1f{shop,/shop,null,${state}}{${war}}`;
const twelve = (verb, state) =>
  `INFO : ${verb} oeje10w.WebAppContext@2a{Shop, the app,/shop,b=null,a=${state},h=oeje10s.SessionHandler@3b{STARTED}}{file://${WAR}}`;
const AGAIN_MS = 2_000;

describe("what Jetty's log says of a changed shop.war, at once and after the time for two more scans", () => {
  const FAILED = 'Failed startup of context';
  const CAUSE = 'java.lang.ClassNotFoundException: no.Such';
  const [stopped, started] = [nine('Stopped', 'STOPPED'), nine('Started', 'AVAILABLE')];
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
