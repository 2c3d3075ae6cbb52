import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { mountTmpfs, canMount, startCluster, until } from '../support/cluster.js';
import { changedNames, succeed } from '../support/deploys.js';
import { lower, PATIENT, raise, healthCheck, startServers } from '../support/releases.js';
import { flip, holdOpen, keepProbing } from '../support/writers.js';

/** For the tests whose input is a pause: it is within the rule however slow the machine is. */
const SETTLE = { settleTime: '100ms' };

describe.each(['swap', 'in-place'])('with apply: %s', (apply) => {
  test('a link never dangles while a release is added, the old one is removed, and both are taken back', async () => {
    const prepare = (a) => fs.symlinkSync('releases/1', a.path('current'));
    const [cluster, a, b] = await startCluster(2, { 'releases/1/index': 'one' }, { apply }, { prepare });
    const stop = keepProbing(() => {
      const target = fs.readlinkSync(b.path('current'));
      // The link may be flipped between the two calls.
      if (!b.has(`${target}/index`) && fs.readlinkSync(b.path('current')) === target) throw new Error(target);
    });
    a.write({ 'releases/2/large': randomBytes(20e6), 'releases/2/index': 'two' });
    flip(a.path('current'), 'releases/2');
    a.remove('releases/1');
    await until(() => b.read('current/index') === 'two');
    await cluster.converged();
    expect((await changedNames(a)).slice(1)).toEqual([['current', 'releases']]);
    await succeed(a, 'rollback');
    await cluster.converged({ 'releases/1/index': 'one' });
    expect(b.read('current/index')).toBe('one');
    expect(stop()).toEqual([]);
  });

  test('a page in a document root is never shown without the assets that it names', async () => {
    const build = (n) => ({ 'index.html': `js/app.${n}.js`, [`js/app.${n}.js`]: `${n}`, 'js/map': `${n}` });
    const [cluster, a, b] = await startCluster(2, build(1), { apply });
    const stop = keepProbing(() => {
      const named = b.read('index.html');
      if (!b.has(named) && b.read('index.html') === named) throw new Error(named);
    });
    for (const n of [2, 3]) {
      a.write(build(n));
      a.remove(`js/app.${n - 1}.js`);
      expect(await cluster.converged(build(n))).toBe(n);
    }
    await succeed(a, 'rollback');
    await cluster.converged(build(2));
    expect(stop()).toEqual([]);
  });
});

test('a copy that pauses after its first file is one revision', async () => {
  const [cluster, a] = await startCluster(2, { 'old/index': 'one' }, SETTLE);
  const copies = [
    () => a.write({ 'new/first': '1' }),
    () => a.write({ 'old/first': '1' }),
    // As `cp -p` and `unzip` leave it.
    () => (a.write({ 'old/index': 'two' }), fs.utimesSync(a.path('old/index'), 1e9, 1e9)),
  ];
  for (const [index, begin] of copies.entries()) {
    begin();
    await sleep(400);
    a.write({ [`later-${index}/file`]: 'x' });
    expect(await cluster.converged()).toBe(index + 2);
  }
});

test('a link waits for a stalled upload that it points to, and nothing else does', async () => {
  const [cluster, a, b] = await startCluster(2, { 'releases/1/index': 'one', other: '1' });
  const upload = holdOpen(a.path('releases/2/index'), 'w', 'tw');
  flip(a.path('current'), a.path('releases/2'));
  a.write({ other: '2' });
  await b.holds({ 'releases/1/index': 'one', other: '2' });
  expect(await a.problem('unsettled')).toMatchObject({ path: 'current' });
  expect(b.has('current')).toBe(false);
  upload.write('o');
  upload.close();
  await cluster.converged({ 'releases/1/index': 'one', 'releases/2/index': 'two', other: '2' });
});

test('a link does not overtake the rollout of what it points to', async () => {
  const check = healthCheck({ ...PATIENT, command: 'while [ -e hold ]; do sleep 0.05; done', interval: 0 });
  const [cluster, a, b] = await startServers(
    2,
    { healthCheck: check },
    { files: { 'releases/1/index': 'one' } },
  );
  raise(a, 'hold');
  a.write({ 'releases/2/index': 'two' });
  await until(async () => (await a.status()).rollouts.length > 0);
  flip(a.path('current'), 'releases/2');
  expect(await a.problem('change-waiting')).toMatchObject({ path: 'current' });
  lower(a, 'hold');
  await cluster.converged();
  expect(b.read('current/index')).toBe('two');
});

test.runIf(canMount)(
  'a link and a page stay as they are on a node that has no room for what they point to',
  async () => {
    const old = { 'releases/1/index': 'one', 'index.html': 'one' };
    const prepare = (a, b) => {
      mountTmpfs(a.cluster, b.dir, '4m');
      fs.symlinkSync('releases/1', a.path('current'));
    };
    const [, a, b] = await startCluster(2, old, {}, { prepare });
    a.write({ 'releases/2/large': randomBytes(8e6), 'index.html': 'two' });
    flip(a.path('current'), 'releases/2');
    const waiting = async () =>
      (await b.status()).problems.filter(({ message }) => message.includes('goes after'));
    await until(async () => (await waiting()).length === 2);
    expect([b.read('current/index'), b.read('index.html')]).toEqual(['one', 'one']);
  },
);
