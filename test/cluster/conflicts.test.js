import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';

const conflictsOn = async (node, query = '') => (await node.get(`/conflicts${query}`)).conflicts;

/** `b` edits while it is stopped, after the cluster has, and then joins. */
async function collide(cluster, a, b, ours, theirs) {
  await b.stop();
  await ours();
  await cluster.inSync();
  theirs();
  await b.start();
}

test('with manual, a conflict stays listed through a failover and the loss of the loser, until it is resolved', async () => {
  const first = { 'site/index': 'v1', 'site/style': 'v1', other: 'v1' };
  const [cluster, a, b, c] = await startCluster(3, first, { policy: { mergePolicy: 'manual' } });
  await collide(
    cluster,
    a,
    b,
    async () => {
      await succeed(
        a,
        'deploy',
        cluster.build({ index: 'of a', style: 'v1', 'only-a': 'a' }),
        '--as',
        'site',
      );
      await a.put('other', 'of a');
    },
    () => b.write({ 'site/index': 'of b', 'site/style': 'of b', other: 'of b' }),
  );
  await cluster.converged({ 'site/index': 'of a', 'site/style': 'v1', 'site/only-a': 'a', other: 'of a' });
  await until(async () => (await c.status()).openConflicts === 2);
  expect(await conflictsOn(c)).toContainEqual(
    expect.objectContaining({
      path: 'site/index',
      state: 'open',
      versions: [
        expect.objectContaining({ node: 'a', won: true, size: 4 }),
        expect.objectContaining({ node: 'b', won: false }),
      ],
    }),
  );
  const stored = () =>
    fs
      .readdirSync(join(c.stateDir, 'packs'))
      .some((pack) => fs.readFileSync(join(c.stateDir, 'packs', pack)).includes('of b'));
  await until(stored);
  await Promise.all([a, b].map((node) => node.stop('SIGKILL')));
  await c.stop();
  await c.start();
  await c.problem('conflict');
  expect((await c.cli('conflicts', '--open')).stdout).toMatch(/site\/index +open +join +a: 4 B.* b: 4 B/);

  expect(await c.cli('conflicts', 'resolve', 'site/index', '--use', 'z')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('use a or b'),
  });
  expect(await c.cli('conflicts', 'resolve', 'site')).toMatchObject({ code: 2 });
  await succeed(c, 'conflicts', 'resolve', 'site/index', '--use', 'b');
  await succeed(c, 'conflicts', 'resolve', 'other', '--keep-live');
  expect(await c.cli('conflicts', 'resolve', 'other', '--use', 'b')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no conflict on "other" is open'),
  });
  await a.start();
  await cluster.converged({ 'site/index': 'of b', 'site/style': 'of b', other: 'of a' });
  await until(async () => (await conflictsOn(a, '?state=resolved')).length === 2);
  await until(async () => (await a.status()).problems.length === 0);
});

test('remove-all takes a deployment away whole when a partition heals, and both builds can be had back', async () => {
  const first = { 'site/index': 'v1', 'site/style': 'shared', calm: 'v1' };
  const [cluster, a, b] = await startCluster(
    2,
    first,
    { policy: { mergePolicy: 'remove-all' }, failureTimeout: '1s' },
    { proxied: true },
  );
  await cluster.partition(a);
  await succeed(a, 'deploy', cluster.build({ index: 'of a', style: 'shared' }), '--as', 'site');
  await succeed(b, 'deploy', cluster.build({ index: 'of b', style: 'shared' }), '--as', 'site');
  await b.put('calm', 'v2');
  cluster.heal();
  await cluster.converged({ calm: 'v2' });
  expect((await a.keptTexts()).join()).toMatch(/of a.*shared/s);
  expect((await b.keptTexts()).join()).toMatch(/of b.*shared/s);
  expect(await until(async () => (await conflictsOn(b))[0])).toMatchObject({
    path: 'site/index',
    occasion: 'merge',
    state: 'settled',
    outcome: 'removed',
  });
});

test('a module picks a version, makes new content or removes, and one that fails leaves the conflict open', async () => {
  const paths = ['d/theirs', 'd/ours', 'd/both', 'd/neither', 'd/throws', 'd/nonsense'];
  const all = (text) => Object.fromEntries(paths.map((path) => [path, text]));
  const prepare = ({ cluster }) => {
    const mergePolicy = join(cluster.root, 'merge.mjs');
    fs.writeFileSync(
      mergePolicy,
      `export default {
      async merge(path, preferred, [other], { read }) {
        if (path === 'd/both') return { content: Buffer.concat([await read(preferred), await read(other)]) };
        if (path === 'd/throws') throw new Error('cannot tell');
        return { 'd/theirs': other, 'd/ours': preferred, 'd/neither': null }[path];
      },
    };`,
    );
    cluster.config = { policy: { mergePolicy, conflictScope: 'file' } };
  };
  const [cluster, a, b] = await startCluster(2, all('v1'), {}, { prepare });
  const build = cluster.build(all('A'));
  await collide(
    cluster,
    a,
    b,
    () => succeed(a, 'deploy', join(build, 'd')),
    () => b.write(all('B')),
  );
  await cluster.converged({
    'd/theirs': 'B',
    'd/ours': 'A',
    'd/both': 'AB',
    'd/throws': 'A',
    'd/nonsense': 'A',
  });
  const keptOf = async (node, text) => {
    const texts = await node.keptTexts();
    return (await node.kept()).flatMap(({ path }, index) => (texts[index] === text ? path : [])).sort();
  };
  expect(await keptOf(b, 'B')).toEqual(paths.filter((path) => path !== 'd/theirs').sort());
  expect(await keptOf(a, 'A')).toEqual(['d/both', 'd/neither', 'd/theirs']);
  expect((await conflictsOn(a, '?state=open')).map(({ path }) => path).sort()).toEqual([
    'd/nonsense',
    'd/throws',
  ]);
  expect((await a.status()).problems).toContainEqual(
    expect.objectContaining({
      code: 'policy-error',
      path: 'd/throws',
      message: expect.stringContaining('cannot tell'),
    }),
  );
});

test.each([
  [
    { policy: { mergePolicy: 'oldest' } },
    /policy.mergePolicy: cannot load oldest: .*use newest, preferred-always/,
  ],
  [{ site: { name: 'lon', mergePolicy: 'newest' } }, /site.mergePolicy: cannot load newest: .*use site-name/],
  [
    { site: { name: 'lon', remotes: [{ name: 'lon', peers: ['127.0.0.1:1'] }] } },
    /site has a remote with its own name/,
  ],
])('the config %j is refused', async (config, message) => {
  const node = newCluster(config).add('a').spawn();
  expect(await node.exited).toBe(2);
  expect(node.output).toMatch(message);
});
