import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFailed, onTestFinished } from 'vitest';
import { Cluster, MAIN } from './agents.js';

export { cli, run, until } from './agents.js';

const LOWERED = 'test/support/lowered-limits.js';

export const isRoot = process.getuid() === 0;
export const canMount =
  isRoot && spawnSync('unshare', ['-m', 'mount', '-t', 'tmpfs', 'none', '/tmp']).status === 0;

/** A command to run an agent under. */
export const FEW_WATCHES = [
  'unshare',
  '-Ur',
  'sh',
  '-c',
  'echo 2 > /proc/sys/user/max_inotify_watches && exec "$@"',
  'sh',
];
export const canLimitWatches = () =>
  spawnSync(FEW_WATCHES[0], [...FEW_WATCHES.slice(1), 'true']).status === 0;

/** A cluster that ends with the test, and shows its logs if the test fails. */
export function newCluster(config, secret) {
  const cluster = new Cluster(config, secret);
  onTestFailed(() =>
    cluster.nodes.forEach(({ name, output }) => console.error(`--- ${name}\n${output.slice(-5000)}`)),
  );
  onTestFinished(() => cluster.close());
  return cluster;
}

/** Nodes a, b, c…, running and in sync. `a` is the master, and has founded the cluster with `files`. */
export async function startCluster(count, files, config, { proxied = false, prepare = () => {} } = {}) {
  const cluster = newCluster(config);
  const nodes = [...'abcdefgh'.slice(0, count)].map((name) => cluster.add(name));
  if (proxied) await cluster.proxyAll();
  nodes[0].write(files ?? {});
  await prepare(...nodes);
  await nodes[0].start();
  await Promise.all(nodes.slice(1).map((node) => node.start()));
  await cluster.converged(files);
  return [cluster, ...nodes];
}

export function lowerLimits(limits, ...nodes) {
  const main = fileURLToPath(new URL('lowered-limits.js', import.meta.url));
  for (const node of nodes) node.options = { main, env: { LOWERED_LIMITS: JSON.stringify(limits) } };
}

export function mountTmpfs(cluster, path, size) {
  fs.mkdirSync(path, { recursive: true });
  execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${size},mode=755`, 'none', path]);
  cluster.cleanups.push(() => spawnSync('umount', [path]));
}

/** Has root's agent obey permission bits as an ordinary user's does. */
export function unprivileged(node) {
  if (!isRoot) return;
  const { root } = node.cluster;
  const copy = join(root, 'program');
  if (!fs.existsSync(copy)) {
    // The checkout may lie where that user cannot read.
    const checkout = join(MAIN, '../../../..');
    fs.mkdirSync(join(copy, 'test/support'), { recursive: true });
    fs.copyFileSync(join(checkout, LOWERED), join(copy, LOWERED));
    const args = [...['dist', 'node_modules', 'package.json'].map((name) => join(checkout, name)), copy];
    if (spawnSync('cp', ['-al', ...args]).status !== 0)
      execFileSync('cp', ['-a', '--remove-destination', ...args]);
  }
  fs.chmodSync(root, 0o755);
  execFileSync('chown', ['-R', '65534:65534', node.home]);
  node.options = {
    ...node.options,
    wrap: ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'],
    main: join(copy, node.options?.main?.endsWith(LOWERED) ? LOWERED : 'dist/agents/cli/main.js'),
  };
}
