import { createHash, randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { canMount, mountTmpfs, startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';

const [KiB, MiB] = [2 ** 10, 2 ** 20];
const allocated = (path) => fs.statSync(path).blocks * 512;
const hashOf = (path) => createHash('sha256').update(fs.readFileSync(path)).digest('hex');

function makeSparse(path, size, offsets) {
  const fd = fs.openSync(path, 'w');
  fs.ftruncateSync(fd, size);
  for (const offset of offsets) fs.writeSync(fd, randomBytes(100), 0, 100, offset);
  fs.closeSync(fd);
}

test('holes stay holes wherever they are, in the store too, and through a deploy and a rollback', async () => {
  const [cluster, a, b] = await startCluster(2, { other: 'x' });
  const shapes = {
    tiny: [100 * KiB, [50 * KiB]],
    small: [3 * MiB + 5, [MiB, 2 * MiB - 50]],
    empty: [9 * MiB + 1, []],
    ends: [12 * MiB + 100, [0, 12 * MiB]],
    islands: [16 * MiB, Array.from({ length: 255 }, (_, index) => (index + 1) * 64 * KiB)],
  };
  const built = join(a.home, 'images');
  fs.mkdirSync(built);
  for (const [name, shape] of Object.entries(shapes)) makeSparse(join(built, name), ...shape);
  const facts = Object.keys(shapes).map((name) => [
    name,
    hashOf(join(built, name)),
    allocated(join(built, name)),
  ]);
  const expectHoles = (node, deployment) => {
    for (const [name, hash, bytes] of facts) {
      const path = node.path(`${deployment}/${name}`);
      expect(hashOf(path), name).toBe(hash);
      expect(allocated(path), name).toBeLessThanOrEqual(bytes + 16 * KiB);
    }
  };
  await succeed(a, 'deploy', built, '--as', 'deployed');
  expectHoles(b, 'deployed');
  fs.renameSync(built, a.path('images'));
  await until(() => b.has('images'));
  await cluster.inSync();
  expectHoles(b, 'images');
  await succeed(a, 'undeploy', 'images');
  await succeed(a, 'rollback');
  for (const node of [a, b]) {
    expectHoles(node, 'images');
    const packs = join(node.stateDir, 'packs');
    expect(fs.readdirSync(packs).reduce((sum, name) => sum + allocated(join(packs, name)), 0)).toBeLessThan(
      3 * MiB,
    );
  }
});

test.skipIf(!canMount)(
  'a sparse file that is longer than the free space arrives, and is kept when it is reverted',
  async () => {
    const prepare = (_a, b) => {
      mountTmpfs(b.cluster, b.home, '40m');
      fs.mkdirSync(b.dir);
      b.config = { localChanges: 'revert' };
    };
    const [, a, b] = await startCluster(2, { other: 'x' }, {}, { prepare });
    makeSparse(join(a.home, 'image'), 64 * MiB, [10 * MiB]);
    fs.renameSync(join(a.home, 'image'), a.path('image'));
    await until(() => b.has('image'));
    expect(hashOf(b.path('image'))).toBe(hashOf(a.path('image')));

    makeSparse(join(b.home, 'stray'), 64 * MiB, [20 * MiB]);
    const hash = hashOf(join(b.home, 'stray'));
    fs.renameSync(join(b.home, 'stray'), b.path('stray'));
    const { id } = await until(async () => (await b.kept())[0]);
    await succeed(b, 'kept', 'restore', id, '--to', join(b.home, 'back'));
    expect(hashOf(join(b.home, 'back'))).toBe(hash);
  },
);
