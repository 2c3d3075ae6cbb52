import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Markers } from '../../dist/agents/profiles/wildfly/markers.js';
import { deployableOf } from '../../dist/agents/profiles/wildfly/names.js';
import {
  belongsTo,
  failureIn,
  isSuspended,
  outagesIn,
} from '../../dist/agents/profiles/wildfly/server-log.js';
import { findScanner } from '../../dist/agents/profiles/wildfly/settings.js';
import { awaitVerdicts } from '../../dist/agents/profiles/wildfly/verdicts.js';
import { writeTree } from '../support/files.js';

test.each([
  ['shop.war', 'shop.war', null],
  ['shop.EAR/web.war/index.html', 'shop.EAR', null],
  ['feature.esa', 'feature.esa', null],
  ['apps/shop.war/WEB-INF/web.xml', 'apps/shop.war', null],
  ['sources/orders-ds.xml', 'sources/orders-ds.xml', null],
  ['bus.esb', undefined, undefined],
  ['notes/readme', undefined, undefined],
  ['shop/WEB-INF/lib/a.jar', 'shop', /name it shop\.war/],
  ['.shop.war', '.shop.war', /skips the name \.shop\.war/],
  ['core/shop.war', 'core/shop.war', /skips the name core/],
  ['apps.old/shop.war', 'apps.old/shop.war', /skips the name apps\.old/],
])('to the scanner, %s belongs to %s', (path, name, obstacle) => {
  expect(deployableOf(path)).toEqual(name && { name, obstacle: obstacle && expect.stringMatching(obstacle) });
});

const HERE = 'path="deployments" relative-to="jboss.server.base.dir"';

test.each([
  [`<deployment-scanner ${HERE}/>`, 5000, undefined],
  [`<deployment-scanner ${HERE} scan-interval='\${scan.ms:700}'/>`, 700, undefined],
  [
    `<!-- <deployment-scanner ${HERE} scan-enabled="false"/> --><deployment-scanner\n${HERE}/>`,
    5000,
    undefined,
  ],
  [`<deployment-scanner ${HERE} scan-enabled="false"/>`, 5000, 'set scan-enabled="true"'],
  [`<deployment-scanner ${HERE} scan-interval="-1"/>`, -1, 'set scan-interval'],
  [
    `<system-properties><property name="on" value="false"/></system-properties>
     <deployment-scanner ${HERE} scan-enabled="\${on:true}"/>`,
    5000,
    'set scan-enabled="true"',
  ],
  [`<path name="apps" ${HERE}/><deployment-scanner path="." relative-to="apps"/>`, 5000, undefined],
  [
    '<deployment-scanner path="other" relative-to="jboss.server.base.dir"/>',
    5000,
    'add a deployment-scanner',
  ],
])('the configuration %s is understood', (xml, intervalMs, cure) => {
  const base = fs.mkdtempSync(join(tmpdir(), 'deploysync-test-'));
  onTestFinished(() => fs.rmSync(base, { recursive: true }));
  writeTree(base, { 'deployments/': null, 'configuration/standalone.xml': `<server>${xml}</server>` });
  expect(findScanner(join(base, 'deployments'))).toMatchObject({
    intervalMs,
    off: cure ? { cure: expect.stringContaining(cure) } : null,
  });
});

const REPORT =
  'INFO  [org.jboss.as.controller] (ServerService Thread Pool -- 38) WFLYCTL0183: Service status report';
const MISSING = [
  REPORT,
  'WFLYCTL0184:    New missing/unsatisfied dependencies:',
  '      service jboss.module.spec.service."deployment.lib.jar" (missing) dependents: [service jboss.module.resolve.phase."deployment.dep.war".1] ',
  'WFLYCTL0448: 1 additional services are down due to their dependencies being missing or failed',
];
const CORRECTED = [
  REPORT,
  'WFLYCTL0185:    Newly corrected services:',
  '      service jboss.module.spec.service."deployment.lib.jar" (new available)',
];
const FAILED = [
  REPORT,
  'WFLYCTL0186:   Services which failed to start:      service jboss.deployment.unit."dep.war".INSTALL: WFLYSRV0153: Failed to process phase INSTALL of deployment "dep.war"',
  '      service jboss.deployment.unit."other.war".INSTALL: WFLYSRV0153: Failed to process phase INSTALL of deployment "other.war"',
];

test.each([
  ['a missing library', MISSING, ['dep.war']],
  ['a library that came back', [...MISSING, ...CORRECTED], []],
  ['two failures', FAILED, ['dep.war', 'other.war']],
  [
    'a failure and a new start',
    [...FAILED, 'WFLYSRV0027: Starting deployment of "dep.war" (runtime-name: "dep.war")'],
    ['other.war'],
  ],
])("WildFly's log names the deployments that are down after %s", (_, lines, down) => {
  const isDown = (name) => outagesIn(lines).some(({ victims }) => belongsTo(victims, name));
  expect(['lib.jar', 'dep.war', 'p.war', 'other.war'].filter(isDown)).toEqual(down);
});

const [STARTING, SUSPENDING, RESUMING] = [
  'INFO  [org.jboss.as] (MSC service thread 1-2) WFLYSRV0049: WildFly 39.0.1.Final starting',
  'INFO  [org.jboss.as.server] (management-handler-thread - 3) WFLYSRV0272: Suspending server',
  'INFO  [org.jboss.as.server] (Controller Boot Thread) WFLYSRV0212: Resuming server',
];

test.each([
  ['suspended by its CLI', [STARTING, RESUMING, SUSPENDING], [], true],
  ['resumed', [SUSPENDING, RESUMING], [], false],
  ['restarted', [SUSPENDING, STARTING], [], false],
  ['started suspended', [STARTING], ['--start-mode=suspend'], true],
  ['started suspended and resumed', [STARTING, RESUMING], ['--start-mode=suspend'], false],
])('a WildFly that was %s is known as such', (_, lines, args, expected) => {
  expect(isSuspended(lines, args)).toBe(expected);
});

test('a deployment that WildFly has undone for the failure of another is not blamed', async () => {
  const directory = fs.mkdtempSync(join(tmpdir(), 'deploysync-test-'));
  onTestFinished(() => fs.rmSync(directory, { recursive: true }));
  writeTree(directory, { 'a.war.failed': 'undefined', 'x.war.failed': '"no.Such"' });
  const markers = new Markers(directory);
  const outcomeOf = (...names) =>
    awaitVerdicts(
      { directory, askedAtMs: 0, loggedFailure: () => failureIn(FAILED) },
      new Map(names.map((name) => [name, () => ({ failure: markers.failureOf(name) })])),
      1000,
    );
  await expect(outcomeOf('a.war', 'x.war')).rejects.toThrow('deploy x.war: no.Such');
  await expect(outcomeOf('a.war')).rejects.toThrow(/deploy a\.war: .*failed to start.*"dep\.war"/);
});
