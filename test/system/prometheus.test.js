import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { newCluster, until } from '../support/cluster.js';
import { namesIn, samplesIn, scrapeText } from '../support/metrics.js';
import { remoteOf, Sites } from '../support/sites.js';

const RULES = fileURLToPath(new URL('../../agents/prometheus/alerts.yml', import.meta.url));
const CASES = fileURLToPath(new URL('alert-cases.yml', import.meta.url));
const { rules } = parse(fs.readFileSync(RULES, 'utf8')).groups[0];

function promtool(args, input) {
  const { status, stdout, stderr, error } = spawnSync('promtool', args, { input, encoding: 'utf8' });
  if (error) throw new Error(`cannot run promtool: ${error.message}; install Debian's package prometheus`);
  expect(status, stdout + stderr).toBe(0);
}

test('promtool accepts a scrape with odd names in it, which has every series that the alerts select', async () => {
  const odd = 'back"up\\ {x="1"},\né';
  const sites = new Sites(newCluster, { lon: 2, nyc: 1 }, { settleTime: 20 });
  const [a, b] = sites.nodes;
  await sites.send('lon', 'nyc');
  await a.start({ stores: [{ type: 'directory', path: join(a.home, odd), mode: 'write-behind' }] });
  await remoteOf(a, 'nyc');
  await b.start();
  await a.request(`/members/${b.name}/maintenance`, { method: 'POST' });
  await b.stop();
  await until(async () => (await a.status()).members.some(({ state }) => state === 'unreachable'));
  a.write({ 'cut.war': 'PK\x03\x04 and no end' });
  await a.problem('incomplete-archive');
  await until(async () => (await a.status()).stores[0].available);
  const text = await scrapeText(a);
  promtool(['check', 'metrics'], text);
  expect(namesIn(text).filter((name) => !name.startsWith('deploysync_'))).toEqual([]);

  const samples = samplesIn(text);
  const [{ name }] = (await a.status()).stores;
  expect(name).toContain(odd);
  expect(samples[`store_available{store=${JSON.stringify(name)}}`]).toBe(1);

  const selectors = rules.flatMap(({ expr }) => [...expr.matchAll(/deploysync_(\w+)(?:\{(.*?)\})?/g)]);
  expect(selectors.length).toBeGreaterThanOrEqual(rules.length);
  for (const [selector, metric, label = ''] of selectors) {
    expect(namesIn(text), selector).toContain(`deploysync_${metric}`);
    const series = Object.keys(samples).filter(
      (each) => each.split('{')[0] === metric && each.includes(label.replace('!=', '=')),
    );
    expect(series, selector).not.toEqual([]);
  }
});

test('the alerts are valid, and each fires and stays quiet when it should', () => {
  promtool(['check', 'rules', '--lint-fatal', RULES]);
  promtool(['test', 'rules', CASES]);
  const fired = fs.readFileSync(CASES, 'utf8').match(/(?<=alertname=")\w+/g);
  expect(new Set(fired)).toEqual(new Set(rules.map(({ alert }) => alert)));
});
