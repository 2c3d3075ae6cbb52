import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'vitest';
import { startCluster, until } from '../support/cluster.js';

const OLD = { 'app/index': 'one', 'app/lib': 'lib', 'withdrawn/page': 'withdrawn' };
const NEW = { 'app/index': 'two', 'app/lib': 'lib', 'app/added': 'added' };

async function moveOn(cluster, node) {
  node.write({ 'app/index': 'two', 'app/added': 'added' });
  node.remove('withdrawn');
  await cluster.converged(NEW);
}

const MEDDLING = {
  chmod: (node) => execFileSync('chmod', ['-R', 'o-r', node.dir]),
  touch: (node) => execFileSync('find', [node.dir, '-exec', 'touch', '{}', '+']),
};

test.each([
  ['chmod', 'joins'],
  ['touch', 'joins'],
  ['chmod', 'runs alone first'],
  ['touch', 'runs alone first'],
])('a %s of an outdated copy brings nothing old back when its node %s', async (command, how) => {
  const [cluster, a, b] = await startCluster(2, OLD);
  await b.stop();
  await moveOn(cluster, a);
  MEDDLING[command](b);
  if (how !== 'joins') await a.stop();
  await b.start();
  if (how !== 'joins') await a.start();
  await cluster.converged(NEW);
});

test('a chmod of a current copy travels from a node that was away', async () => {
  const [cluster, a, b] = await startCluster(2, OLD);
  await b.stop();
  await moveOn(cluster, a);
  fs.chmodSync(b.path('app/lib'), 0o700);
  await b.start();
  await until(() => (fs.statSync(a.path('app/lib')).mode & 0o777) === 0o700);
  await cluster.converged(NEW);
});

test('a tar of state and content that is unpacked over both reverts nothing', async () => {
  const [cluster, a, b] = await startCluster(2, OLD);
  await b.stop();
  const backup = join(cluster.root, 'backup.tar');
  execFileSync('tar', ['cf', backup, '-C', b.home, '.']);
  await b.start();
  await moveOn(cluster, a);
  await b.stop();
  execFileSync('tar', ['xf', backup, '-C', b.home]);
  await b.start();
  await cluster.converged(NEW);
});
