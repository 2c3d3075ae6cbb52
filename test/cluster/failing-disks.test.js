import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { canMount, mountTmpfs, startCluster, until } from '../support/cluster.js';
import { canCutPower, giveDisk } from '../support/disks.js';

const FILES = { 'site/index.html': 'one', 'site/lib/code.js': 'code', 'shop.bin': 'shop' };
const ACCEPTS_ALL = { policy: { developerMode: true } };

const startOnDisks = (type, disks) =>
  startCluster(2, FILES, ACCEPTS_ALL, {
    prepare: (_a, b) => Array.from({ length: disks }, () => giveDisk(b, type)),
  });
const onDisk = (node, path) => node.path(path).slice(node.disks.at(-1).at.length);
const saysWhy = (node, words) =>
  until(async () => (await node.decisions()).some(({ reason }) => reason.includes(words)));

describe.runIf(canCutPower)('a failing disk', () => {
  test.each(['site/index.html', 'site/lib/code.js', 'site', 'shop.bin'])(
    'from which fsck drops %s removes it nowhere else',
    async (path) => {
      const [cluster, a, b] = await startOnDisks('ext4', 1);
      await b.stop();
      b.disks[0].corrupt(`clri ${onDisk(b, path)}`);
      expect(b.has(path)).toBe(false);
      await b.start();
      expect(await cluster.converged(FILES)).toBe(1);
      await saysWhy(a, 'nobody has removed it');
    },
  );

  test.each([
    ['chown', '0:0'],
    ['chmod', 'g+w'],
  ])('does not ship a corrupt file after a %s -R', async (command, argument) => {
    const [cluster, a, b] = await startOnDisks('ext4', 1);
    await b.stop();
    b.disks[0].corrupt(`zap_block -f ${onDisk(b, 'site/index.html')} -p 0x58 0`);
    await b.start();
    expect(b.read('site/index.html')).toBe('XXX');
    execFileSync(command, ['-R', argument, b.path('site')]);
    await saysWhy(a, 'site/index.html has other bytes');
    expect(await cluster.converged(FILES)).toBe(1);
  });

  test.each([
    ['ext4', 1],
    ['ext4', 2],
    ['xfs', 2],
  ])('that shuts down makes the node not ready (%s, %i disks)', async (type, disks) => {
    const [, a, b] = await startOnDisks(type, disks);
    b.disks.at(-1).shutDown();
    expect(await a.problem('disk-failed')).toMatchObject({
      node: 'b',
      message: expect.stringContaining(b.dir),
    });
    expect((await b.request('/readyz')).status).toBe(503);
    expect(await b.cli('wait', '--local', '--timeout', '200ms')).toMatchObject({ code: 1 });
    expect(a.files()).toEqual(FILES);
    await b.stop('SIGKILL');
  });
});

describe.runIf(canMount)('a file that a full disk has cut short', () => {
  test.each([
    ['its state elsewhere', 'dir', false],
    ['its state on that disk', 'home', false],
    ['a restart before there is room', 'dir', true],
  ])('does not ship, with %s', async (_how, where, restart) => {
    const prepare = (_a, second) => mountTmpfs(second.cluster, second[where], '20m');
    const [cluster, a, b] = await startCluster(2, FILES, ACCEPTS_ALL, { prepare });
    const ballast = join(b[where], where === 'dir' ? 'lost+found' : 'ballast');
    expect(() => fs.writeFileSync(ballast, Buffer.alloc(30_000_000))).toThrow(/ENOSPC/);
    expect(() => b.write({ 'site/index.html': Buffer.alloc(100_000, 1) })).toThrow(/ENOSPC/);
    expect((await b.problem('damaged')).message).toContain('while the disk was full');
    if (restart) await b.stop('SIGKILL');
    fs.rmSync(ballast);
    if (restart) await b.start();
    expect(await cluster.converged(FILES)).toBe(1);
    b.write({ 'site/index.html': '' });
    await a.holds({ ...FILES, 'site/index.html': '' });
  });
});

test.runIf(canMount).each([
  ['at a restart', true, (node) => node.dir],
  ['under the running agent', false, (node) => node.dir],
  ['above the content directory', true, (node) => dirname(node.dir)],
])('what a volume that goes missing %s has hidden does not ship', async (_when, restart, pointOf) => {
  const prepare = (_a, b) => {
    b.dir = join(b.home, 'volume/webapps');
    b.write({ 'site/index.html': 'hidden', 'forgotten/page': 'forgotten' });
    mountTmpfs(b.cluster, pointOf(b), '20m');
  };
  const [cluster, a, b] = await startCluster(2, FILES, ACCEPTS_ALL, { prepare });
  if (restart) await b.stop();
  execFileSync('umount', ['--lazy', pointOf(b)]);
  if (restart) await b.start();
  await saysWhy(a, 'had lain hidden');
  expect(await cluster.converged(FILES)).toBe(1);
  expect(await b.keptTexts()).toContain('hidden');
});
