import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { canMount, mountTmpfs, startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { canCutPower, makeDisk } from '../support/disks.js';

const UPLOADS = 'site/my uploads';
const CODE = { 'site/index.php': 'one', other: 'other' };
const FILES = { ...CODE, [`${UPLOADS}/1.jpg`]: '1', [`${UPLOADS}/2026/2.jpg`]: '2' };

function mountVolume(node) {
  for (const path of [join(node.home, 'volume'), node.path(UPLOADS)]) fs.mkdirSync(path, { recursive: true });
  execFileSync('mount', ['--bind', join(node.home, 'volume'), node.path(UPLOADS)]);
  node.cluster.cleanups.push(() => spawnSync('umount', [node.path(UPLOADS)]));
}

const unmountVolume = (node) => execFileSync('umount', ['--lazy', node.path(UPLOADS)]);
const startWithVolume = (config) => startCluster(2, FILES, config, { prepare: (_a, b) => mountVolume(b) });

describe.runIf(canMount)('a volume inside a deployment', () => {
  test.each(['swap', 'in-place'])(
    'takes changes, an undeploy and a rollback with apply: %s',
    async (apply) => {
      const [cluster, a, b] = await startWithVolume({ apply });
      const changed = {
        ...FILES,
        'site/index.php': 'two',
        [`${UPLOADS}/1.jpg`]: 'new',
        [`${UPLOADS}/2027/3.jpg`]: '3',
      };
      a.write(changed);
      await cluster.converged(changed);
      expect(fs.readdirSync(join(b.home, 'volume')).sort()).toEqual(['1.jpg', '2026', '2027']);
      await succeed(a, 'undeploy', 'site');
      await b.holds({ other: 'other' });
      await cluster.inSync();
      expect(a.has('site')).toBe(false);
      await succeed(a, 'rollback');
      await cluster.converged(changed);
    },
  );

  test('shows a hook what is staged in it', async () => {
    const [cluster, a, b] = await startWithVolume();
    await b.stop();
    await b.start({ hooks: { beforeApply: `cp "$DEPLOYSYNC_STAGED_DIR/${UPLOADS}/3.jpg" "${b.home}"` } });
    a.write({ [`${UPLOADS}/3.jpg`]: '3' });
    await cluster.converged({ ...FILES, [`${UPLOADS}/3.jpg`]: '3' });
    expect(fs.readFileSync(join(b.home, '3.jpg'), 'utf8')).toBe('3');
  });

  test.each([
    ['at a restart', true],
    ['under the running agent', false],
  ])('that goes missing %s removes nothing, and catches up when it is back', async (_when, restart) => {
    const [cluster, a, b] = await startWithVolume({ policy: { developerMode: true } });
    if (restart) await b.stop();
    unmountVolume(b);
    b.write({ [`${UPLOADS}/stray.jpg`]: 'stray' });
    if (restart) b.spawn();
    expect(await a.problem('missing-volume')).toMatchObject({ node: 'b', path: UPLOADS });
    expect([(await b.request('/readyz')).status, (await b.status()).state]).toEqual([503, 'degraded']);

    const later = { ...FILES, [`${UPLOADS}/3.jpg`]: '3', other: 'goes on' };
    a.write({ [`${UPLOADS}/3.jpg`]: '3', other: 'goes on' });
    await until(() => b.read('other') === 'goes on');
    expect(a.files()).toEqual(later);
    mountVolume(b);
    await cluster.converged(later);
    expect((await b.request('/readyz')).status).toBe(200);
  });

  test('that is gone for good is refilled after reject', async () => {
    const [cluster, a, b] = await startWithVolume();
    unmountVolume(b);
    await a.problem('missing-volume');
    expect((await a.cli('reject')).stdout).toContain('back on b: site');
    expect(await cluster.converged(FILES)).toBe(1);
    b.remove(`${UPLOADS}/1.jpg`);
    await until(() => !a.has(`${UPLOADS}/1.jpg`));
  });

  test('that is mounted empty over files is filled', async () => {
    const [cluster, a, b] = await startCluster(2, FILES);
    mountTmpfs(cluster, b.path(UPLOADS), '5m');
    expect(await cluster.converged(FILES)).toBe(1);
    await until(async () => (await a.decisions()).some(({ reason }) => reason.includes('another volume')));
  });

  test('may be unmounted and removed with its deployment', async () => {
    const [cluster, , b] = await startWithVolume();
    unmountVolume(b);
    b.remove('site');
    await cluster.converged({ other: 'other' });
  });

  test.runIf(canCutPower)(
    'that is restored from a snapshot catches up, and keeps its lost+found',
    async () => {
      let disk;
      const prepare = (_a, b) => (disk = makeDisk(b.cluster, 'ext4', b.path(UPLOADS)));
      const [cluster, a, b] = await startCluster(2, FILES, { policy: { developerMode: true } }, { prepare });
      await b.stop();
      fs.mkdirSync(b.path(`${UPLOADS}/lost+found`));
      const restore = disk.snapshot();
      await b.start();
      a.remove(`${UPLOADS}/1.jpg`);
      const later = { ...CODE, [`${UPLOADS}/2026/2.jpg`]: '2' };
      await b.holds(later);
      const revision = await cluster.inSync();
      await b.stop();
      restore();
      await b.start();
      expect([await cluster.inSync(), a.files(), b.files()]).toEqual([revision, later, later]);
      expect([a, b].map((node) => node.has(`${UPLOADS}/lost+found`))).toEqual([false, true]);
    },
  );
});
