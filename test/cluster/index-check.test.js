import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCluster } from '../support/cluster.js';

const FILES = { 'site/index.html': 'one' };

/** Has `checker` run first in the checker's process, and `agent` in the agent's. */
function preloading(node, { checker, agent = '' }) {
  const file = join(node.home, 'preload.cjs');
  const source = `
    const fs = require('node:fs');
    const { syncBuiltinESMExports } = require('node:module');
    const die = (signal) => process.kill(process.pid, signal);
    const onSample = process.argv.includes('sample');
    const failure = (code) => Object.assign(new Error('it failed with ' + code), { code });
    function whileReading(fail) {
      const { writeSync } = fs;
      fs.writeSync = (...args) => (writeSync(...args), args[1] === 'reading\\n' && fail());
    }
    function whileOpening(error) {
      require('node:module').createRequire(process.argv[1])('lmdb').open = () => { throw error; };
    }
    if (process.argv[1].endsWith('check-index.js')) { ${checker} } else { ${agent} }
    syncBuiltinESMExports();`;
  fs.writeFileSync(file, source);
  return { env: { NODE_OPTIONS: `--require ${file}` } };
}

const UNPROVEN = [
  [/Cannot find module/, { checker: `require('a-module-that-is-not-there')` }],
  [/ended with code 0/, { checker: `process.exit(0)` }],
  [/ended with SIGSEGV/, { checker: `if (!onSample) die('SIGSEGV')` }],
  [/ended with SIGABRT/, { checker: `if (!onSample) whileReading(() => die('SIGABRT'))` }],
  [/ended with SIGKILL/, { checker: `if (!onSample) whileReading(() => die('SIGKILL'))` }],
  [/fails on a new index too/, { checker: `whileReading(() => die('SIGSEGV'))` }],
  // EMFILE and MDB_VERSION_MISMATCH, as LMDB gives them.
  [/it failed with 24/, { checker: `whileOpening(failure(24))` }],
  [/it failed with -30794/, { checker: `whileOpening(failure(-30794))` }],
  [
    /cannot be read: it failed with EIO/,
    {
      checker: `if (!onSample) whileReading(() => die('SIGBUS'))`,
      agent: `const { createReadStream } = fs;
        fs.createReadStream = (file) => createReadStream(file).destroy(failure('EIO'));`,
    },
  ],
];

test('a checker that cannot tell refuses the start, and discards nothing', async () => {
  const [cluster, a] = await startCluster(1, FILES);
  const { revision } = await a.status();
  await a.stop('SIGKILL');
  const entries = () => fs.readdirSync(a.stateDir, { recursive: true }).filter((name) => name !== 'lock');
  const before = entries();
  for (const [cause, preload] of UNPROVEN) {
    a.output = '';
    await expect(a.start({}, preloading(a, preload))).rejects.toThrow();
    await a.exited;
    expect(a.output).toMatch(/cannot check the index .*; nothing was discarded: remove the cause/);
    expect(a.output).toMatch(cause);
    expect(entries()).toEqual(before);
  }
  await a.start();
  await cluster.converged(FILES);
  expect(await a.status()).toMatchObject({ revision: { id: revision.id }, problems: [] });
});

const PAGE_BYTES = 4096;

test.each([
  ['second header is overwritten', (index) => randomBytes(PAGE_BYTES).copy(index, PAGE_BYTES)],
  ['pages after the headers are zeroed', (index) => index.fill(0, 2 * PAGE_BYTES)],
  [
    'values are overwritten',
    (index) => index.write(index.toString('latin1').replaceAll('index.html"', 'index.html\0'), 'latin1'),
  ],
])('an index whose %s is set aside', async (_how, damage) => {
  const [cluster, a] = await startCluster(1, FILES);
  await a.stop('SIGKILL');
  const index = fs.readFileSync(join(a.stateDir, 'index.mdb'));
  damage(index);
  fs.writeFileSync(join(a.stateDir, 'index.mdb'), index);
  await a.start();
  await cluster.converged(FILES);
  expect((await a.problem('state-reset')).message).toMatch(/was damaged \(.+\)/);
});

test('a format and a seal that a power cut left empty cost nothing', async () => {
  const [, a] = await startCluster(1, FILES);
  const { revision } = await a.status();
  await a.stop();
  for (const name of ['format', 'format.new', 'sealed']) fs.writeFileSync(join(a.stateDir, name), '');
  await a.start();
  expect(await a.status()).toMatchObject({ revision: { id: revision.id }, problems: [] });
  expect(fs.readFileSync(join(a.stateDir, 'format'), 'utf8')).toBe('deploysync state 3\n');
});
