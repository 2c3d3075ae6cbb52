// A page is lowered to 16 items, so that a tree of a hundred is founded and joined as one of a million is.
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { canMount, lowerLimits, mountTmpfs, newCluster, unprivileged, until } from '../support/cluster.js';
import { corruptStored } from '../support/corrupt.js';
import { succeed } from '../support/deploys.js';
import { fingerprint } from '../support/files.js';
import { holdOpen } from '../support/writers.js';

const TREE = Object.fromEntries([
  ...Array.from({ length: 90 }, (_, index) => [
    `site/d${index % 7}/e${index % 3}/f${index}`,
    `file ${index}`,
  ]),
  ...Array.from({ length: 12 }, (_, index) => [`app${index % 3}/f${index}`, `app ${index}`]),
  ['site/large.txt', 'a line of a file that is cut into chunks\n'.repeat(9000)],
  ['top.txt', 'top'],
]);

/** A change may list fewer items than the tree has, so only pages can bring it in. */
function nodesOf(names, { config, limits = { itemsPerChange: 60 } } = {}) {
  const cluster = newCluster({ settleTime: '10ms', ...config });
  const nodes = [...names].map((name) => cluster.add(name));
  lowerLimits({ itemsPerPage: 16, ...limits }, ...nodes);
  return [cluster, ...nodes];
}

function plant(node, files = TREE) {
  node.write(files);
  for (const path of Object.keys(files)) fs.utimesSync(node.path(path), 1e9, 1e9);
}

const inodesOf = (node) => Object.keys(TREE).map((path) => fs.statSync(node.path(path)).ino);

test('a large tree founds a cluster and reaches a new node whole, and is then like any other', async () => {
  const [cluster, a, b] = nodesOf('ab');
  plant(a);
  a.write({ 'site/empty/': null, [`site/${'long/'.repeat(120)}file`]: 'deep' });
  fs.symlinkSync('d1/e1', a.path('site/link'));
  fs.writeFileSync(Buffer.from(a.path('site/caf\xe9'), 'latin1'), 'a name that is not UTF-8');
  fs.chmodSync(a.path('site/d2'), 0o555);
  const planted = fingerprint(a.dir);
  unprivileged(b);
  await a.start();
  await b.start();
  expect(await cluster.converged()).toBe(1);
  expect(fingerprint(b.dir)).toEqual(planted);
  expect((await b.get('/deployments')).deployments).toEqual((await a.get('/deployments')).deployments);
  await succeed(b, 'verify');

  b.write({ 'site/d0/e0/f0': 'edited' });
  await until(() => a.read('site/d0/e0/f0') === 'edited');
  await succeed(a, 'undeploy', 'app1');
  await succeed(a, 'rollback', '1');
  await cluster.converged();
  expect([b.read('site/d0/e0/f0'), b.read('app1/f1')]).toEqual(['file 0', 'app 1']);

  const inodes = inodesOf(a);
  await b.stop();
  fs.renameSync(b.dir, `${b.dir}.lost`);
  await b.start();
  expect(await cluster.converged()).toBe(4);
  expect(inodesOf(a)).toEqual(inodes);
});

test('an empty master takes a large tree from a node that founds with it, or that has founded alone', async () => {
  const [cluster, a, b, c] = nodesOf('abc');
  plant(b);
  const inodes = inodesOf(b);
  await a.start();
  await b.start();
  expect(await cluster.converged(TREE)).toBe(1);
  expect((await b.status()).master).toBe('a');

  await Promise.all([a.stop(), b.stop()]);
  await c.start();
  await b.start();
  expect(await cluster.converged(TREE)).toBe(1);
  expect((await b.status()).master).toBe('c');
  expect(inodesOf(b)).toEqual(inodes);
});

test("a new node that has a large tree already is judged only on what differs, and keeps the rest's files", async () => {
  const [cluster, a, b] = nodesOf('ab');
  plant(a);
  plant(b);
  plant(b, { 'site/d0/e0/f0': 'of b', 'site/extra': 'extra' });
  b.remove('site/d1');
  const inode = fs.statSync(b.path('app0/f0')).ino;
  await a.start();
  await b.start();
  expect(await cluster.converged(TREE)).toBe(1);
  expect((await b.keptTexts()).join()).toMatch(/of b.*extra|extra.*of b/s);
  expect(new Set((await a.decisions()).map(({ path }) => path))).toEqual(
    new Set(['site/d0/e0/f0', 'site/extra']),
  );
  expect(fs.statSync(b.path('app0/f0')).ino).toBe(inode);
  await succeed(b, 'verify');
});

test('a file that is still being written holds a large tree back, and what goes meanwhile does not ship', async () => {
  const [cluster, a, b] = nodesOf('ab');
  plant(a, Object.fromEntries(Object.entries(TREE).filter(([path]) => path.startsWith('site/'))));
  const upload = holdOpen(a.path('site/d0/upload'), 'w', 'half');
  a.spawn();
  await until(b.spawn().status);
  await until(() => a.output.includes('neither does what came with it'));
  a.remove('site/d3');
  a.write({ 'site/d0/e0/f0': 'rewritten' });
  expect((await a.status()).revision).toBe(null);
  upload.write(' and the rest');
  upload.close();
  const files = a.files();
  expect(await cluster.converged(files)).toBe(1);
});

test('hooks see a large tree before it is shown, and hear of all its paths', async () => {
  const [cluster, a, b] = nodesOf('ab');
  plant(a);
  await a.start();
  const hooks = {
    beforeApply: 'cat "$DEPLOYSYNC_STAGED_DIR/site/d0/e0/f0" > staged',
    afterApply: [{ command: 'cat "$DEPLOYSYNC_CHANGES_FILE" >> told', paths: ['f8*'] }],
  };
  await b.start({ hooks });
  await cluster.converged(TREE);
  const textOf = (name) => fs.readFileSync(join(b.home, name), 'utf8');
  expect(textOf('staged')).toBe('file 0');
  expect(textOf('told').trim().split('\n')).toEqual(
    Object.keys(TREE)
      .filter((path) => /\/f8/.test(path))
      .sort(),
  );
});

test('a thread that dies while it writes files loses none, and a damaged stored copy is fetched again', async () => {
  const [cluster, a, b] = nodesOf('ab');
  plant(a);
  await a.start();
  b.options.nodeFlags = ['--import', new URL('../support/end-thread.js', import.meta.url).href];
  await b.start();
  await cluster.converged(TREE);
  expect(b.output).toContain('its work is done again');

  await b.stop();
  corruptStored(join(b.stateDir, 'packs'), Buffer.from('file 42'));
  fs.renameSync(b.dir, `${b.dir}.lost`);
  await b.start();
  expect(await cluster.converged(TREE)).toBe(1);
});

test('what is ignored after it has been read ahead is no part of the founding', async () => {
  const [cluster, a] = nodesOf('a');
  const kept = Object.fromEntries(Object.entries(TREE).filter(([path]) => /^site\/(?!d1)/.test(path)));
  plant(a, Object.fromEntries(Object.entries(TREE).filter(([path]) => path.startsWith('site/'))));
  const upload = holdOpen(a.path('site/upload'), 'w', 'half');
  await a.spawn().problem('open-for-writing');
  await a.stop();
  upload.close();
  await a.start({ ignore: ['d1/', 'upload'] });
  expect(await cluster.inSync()).toBe(1);
  expect((await a.get('/deployments')).deployments).toMatchObject([{ files: Object.keys(kept).length }]);
});

test.skipIf(!canMount)('a deployment that does not fit keeps no other out', async () => {
  const [cluster, a, b] = nodesOf('ab', { limits: {} });
  const filled = (name, count) =>
    Array.from({ length: count }, (_, index) => [`${name}/${index}`, `${index}`.padEnd(100_000)]);
  plant(a, Object.fromEntries([...filled('big', 120), ...filled('shop', 30)]));
  mountTmpfs(cluster, b.dir, '8m');
  await a.start();
  expect(await b.spawn().problem('disk-full')).toMatchObject({ path: 'big' });
  await until(() => fs.readdirSync(b.path('shop')).length === 30);
});

test("a deployment that only a new node's own rules ignore is judged like the rest of its directory", async () => {
  const [cluster, a, b] = nodesOf('ab');
  a.write({ shop: 'production' });
  await a.start();
  b.write({ shop: 'of an old image' });
  await b.start({ ignore: ['/shop'] });
  await b.holds({ shop: 'production' });
  expect([await b.keptTexts(), (await a.status()).revision.number]).toEqual([['of an old image'], 1]);
  expect(cluster.nodes.map((node) => node.read('shop'))).toEqual(['production', 'production']);
});

describe('a founding that needs all its items in one list', () => {
  const withStore = (cluster) => ({ stores: [{ type: 'directory', path: join(cluster.root, 'store') }] });

  test('reaches a store whole', async () => {
    const [cluster, a, b] = nodesOf('ab', { limits: {} });
    plant(a);
    await a.start(withStore(cluster));
    await cluster.inSync();
    await a.stop();
    await b.start(withStore(cluster));
    expect(await cluster.converged(TREE)).toBe(1);
  });

  test('is a listed problem if they are too many', async () => {
    const [cluster, a] = nodesOf('a');
    plant(a);
    a.spawn(withStore(cluster));
    expect(await a.problem('too-many-items')).toMatchObject({ path: 'site' });
    a.remove('site');
    await cluster.converged(
      Object.fromEntries(Object.entries(TREE).filter(([path]) => !path.startsWith('site/'))),
    );
  });
});

test('SIGKILL at step after step of a founding and of a join shows no half, and is never taken for an edit', async () => {
  const [cluster, a, b] = nodesOf('ab');
  plant(a);
  const planted = fingerprint(a.dir);
  const siteIn = (entries) => Object.entries(entries).filter(([path]) => path.startsWith('site'));
  const nodeFlags = ['--import', new URL('../support/crash-at.js', import.meta.url).href];
  for (const node of [a, b]) {
    let crashes = 0;
    for (let step = 6; !node.output.includes('"ready"'); step += 5) {
      node.spawn(
        {},
        { ...node.options, nodeFlags, env: { ...node.options.env, CRASH_FROM_START_AT: `${step}` } },
      );
      await until(() => !node.running || node.output.includes('"ready"'));
      expect(await node.stop('SIGKILL')).toBe('SIGKILL');
      if (node.has('site')) expect(siteIn(fingerprint(node.dir))).toEqual(siteIn(planted));
      crashes += 1;
    }
    expect(crashes).toBeGreaterThan(2);
    await node.start();
  }
  expect(await cluster.converged()).toBe(1);
  expect(fingerprint(b.dir)).toEqual(planted);
  expect([...(await a.kept()), ...(await b.kept())]).toEqual([]);
  await succeed(b, 'verify');
});
