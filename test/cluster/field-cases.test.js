import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { canMount, mountTmpfs, startCluster, until } from '../support/cluster.js';

const FILES = { 'site/index.html': 'one', 'shop.war': 'shop' };

describe('a content directory that goes away', () => {
  test.each([
    ['emptied', (node) => ['site', 'shop.war'].forEach(node.remove)],
    ['removed', (node) => node.remove('')],
  ])('is refilled if it was %s while the agent was stopped', async (_how, wipe) => {
    const [cluster, , b] = await startCluster(2, FILES, { policy: { developerMode: true } });
    await b.stop();
    wipe(b);
    await b.start();
    expect(await cluster.converged(FILES)).toBe(1);
  });

  test('is refilled if it is swapped for an empty one, and bringing the old one back reverts nothing', async () => {
    const [cluster, a, b] = await startCluster(2, FILES);
    fs.renameSync(b.dir, `${b.dir}.old`);
    fs.mkdirSync(b.dir);
    expect(await cluster.converged(FILES)).toBe(1);
    a.write({ 'site/index.html': 'two' });
    a.remove('shop.war');
    await cluster.converged({ 'site/index.html': 'two' });
    fs.renameSync(b.dir, `${b.dir}.new`);
    fs.renameSync(`${b.dir}.old`, b.dir);
    await cluster.converged({ 'site/index.html': 'two' });
    expect((await b.keptTexts()).sort()).toEqual(['one', 'shop']);
    b.write({ 'site/index.html': 'three' });
    await a.holds({ 'site/index.html': 'three' });
  });

  test.runIf(canMount)(
    'is refilled if its volume is unmounted; on a mount point, staging hides inside',
    async () => {
      const [cluster, a, b] = await startCluster(
        2,
        FILES,
        {},
        { prepare: (_a, second) => mountTmpfs(second.cluster, second.dir, '20m') },
      );
      expect(fs.readdirSync(b.dir).sort()).toEqual(['.deploysync', 'shop.war', 'site']);
      expect(a.has('.deploysync')).toBe(false);
      execFileSync('umount', ['--lazy', b.dir]);
      expect(await cluster.converged(FILES)).toBe(1);
    },
  );
});

describe.runIf(canMount)('a full disk', () => {
  test.each([
    ['a member', 1, 'home'],
    ['the master', 0, 'home'],
    ["a member's content volume", 1, 'dir'],
  ])('on %s leaves the old version whole, holds up nobody, and mends itself', async (_who, index, where) => {
    const prepare = (...nodes) => {
      mountTmpfs(nodes[0].cluster, nodes[index][where], '40m');
      nodes[0].write(FILES);
    };
    const [cluster, ...nodes] = await startCluster(3, FILES, {}, { prepare });
    const [full, other, origin] = [nodes[index], nodes[1 - index], nodes[2]];
    const ballast = join(full[where], where === 'dir' ? 'lost+found' : 'ballast');
    fs.writeFileSync(ballast, Buffer.alloc(32_000_000));
    const war = randomBytes(12_000_000);
    origin.write({ 'shop.war': war });
    await until(() => fs.readFileSync(other.path('shop.war')).equals(war));
    await full.problem('disk-full');
    expect(full.read('shop.war')).toBe('shop');
    origin.write({ 'site/index.html': 'two' });
    await until(() => full.read('site/index.html') === 'two');
    fs.rmSync(ballast);
    await cluster.converged();
    expect(fs.readFileSync(full.path('shop.war')).equals(war)).toBe(true);
  });

  test.each([
    ['stored', 24_000_000, 'publish'],
    ['kept', 14_000_000, 'revert'],
  ])(
    'on which a local file cannot be %s still takes other deployments',
    async (_what, size, localChanges) => {
      const prepare = (_a, second) => {
        mountTmpfs(second.cluster, second.home, '40m');
        second.config = { localChanges };
      };
      const [, a, b] = await startCluster(2, FILES, {}, { prepare });
      b.write({ 'heap.dump': randomBytes(size) });
      await b.problem('disk-full');
      a.write({ 'site/big': randomBytes(2_000_000) });
      await until(() => b.has('site/big'));
      expect(fs.statSync(b.path('heap.dump')).size).toBe(size);
    },
  );

  test('to the last byte does not end the agent', async () => {
    const prepare = (_a, second) => mountTmpfs(second.cluster, second.home, '20m');
    const [cluster, a, b] = await startCluster(2, FILES, {}, { prepare });
    expect(() => fs.writeFileSync(join(b.home, 'ballast'), Buffer.alloc(30_000_000))).toThrow(/ENOSPC/);
    const many = Object.fromEntries(Array.from({ length: 500 }, (_, index) => [`site/${index}`, `${index}`]));
    a.write(many);
    await b.problem('disk-full');
    expect(b.files()).toEqual(FILES);
    fs.rmSync(join(b.home, 'ballast'));
    await cluster.converged({ ...FILES, ...many });
  });
});

describe('copies of a node', () => {
  test.each([
    ['its name', 'b'],
    ['another name', 'clone'],
  ])('a clone that starts under %s is refused, with the cure', async (_what, name) => {
    const [cluster, a, b] = await startCluster(2, FILES, { failureTimeout: '1500ms' });
    const clone = cluster.add('clone', { name });
    await b.stop();
    execFileSync('cp', ['-a', b.dir, b.stateDir, clone.home]);
    await b.start();
    clone.write({ 'shop.war': 'from the clone' });
    expect(await clone.spawn().exited).toBe(1);
    expect(clone.output).toMatch(
      /^deploysync: the state directory of \w+ is a copy of that of the running node b; remove the copy/m,
    );
    await cluster.converged(FILES, [a, b]);
  });

  test('a second node with the same name is refused', async () => {
    const [cluster] = await startCluster(1, FILES, { failureTimeout: '1500ms' });
    const twin = cluster.add('twin', { name: 'a' });
    expect(await twin.spawn().exited).toBe(1);
    expect(twin.output).toContain(
      'deploysync: a node named a is already running; give this one another --name',
    );
  });

  test('a node restored from a snapshot rejoins and reverts nothing', async () => {
    const [cluster, a, b] = await startCluster(2, FILES);
    await a.stop();
    execFileSync('cp', ['-a', a.home, `${a.home}.snapshot`]);
    await a.start();
    a.write({ 'site/index.html': 'two' });
    a.remove('shop.war');
    await b.holds({ 'site/index.html': 'two' });
    await a.stop();
    fs.rmSync(a.home, { recursive: true });
    fs.renameSync(`${a.home}.snapshot`, a.home);
    await a.start();
    await cluster.converged({ 'site/index.html': 'two' });
  });
});

test("the cluster's ignore rules hold until every node agrees, and newly ignored files are left alone", async () => {
  const files = { 'app/index': 'i', 'app/x.log': 'log' };
  const [cluster, a, b] = await startCluster(
    2,
    files,
    { ignore: ['*.tmp'] },
    { prepare: (_a, second) => (second.config = { ignore: ['*.log'] }) },
  );
  expect(await a.problem('ignore-mismatch')).toMatchObject({ node: 'b' });
  await a.stop();
  b.write({ 'app/x.log': 'still synced', 'app/y.tmp': 'still ignored' });
  await until(async () => (await b.status()).revision.number === 2);
  expect(await b.status()).toMatchObject({ master: 'b', content: { files: 2 } });

  await a.start({ ignore: ['*.log'] });
  await cluster.converged({ 'app/index': 'i', 'app/x.log': 'still synced', 'app/y.tmp': 'still ignored' });
  b.write({ 'app/x.log': 'local now', 'app/index': 'next' });
  await a.holds({ 'app/index': 'next', 'app/x.log': 'still synced', 'app/y.tmp': 'still ignored' });
  expect((await a.status()).problems).toEqual([]);
});

describe('a script that removes most deployments', () => {
  const apps = Object.fromEntries(
    Array.from({ length: 10 }, (_, index) => [`app${index}/index`, `${index}`]),
  );

  test('is held, also across a restart, and reject puts them back', async () => {
    const [cluster, a, b] = await startCluster(2, apps);
    b.process.kill('SIGSTOP');
    for (let index = 0; index < 8; index++) b.remove(`app${index}`);
    b.process.kill('SIGCONT');
    expect((await a.problem('removals-held')).message).toContain('deploysync approve');
    await b.stop();
    await b.start();
    await until(async () => (await b.problem('removals-held')).message.includes('8 removals'));
    expect(a.files()).toEqual(apps);
    expect(await a.cli('reject')).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('Putting 8 deployments back on b'),
    });
    expect(await cluster.converged(apps)).toBe(1);
    expect(await a.cli('reject')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no node within reach is holding'),
    });
  });

  test('one by one is stopped at the sixth, and approve lets the rest through', async () => {
    const [cluster, a, b] = await startCluster(2, apps);
    for (let index = 0; index < 5; index++) {
      b.remove(`app${index}`);
      await until(() => !a.has(`app${index}`));
    }
    for (const name of ['app5', 'app6']) b.remove(name);
    await until(async () => (await a.problem('removals-held')).message.includes('2 removals'));
    b.write({ 'app9/index': 'other changes go on' });
    await until(() => a.read('app9/index') === 'other changes go on');
    expect(a.has('app5')).toBe(true);
    expect(await a.cli('approve')).toMatchObject({ code: 0 });
    await cluster.converged({ 'app7/index': '7', 'app8/index': '8', 'app9/index': 'other changes go on' });
  });
});

test.each([3_600_000, -3_600_000])(
  'a clock that is off by %i ms is warned of, and does not change which edit is the later',
  async (skewMs) => {
    const nodeFlags = [
      '--import',
      `data:text/javascript,const now = Date.now; Date.now = () => now() + ${skewMs}`,
    ];
    const prepare = (_a, _b, third) => (third.options = { nodeFlags });
    const [cluster, a, b, c] = await startCluster(
      3,
      { first: '0', second: '0' },
      {},
      { proxied: true, prepare },
    );
    expect(await a.problem('clock-offset')).toMatchObject({ node: 'c' });
    expect(Math.abs((await a.status()).members[2].clockOffsetMs - skewMs)).toBeLessThan(60_000);
    await cluster.partition(c);
    for (const [node, path] of [
      [c, 'first'],
      [a, 'first'],
      [a, 'second'],
      [c, 'second'],
    ]) {
      const { number } = (await node.status()).revision;
      node.write({ [path]: node.name });
      await until(async () => (await node.status()).revision.number > number);
      // Further apart than the error of measuring a clock.
      const writtenAt = Date.now();
      await until(() => Date.now() > writtenAt + 1000);
    }
    cluster.heal();
    await cluster.converged({ first: 'a', second: 'c' }, [a, b, c]);
  },
);
