import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';

const KINDS = ['Additions', 'Updates', 'Removals', 'Reincarnations'];
const flags = (occasion, value) =>
  Object.fromEntries(KINDS.map((kind) => [`allow${occasion}${kind}`, value]));
const summary = (decisions) =>
  decisions.map(({ occasion, kind, path, accepted }) => `${occasion} ${kind} ${path} ${accepted}`).sort();

/** Takes c away from a and b, by stopping it or by a partition. Resolves to the function that brings it back. */
async function separate(occasion, cluster, c) {
  if (occasion === 'join') await c.stop();
  else await cluster.partition(c);
  return async () => {
    if (occasion === 'join') return c.start();
    await cluster.inSync([c]);
    cluster.heal();
  };
}

describe.each([
  ['join', 'Join'],
  ['merge', 'Merge'],
])('at a %s', (occasion, Occasion) => {
  /** c makes one change of each kind, each on top of what the cluster has. */
  async function soundChanges(policy) {
    const [cluster, a, b, c] = await startCluster(
      3,
      { updated: 'old', removed: 'old', back: 'old' },
      { policy },
      { proxied: true },
    );
    a.remove('back');
    await cluster.converged({ updated: 'old', removed: 'old' });
    const reunite = await separate(occasion, cluster, c);
    c.write({ added: 'added on c', updated: 'updated on c', back: 'back on c' });
    c.remove('removed');
    a.write({ other: 'a' });
    await b.holds({ updated: 'old', removed: 'old', other: 'a' });
    await reunite();
    return [cluster, b, c];
  }
  const fourCalls = (accepted) =>
    ['addition added', 'reincarnation back', 'removal removed', 'update updated'].map(
      (what) => `${occasion} ${what} ${accepted}`,
    );

  /** c holds an old copy of what the cluster has removed, and loses a conflict of each other kind. */
  async function unsoundChanges(policy) {
    const files = { added: 'old', updated: 'old', removed: 'old', back: 'old' };
    const prepare = (first) =>
      (first.config = { ...first.config, policy: { ...policy, removalTrackingTime: 0 } });
    const [cluster, a, b, c] = await startCluster(3, files, { policy }, { proxied: true, prepare });
    const reunite = await separate(occasion, cluster, c);
    a.remove('added');
    await until(async () => !b.has('added') && (await b.status()).content.tombstones === 0);
    // Only that one tombstone is to be purged.
    await a.stop();
    await a.start({ policy });
    c.write({ updated: 'updated on c' });
    c.remove('removed');
    if (occasion === 'merge')
      await until(async () => (await c.status()).content.deployments === 3 && (await cluster.inSync([c])));
    const editedAt = Date.now();
    await until(() => Date.now() > editedAt);
    a.write({ updated: 'updated on a', removed: 'updated on a' });
    a.remove('back');
    await b.holds({ updated: 'updated on a', removed: 'updated on a' });
    await reunite();
    return [cluster, b, c];
  }

  test('the rule accepts an addition, update, removal and reincarnation that were made on top', async () => {
    const [cluster, b, c] = await soundChanges({});
    await cluster.converged({ added: 'added on c', updated: 'updated on c', back: 'back on c', other: 'a' });
    await until(async () => (await b.decisions()).length === 4);
    expect(summary(await b.decisions())).toEqual(fourCalls(true));
    expect(await c.kept()).toEqual([]);
  });

  test('a flag set to false rejects each of them, and the rejected bytes are kept', async () => {
    const [cluster, b, c] = await soundChanges(flags(Occasion, false));
    await cluster.converged({ updated: 'old', removed: 'old', other: 'a' });
    await until(async () => (await b.decisions()).length === 4);
    expect(summary(await b.decisions())).toEqual(fourCalls(false));
    expect((await b.decisions()).map(({ reason }) => reason).sort()).toEqual(
      KINDS.map((kind) => `policy.allow${Occasion}${kind} is false`).sort(),
    );
    expect((await c.keptTexts()).sort()).toEqual(['added on c', 'back on c', 'updated on c']);
  });

  test('the rule rejects old copies, even with the tombstone purged, and the earlier of two changes', async () => {
    const [cluster, b, c] = await unsoundChanges({});
    await cluster.converged({ updated: 'updated on a', removed: 'updated on a' });
    await until(async () => (await b.decisions()).length === 4);
    const decisions = await b.decisions();
    expect(summary(decisions)).toEqual(fourCalls(false));
    for (const { reason } of decisions)
      expect(reason).toMatch(new RegExp(`policy.allow${Occasion}\\w+: true would accept it`));
    expect((await c.keptTexts()).sort()).toEqual(['old', 'old', 'updated on c']);
  });

  test.each([
    ['a flag set to true', flags(Occasion, true), /^policy.allow\w+ is true$/],
    [
      'developer mode, even against the flags,',
      { ...flags(Occasion, false), developerMode: true },
      /developer mode/,
    ],
  ])('%s accepts what the rule would reject', async (_name, policy, reason) => {
    const [cluster, b] = await unsoundChanges(policy);
    await cluster.converged({ added: 'old', updated: 'updated on c', back: 'old' });
    await until(async () => (await b.decisions()).length === 4);
    for (const decision of await b.decisions())
      expect(decision).toMatchObject({
        occasion,
        node: 'c',
        accepted: true,
        reason: expect.stringMatching(reason),
      });
  });
});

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
