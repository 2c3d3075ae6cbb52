// For tests in which real tools write into a content directory.
import { expect } from 'vitest';
import { run } from './agents.js';
import { changedNames, succeed } from './deploys.js';
import { contentOf, faultsSeen } from './reader.js';

/** Where the site lies in the content directory. */
const LAYOUTS = { 'a deployment': 'site', 'the document root': '.' };

/** Runs a script, which must succeed. Resolves to what it printed. */
export async function sh(script, cwd, env = {}) {
  const git = { GIT_CONFIG_GLOBAL: '/dev/null', GIT_CONFIG_NOSYSTEM: '1' };
  const { code, stdout, stderr } = await run('sh', ['-ec', script], { cwd, env: { ...git, ...env } });
  expect(code, `${script}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}

/** Runs `scenario` for both layouts at once, as each mostly waits. */
export async function inBothLayouts(scenario) {
  const results = await Promise.allSettled(Object.values(LAYOUTS).map(scenario));
  const failures = results.flatMap(({ status, reason }, index) => {
    if (status === 'fulfilled') return [];
    reason.message = `in ${Object.keys(LAYOUTS)[index]}: ${reason.message}`;
    return reason;
  });
  if (failures.length > 0) throw new AggregateError(failures);
}

async function expectCleanRevision(cluster, readers, pointer, change) {
  const before = await cluster.converged();
  const changed = Promise.resolve()
    .then(change)
    .then(() => cluster.converged());
  const faults = await Promise.all(readers.map((node) => faultsSeen(node, pointer, () => changed)));
  const revisions = (await changed) - before;
  const changes = JSON.stringify((await changedNames(readers[0])).slice(-revisions));
  expect({ faults: faults.flat(), revisions }, changes).toEqual({ faults: [], revisions: 1 });
  for (const node of cluster.nodes) expect((await node.status()).problems).toEqual([]);
}

/** What `write` does on the first node must be one revision, which the others show whole and in order. */
export const expectOneRevision = (cluster, pointer, write) =>
  expectCleanRevision(cluster, cluster.nodes.slice(1), pointer, write);

/** One `rollback` must bring `content` back, whole and in order on every node. */
export async function expectRollback(cluster, pointer, content) {
  await expectCleanRevision(cluster, cluster.nodes, pointer, () => succeed(cluster.nodes[1], 'rollback'));
  for (const node of cluster.nodes) expect(contentOf(node)).toEqual(content);
}

/** Has `node`'s agent find its own files at the paths of `other`'s, as on a second machine. It needs `canMount`. */
export function atPathsOf(other, node) {
  const bind = 'mount --bind "$1" "$2" && shift 2 && exec "$@"';
  node.options = { wrap: ['unshare', '-m', 'sh', '-c', bind, 'sh', node.home, other.home] };
  node.config = { ...node.config, dir: other.dir, stateDir: other.stateDir };
}
