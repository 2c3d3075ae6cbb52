import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { deployableOf } from '../../dist/agents/profiles/wildfly/names.js';
import { findScanner } from '../../dist/agents/profiles/wildfly/settings.js';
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
