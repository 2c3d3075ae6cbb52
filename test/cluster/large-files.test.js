// The ways that make a large file fast: building it as it arrives, the hashing thread and bulk links.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { isRoot, startCluster, until } from '../support/cluster.js';
import { zipOf } from '../support/files.js';

const MB = 1_000_000;
const QUIET = { failureTimeout: '10m' };
const onLinux = test.runIf(process.platform === 'linux');

const holds = (node, path, bytes) => until(() => fs.readFileSync(node.path(path)).equals(bytes));
const count = (node, text) => node.output.split(text).length - 1;

function moveIn(node, path, bytes) {
  fs.writeFileSync(join(node.home, 'upload'), bytes);
  fs.renameSync(join(node.home, 'upload'), node.path(path));
}

function builtOn(node) {
  const directory = join(node.stateDir, 'incoming');
  return (fs.existsSync(directory) ? fs.readdirSync(directory) : []).map((name) => join(directory, name));
}

/**
 * Has `origin` read a new app/big while app/open keeps it from shipping, until `other` has built it. A receiver that
 * is slow to answer gets nothing ahead, and on a busy machine any may be: so `make` may be called again.
 */
async function buildAhead(origin, other, make) {
  for (let attempt = 0; attempt < 10; attempt++) {
    const [fd, bytes] = [fs.openSync(origin.path('app/open'), 'w'), make()];
    fs.writeSync(fd, randomBytes(8));
    moveIn(origin, 'app/big', bytes);
    const find = () => builtOn(other).find((file) => fs.readFileSync(file).equals(bytes));
    const file = await until(find, 5000, 100).catch(() => undefined);
    if (file) return { bytes, file, release: () => fs.closeSync(fd) };
    fs.closeSync(fd);
    await holds(other, 'app/big', bytes);
    await origin.cluster.inSync();
  }
  throw new Error('no file was built ahead');
}

onLinux(
  'a large file is written out before its commit, and that very file goes live, with the group of its place',
  async () => {
    const group = isRoot ? 4321 : process.getgid();
    const prepare = (...nodes) => {
      for (const directory of [nodes[0].path('app'), ...nodes.map(({ dir }) => dir)]) {
        fs.chownSync(directory, -1, group);
        fs.chmodSync(directory, 0o2755);
      }
    };
    const [cluster, a, b] = await startCluster(2, { 'app/index': 'first' }, QUIET, {
      proxied: true,
      prepare,
    });
    const entries = Object.fromEntries(
      Array.from({ length: 10 }, (_, index) => [`${index}.jar`, randomBytes(MB)]),
    );
    const deploy = async (make) => {
      const { bytes, file, release } = await buildAhead(a, b, make);
      const { ino } = fs.statSync(file);
      expect(b.has('app/big') && fs.statSync(b.path('app/big')).ino).not.toBe(ino);
      const sentBefore = cluster.bytesSentBy(a);
      release();
      await holds(b, 'app/big', bytes);
      await cluster.converged();
      expect(fs.statSync(b.path('app/big'))).toMatchObject({ ino, nlink: 1, gid: group });
      expect(cluster.bytesSentBy(a) - sentBefore).toBeLessThan(20_000);
    };
    await deploy(() => zipOf({ ...entries, first: randomBytes(9 * MB) }));
    moveIn(a, 'app/big', zipOf(entries));
    await holds(b, 'app/big', zipOf(entries));
    await cluster.inSync();

    const sentBefore = cluster.bytesSentBy(a);
    await deploy(() => zipOf({ ...entries, '2.jar': Buffer.concat([entries['2.jar'], randomBytes(5000)]) }));
    expect(cluster.bytesSentBy(a) - sentBefore).toBeLessThan(MB);
    expect((await b.cli('verify')).code).toBe(0);

    const { file, release } = await buildAhead(a, b, () => randomBytes(9 * MB));
    await b.stop('SIGKILL');
    await b.start();
    expect(fs.existsSync(file)).toBe(false);
    release();
  },
);

test('a new version that would be built from a damaged chunk arrives sound', async () => {
  const bytes = randomBytes(10 * MB);
  const [cluster, a, b] = await startCluster(
    2,
    undefined,
    {},
    { prepare: (first) => first.write({ big: bytes }) },
  );
  const packs = join(b.stateDir, 'packs');
  const [pack] = fs.readdirSync(packs).map((name) => join(packs, name));
  const fd = fs.openSync(pack, 'r+');
  fs.writeSync(fd, 'ROT', fs.readFileSync(pack).indexOf(bytes.subarray(5 * MB, 5 * MB + 8)));
  fs.closeSync(fd);
  bytes.write('changed', MB);
  moveIn(a, 'big', bytes);
  await holds(b, 'big', bytes);
  await cluster.inSync();
  await until(() => b.output.includes('found damage in the content store'));
  expect((await b.cli('verify')).code).toBe(0);
});

test('a hashing thread that dies loses nothing and is replaced, and an idle one ends', async () => {
  const nodeFlags = ['--import', fileURLToPath(new URL('../support/end-thread.js', import.meta.url))];
  const prepare = (...nodes) => nodes.forEach((node) => (node.options = { nodeFlags }));
  const [cluster, a, b] = await startCluster(2, { small: 'needs no thread' }, QUIET, { prepare });
  expect([a, b].map((node) => count(node, 'thread started'))).toEqual([0, 0]);
  for (const name of ['one', 'two']) {
    const bytes = randomBytes(34 * MB);
    moveIn(a, name, bytes);
    await until(() => b.has(name));
    await holds(b, name, bytes);
    await cluster.inSync();
  }
  expect((await b.cli('verify')).code).toBe(0);
  for (const node of [a, b]) {
    await until(() => count(node, 'thread exited') === count(node, 'thread started'));
    expect(count(node, 'thread started')).toBeGreaterThan(1);
    expect(count(node, 'lost the hashing thread')).toBe(1);
  }
});

test.each([
  ['the receiver can dial', ['b'], 1],
  ['only the sender can dial', ['a'], 1],
  ['neither can dial again', [], 0],
])('content gets a connection of its own where it can: %s', async (_, dialers, links) => {
  // A limit turns off what is sent ahead, so all is fetched.
  const settings = { ...QUIET, bandwidthLimit: '1GB' };
  const [cluster, a, b] = await startCluster(2, { file: 'first' }, settings, { proxied: true });
  await until(() => cluster.proxies.every(({ connections }) => connections > 0));
  for (const proxy of cluster.proxies) proxy.full = !dialers.includes(proxy.from.name);
  const connections = () => cluster.proxies.reduce((sum, proxy) => sum + proxy.connections, 0);
  const before = connections();
  a.write({ small: 'needs none' });
  await until(() => b.has('small'));
  expect(connections()).toBe(before);

  const bytes = randomBytes(20 * MB);
  moveIn(a, 'big', bytes);
  await holds(b, 'big', bytes);
  expect(connections() - before).toBe(links);
  if (links > 0)
    expect(Math.max(...cluster.proxies.map(({ newestBytes }) => newestBytes))).toBeGreaterThan(10 * MB);
  expect(b.output).not.toContain('lost a peer');
});
