import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { mountTmpfs, newCluster, until } from '../support/cluster.js';
import { canCutPower, makeDisk, mountOverlay } from '../support/disks.js';
import { doctor } from '../support/doctor.js';

const CRASH_AT = fileURLToPath(new URL('../support/crash-at.js', import.meta.url));

const LOCAL = { 'site/uploads/photo': 'mine', 'old/uploads/photo': 'mine too' };
const SITE_1 = {
  'site/a': '1',
  'site/lib/b': '1',
  'site/gone/deep/c': '1',
  'site/shape/d': '1',
  'site/same': 's',
};
const SITE_2 = { 'site/a': '2', 'site/lib/b': '2', 'site/new/e': '2', 'site/shape': '2', 'site/same': 's' };
const OLD = { 'old/x': 'x', 'old/lib/y': 'y' };
const FIRST = { ...SITE_1, ...OLD, ...LOCAL, 'plain/z': 'z', 'note.txt': '1' };

const subvolume = (path) => execFileSync('btrfs', ['subvolume', 'create', path]);
const onDisk = (type) => (a) => {
  makeDisk(a.cluster, type, a.home);
  a.write(FIRST);
};

/** Each gives the node its filesystem, with FIRST on it. */
const FILESYSTEMS = [
  { name: 'ext4', prepare: onDisk('ext4') },
  { name: 'xfs', prepare: onDisk('xfs') },
  { name: 'btrfs', prepare: onDisk('btrfs') },
  {
    name: 'btrfs, with the content and an ignored directory as subvolumes',
    obstacle: /subvolume|a volume in it/,
    prepare(a) {
      makeDisk(a.cluster, 'btrfs', a.home);
      subvolume(a.dir);
      a.write({ 'site/': null });
      subvolume(a.path('site/uploads'));
      a.write(FIRST);
    },
  },
  {
    name: 'tmpfs, with the state elsewhere',
    prepare(a) {
      mountTmpfs(a.cluster, a.dir, '16m');
      a.write(FIRST);
    },
  },
  {
    name: 'an overlay',
    obstacle: /lower layer of an overlay.*redirect_dir=on/,
    prepare(a) {
      a.write(FIRST);
      return mountOverlay(a.cluster, a.home, 'redirect_dir=off');
    },
  },
  {
    name: 'an overlay with redirect_dir',
    prepare(a) {
      a.write(FIRST);
      return mountOverlay(a.cluster, a.home, 'redirect_dir=on');
    },
  },
  {
    name: 'an overlay of two filesystems, with the state elsewhere',
    obstacle: /lower layer of an overlay/,
    prepare(a) {
      const lowerIn = join(a.cluster.root, 'image');
      mountTmpfs(a.cluster, lowerIn, '16m');
      a.write(FIRST);
      return mountOverlay(a.cluster, a.dir, 'redirect_dir=off,xino=off', lowerIn);
    },
  },
];

async function command(node, path, options) {
  const response = await node.request(path, options);
  expect(await response.json()).not.toHaveProperty('error');
}

describe.skipIf(!canCutPower)('filesystems', () => {
  test.each(FILESYSTEMS)('deploy, undeploy and rollback work on $name', async ({ prepare, obstacle }) => {
    const cluster = newCluster({ ignore: ['uploads/'] });
    const a = cluster.add('a');
    const remount = prepare(a);
    const { problems } = await doctor(a, cluster.config);
    expect(problems.filter((line) => line.startsWith('staging'))).toEqual(
      obstacle ? [expect.stringMatching(obstacle)] : [],
    );
    await a.start();
    const founded = await cluster.converged(FIRST);
    const succeeds = async (...args) => expect(await a.cli(...args)).toMatchObject({ code: 0 });

    await succeeds('deploy', `${cluster.build(SITE_2)}/site`);
    expect((await a.status()).problems).toMatchObject(
      obstacle ? [{ code: 'not-atomic', path: 'site', message: expect.stringMatching(obstacle) }] : [],
    );
    await a.put('note.txt', '2');
    for (const name of ['old', 'plain']) await command(a, `/deployments/${name}`, { method: 'DELETE' });
    await cluster.converged({ ...SITE_2, ...LOCAL, 'note.txt': '2' });
    expect(['plain', 'old/lib', 'site/gone'].filter(a.has)).toEqual([]);

    await succeeds('rollback', String(founded));
    await cluster.converged(FIRST);
    await a.stop();
    remount?.();
    await a.start();
    await succeeds('wait');
    // Nothing that the agent or the filesystem did has passed for an edit, or for another directory.
    expect(await cluster.converged(FIRST)).toBe(founded + 5);
    expect(await a.kept()).toEqual([]);
    expect(a.output.match(/has no records of its directory/g)).toHaveLength(1);
  });

  test('a crash while a directory of an image is taken apart neither brings it back nor moves its uploads', async () => {
    const cluster = newCluster({ ignore: ['uploads/'] });
    const a = cluster.add('a');
    const many = Object.fromEntries(Array.from({ length: 9 }, (_, n) => [`old/${n % 3}/${n}`, 'x']));
    a.write({ ...many, ...LOCAL, 'site/a': '1' });
    mountOverlay(cluster, a.home, 'redirect_dir=off');
    await a.start({}, { env: { CRASH_AT: '5', CRASH_ON: 'unlinkSync' }, nodeFlags: ['--import', CRASH_AT] });
    const founded = await cluster.inSync();
    a.process.kill('SIGUSR2');
    await until(() => a.output.includes('armed'));
    void a.request('/deployments/old', { method: 'DELETE' }).catch(() => {});
    expect(await a.exited).toBe('SIGKILL');
    expect(Object.keys(many).filter(a.has)).toHaveLength(4);

    await a.start();
    expect(await cluster.converged({ ...LOCAL, 'site/a': '1' })).toBe(founded + 1);
    expect(fs.readdirSync(a.path('old'))).toEqual(['uploads']);
  });
});

test.skipIf(!canCutPower)(
  "a deployment stays in its quota's project through an exchange and a single rename",
  async () => {
    const cluster = newCluster();
    const a = cluster.add('a');
    makeDisk(cluster, 'xfs', a.home);
    a.write(SITE_1);
    execFileSync('chattr', ['-R', '-p', '7', a.path('site')]);
    a.write({ 'site/stray': 'of no project' });
    execFileSync('chattr', ['+P', a.path('site'), a.path('site/lib')]);
    await a.start();
    for (const version of [SITE_2, { ...SITE_2, 'site/lib/b': '3' }]) {
      const files = { ...version, 'site/stray': 'of no project' };
      expect(await a.cli('deploy', join(cluster.build(files), 'site'))).toMatchObject({ code: 0 });
      expect(a.files()).toEqual(files);
      const listed = execFileSync('lsattr', ['-pd', 'site', ...Object.keys(files)], {
        cwd: a.dir,
        encoding: 'utf8',
      });
      expect(new Set(listed.match(/^ *\d+/gm).map(Number))).toEqual(new Set([7]));
    }
  },
);
