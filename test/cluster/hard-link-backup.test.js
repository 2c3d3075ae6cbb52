// `cp -al` changes the ctime of every file, and no watch reports it.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { startCluster, until } from '../support/cluster.js';
import { canCorrupt, corrupt, inMemory } from '../support/corrupt.js';

const CRASH_AT = fileURLToPath(new URL('../support/crash-at.js', import.meta.url));
/** Two paths, so that the deployment is swapped and its other files are linked. */
const ADDED = { 'site/new-1': 'new', 'site/new-2': 'new' };

const siteOf = (count, text) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`site/${index % 4}/${index}`, text]));

const start = (files, prepare) => startCluster(1, files, { rescanInterval: '1h' }, { prepare });

async function startArmed(files, env) {
  const [cluster, a] = await start(files, (node) => {
    node.options = { nodeFlags: ['--import', CRASH_AT], env };
  });
  a.process.kill('SIGUSR2');
  await until(() => a.output.includes('armed'));
  return [cluster, a];
}

function backUp(node) {
  const backup = join(node.dir, '../backup');
  execFileSync('cp', ['-al', node.dir, backup]);
  return backup;
}

const deploy = (node, files) => node.cli('deploy', join(node.cluster.build(files), 'site'), '--no-wait');
const stateOf = async (node, path) => (await node.get(`/locate?path=${path}`)).nodes[0].state;

test('the files that a release leaves alone do not cost a transaction each', async () => {
  const files = siteOf(200, 'old');
  const [cluster, a] = await startArmed(files, { CRASH_ON: 'transaction', CRASH_AT: '100' });
  backUp(a);
  await deploy(a, { ...files, ...ADDED });
  await until(() => !a.running || a.has('site/new-1'));
  expect(a.running).toBe(true);
  await cluster.converged({ ...files, ...ADDED });
});

test('an edit through the backup that hides its mtime outlasts a crash in the next swap', async () => {
  const files = siteOf(4, 'old');
  const [cluster, a] = await startArmed(files, { CRASH_ON: 'linkSync', CRASH_AT: '4' });
  const file = join(backUp(a), 'site/3/3');
  const { mtimeMs } = fs.statSync(file);
  fs.writeFileSync(file, 'own');
  fs.utimesSync(file, new Date(), (mtimeMs + 0.0005) / 1000);
  await deploy(a, { ...files, ...ADDED });
  expect(await a.exited).toBe('SIGKILL');
  await a.start({}, {});
  await cluster.converged({ ...files, ...ADDED, 'site/3/3': 'own' });
  expect(await stateOf(a, 'site/3/3')).toBe('in-sync');
});

test.skipIf(!canCorrupt)('a file that verify has found corrupt is not published after a swap', async () => {
  const files = siteOf(4, 'sound bytes');
  const [cluster, a] = await start(files, inMemory);
  corrupt(a.path('site/3/3'));
  await (await a.request('/verify', { method: 'POST' })).text();
  backUp(a);
  await deploy(a, { ...files, ...ADDED });
  await cluster.inSync(undefined, () => a.has('site/new-1'));
  // A start scans everything.
  await a.stop();
  await a.start();
  expect([await cluster.inSync(), await stateOf(a, 'site/3/3')]).toEqual([2, 'corrupt']);
});
