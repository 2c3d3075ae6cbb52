import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { describeJoinsAndMerges, summary } from '../support/joins-and-merges.js';

describeJoinsAndMerges(startCluster);

test('a node that missed a removal does not bring the app back, and its copy can be restored', async () => {
  const [cluster, a, b] = await startCluster(
    2,
    { 'shop/index.html': 'shop', 'shop/lib/x.jar': 'x', other: 'o' },
    {},
    { prepare: (first) => fs.symlinkSync('/opt/x', first.path('shop/link')) },
  );
  await b.stop();
  a.remove('shop');
  await until(async () => (await a.status()).content.deployments === 1);
  await b.start();
  await cluster.converged({ other: 'o' });
  expect(summary(await a.decisions())).toEqual(['join reincarnation shop false']);

  const [{ id, path }] = await b.kept();
  expect(path).toBe('shop');
  expect(await b.cli('kept', 'restore', id, '--to', b.path('shop'))).toMatchObject({ code: 0 });
  await cluster.converged({ 'shop/index.html': 'shop', 'shop/lib/x.jar': 'x', other: 'o' });
  expect(fs.readlinkSync(a.path('shop/link'))).toBe('/opt/x');
});

test('an empty node joining in developer mode removes nothing', async () => {
  const [cluster, a] = await startCluster(
    1,
    { 'site/index.html': 'one' },
    { policy: { developerMode: true } },
  );
  await cluster.add('b').start();
  expect(await cluster.converged({ 'site/index.html': 'one' })).toBe(1);
  expect(await a.decisions()).toEqual([]);
});

test('a node that is only behind changes nothing, even in developer mode', async () => {
  const [cluster, a, b] = await startCluster(2, { file: 'old' }, { policy: { developerMode: true } });
  await b.stop();
  a.write({ file: 'new', added: 'new' });
  await until(async () => (await a.status()).content.files === 2);
  await b.start();
  await cluster.converged({ file: 'new', added: 'new' });
  expect(await a.decisions()).toEqual([]);
});

test('a server built from an old image does not overwrite production, but may add what is recent', async () => {
  const [cluster, a] = await startCluster(1, { 'site/index.html': 'production', same: 'same' });
  const b = cluster.add('b');
  b.write({
    'site/index.html': 'image',
    'site/extra': 'image',
    same: 'same',
    'recent/file': 'recent',
    'ancient/file': 'ancient',
  });
  fs.utimesSync(b.path('ancient/file'), 1e9, 1e9);
  await b.start();
  await cluster.converged({ 'site/index.html': 'production', same: 'same', 'recent/file': 'recent' });
  expect(summary(await a.decisions())).toEqual([
    'join addition ancient false',
    'join addition recent true',
    'join addition site/extra false',
    'join update site/index.html false',
  ]);
  expect((await b.kept()).map(({ path }) => path).sort()).toEqual([
    'ancient',
    'site/extra',
    'site/index.html',
  ]);
});

test('a rollback to the same bytes is a change that an offline edit has not seen', async () => {
  const [cluster, a, b] = await startCluster(2, { app: 'v1' });
  await b.stop();
  b.remove('app');
  for (const [index, app] of ['v2', 'v1'].entries()) {
    a.write({ app });
    await until(async () => (await a.status()).revision.number === index + 2);
  }
  await b.start();
  await cluster.converged({ app: 'v1' });
});

test('a node that starts alone puts its own offline edits through the join policy', async () => {
  const [cluster, a] = await startCluster(1, { file: 'old' }, { policy: { allowJoinUpdates: false } });
  await a.stop();
  a.write({ file: 'offline' });
  await a.start();
  await cluster.converged({ file: 'old' });
  expect(await a.keptTexts()).toEqual(['offline']);
});

test.each([
  ['deployment', { 'app/index': 'a', 'app/only-a': 'a' }],
  ['file', { 'app/index': 'a', 'app/only-a': 'a', 'app/only-b': 'b' }],
])('with conflictScope: %s, two builds of one app give %j', async (conflictScope, expected) => {
  const [cluster, a, b] = await startCluster(2, { 'app/index': 'base' }, { policy: { conflictScope } });
  await b.stop();
  b.write({ 'app/index': 'b', 'app/only-b': 'b' });
  await until(() => Date.now() > fs.statSync(b.path('app/only-b')).ctimeMs + 50);
  a.write({ 'app/index': 'a', 'app/only-a': 'a' });
  await until(async () => (await a.status()).revision.number === 2);
  await b.start();
  await cluster.converged(expected);
  expect(await b.keptTexts()).toContain('b');
});

describe("a user's policy module", () => {
  async function joinWith(body, files) {
    const cluster = newCluster();
    const module = join(cluster.root, 'policy.mjs');
    const library = new URL('../../dist/src/index.js', import.meta.url);
    fs.writeFileSync(
      module,
      `import { DefaultSynchronizationPolicy } from '${library}';\nexport default class Careful extends DefaultSynchronizationPolicy { ${body} }`,
    );
    cluster.config = { policy: { type: module } };
    const [a, b] = [cluster.add('a'), cluster.add('b')];
    a.write({ first: 'a' });
    b.write(files);
    await a.start();
    await b.start();
    return [cluster, a, b];
  }

  test('rules on a join', async () => {
    const [cluster, a] = await joinWith(
      "acceptAddition(item) { return item.relativePath.startsWith('ok'); }",
      { ok: 'b', no: 'b' },
    );
    await cluster.converged({ first: 'a', ok: 'b' });
    expect((await a.decisions()).find(({ path }) => path === 'no').reason).toMatch(/^Careful rejected it/);
  });

  test('whose purge fails, or that holds a timer, neither ends the agent nor keeps it alive', async () => {
    const [cluster, a, b] = await joinWith(
      "timer = setInterval(() => {}, 1000); async purgeRemovedItems() { throw new Error('oops'); }",
      {},
    );
    await a.stop();
    await b.stop();
    await a.start({ policy: { ...cluster.config.policy, removalTrackingTime: 0 } });
    a.remove('first');
    expect((await a.problem('policy-error')).message).toContain('cannot purge');
    expect(await a.stop()).toBe(0);
  });

  test.each([
    ['throws', "acceptAddition() { throw new Error('oops'); }", /oops/],
    ['returns a promise', 'async acceptAddition() { return true; }', /a promise/],
  ])('that %s has rejected, and is a listed problem', async (_name, body, message) => {
    const [cluster, a, b] = await joinWith(body, { file: 'b' });
    await cluster.converged({ first: 'a' });
    expect(await a.problem('policy-error')).toMatchObject({
      node: 'a',
      path: 'file',
      message: expect.stringMatching(message),
    });
    expect(await b.keptTexts()).toEqual(['b']);
  });
});

test('tombstones are purged on every node, without a revision', async () => {
  const [cluster, a, b] = await startCluster(
    2,
    { x: 'x', y: 'y' },
    { policy: { removalTrackingTime: '2s' } },
  );
  a.remove('x');
  await until(async () => (await b.status()).revision.number === 2);
  await until(async () => (await b.status()).content.tombstones === 0);
  expect(await cluster.converged({ y: 'y' })).toBe(2);
});

test('a member whose policy settings differ is a listed problem, and does not win the next election', async () => {
  const [cluster, a] = await startCluster(1, { x: 'x' });
  const c = await cluster.add('c').start();
  await cluster.add('b', { policy: { allowJoinRemovals: false } }).start();
  expect(await a.problem('policy-mismatch')).toMatchObject({
    node: 'b',
    message: expect.stringContaining('allowJoinRemovals: false'),
  });
  await c.problem('policy-mismatch');
  await a.stop();
  await cluster.inSync();
  expect(await c.status()).toMatchObject({ master: 'c', problems: [{ node: 'b', code: 'policy-mismatch' }] });
});
