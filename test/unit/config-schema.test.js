import fs from 'node:fs';
import Ajv from 'ajv';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { DESCRIPTIONS } from '../../dist/agents/config/descriptions.js';
import { configJsonSchema } from '../../dist/agents/config/json-schema.js';
import { configSchema } from '../../dist/agents/config/schema.js';
import { starterConfig } from '../../dist/agents/config/starter-config.js';

const root = new URL('../../', import.meta.url);
const read = (path) => fs.readFileSync(new URL(path, root), 'utf8');
const shipped = JSON.parse(read('docs/config.schema.json'));
const validate = new Ajv({ strictTypes: true }).compile(shipped);

/** Whether the schema and the agent each take it. */
const verdicts = (config) => [validate(config), configSchema.safeParse({ dir: 'd', ...config }).success];

function* keysOf(node, prefix = '') {
  for (const child of [...(node.anyOf ?? []), node.items ?? [], node.additionalProperties || []].flat())
    yield* keysOf(child, prefix);
  for (const [key, property] of Object.entries(node.properties ?? {})) {
    yield [prefix + key, property];
    yield* keysOf(property, `${prefix}${key}.`);
  }
}

test('the shipped schema is current; "deploysync schema > docs/config.schema.json" makes it so', () => {
  expect(shipped).toEqual(JSON.parse(JSON.stringify(configJsonSchema())));
});

test('every key is described, and writing its default changes nothing', () => {
  const keys = new Map(keysOf(shipped));
  expect([...keys.keys()].sort()).toEqual(['$schema', ...Object.keys(DESCRIPTIONS)].sort());
  const least = {
    dir: 'd',
    healthCheck: { command: 'true' },
    git: { url: '/repo' },
    site: { name: 'lon' },
    stores: [{ type: 'directory', path: '/backup' }],
  };
  const spelt = structuredClone(least);
  for (const [path, { default: value }] of keys) {
    if (value === undefined || path === 'stores') continue;
    const [section, key] = path.split('.');
    if (key === undefined) spelt[section] = structuredClone(value);
    else [spelt[section]].flat()[0][key] = value;
  }
  expect(spelt).toMatchObject({
    settleTime: '100ms',
    history: { maxBytes: '10GB' },
    rollout: { batchSize: 'all' },
  });
  expect(validate(spelt)).toBe(true);
  expect(configSchema.parse(spelt)).toEqual(configSchema.parse(least));
});

test('every config in the docs passes, and so does the starter with all its keys switched on', () => {
  const pages = ['README.md', ...fs.readdirSync(new URL('docs', root)).map((name) => `docs/${name}`)];
  const examples = pages
    .filter((page) => page.endsWith('.md'))
    .flatMap((page) => [...read(page).matchAll(/```ya?ml\n(.*?)```/gs)].map(([, text]) => text))
    // Those of Prometheus.
    .filter((text) => !/^(?:scrape_configs|rule_files|groups):/m.test(text));
  expect(examples.length).toBeGreaterThan(10);
  const starter = starterConfig({ dir: 'd', secretFile: 's', listen: '[::]:1', peers: [] }, 'schema');
  for (const text of [...examples, starter, starter.replace(/^#(?=\w)/gm, '')])
    expect([text, ...verdicts(parse(text))]).toEqual([text, true, true]);
});

test.each([
  [true, '{ name: wéb-1, owner: 33, peers: ["[::1]:7420"], settleTime: 250, bandwidthLimit: 2.5 MiB/s }'],
  [true, 'policy: { developerMode: yes, allowJoinUpdates: null, mergePolicy: ./merge.js }'],
  [true, 'hooks: { afterApply: [a, { command: b, paths: ["*.conf"] }] }'],
  [true, 'rollout: { batchSize: 25%, drainTime: 5s }'],
  [true, 'hooks: { drain: a, restore: [b, { command: c }] }'],
  [true, 'healthCheck: { interval: 0, deployments: { shop.war: { command: x } } }'],
  [true, 'site: { name: lon, remotes: [{ name: nyc, peers: ["n:1"] }] }'],
  ...[
    'peer: ["a:1"]',
    'peers: a:1',
    'listen: 7420',
    'name: a b',
    'server: apache',
    'settleTime: 1M',
    'failureTimeout: 3',
    'history: { revisions: 0 }',
    'history: { maxBytes: lots }',
    'policy: { developerMode: maybe }',
    'policy: immutable',
    'https: { certFile: c.pem }',
    'hooks: { afterApply: { paths: [x] } }',
    'healthCheck: { timeout: 5s }',
    'healthCheck: { url: "http://h/", command: x }',
    'rollout: { batchSize: some }',
    'rollout: { batchSize: 150% }',
    'hooks: { drain: { command: a, paths: [x] } }',
    'healthCheck: { deployments: { shop.war: { timeout: 5s } } }',
    'coordinator: { type: etcd }',
    'stores: [{ type: directory }]',
    'site: { name: lon, remotes: [{ name: nyc, peers: [] }] }',
    'secret: abc',
  ].map((text) => [false, text]),
])('the schema and the agent both say %s to %s', (good, text) => {
  expect(verdicts(parse(text))).toEqual([good, good]);
});
