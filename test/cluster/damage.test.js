import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { startCluster, until } from '../support/cluster.js';
import { canCutPower, cutPower, giveDisk } from '../support/disks.js';
import { zipOf } from '../support/files.js';

const FILES = { 'site/index.html': 'one', 'site/style.css': 'style', withdrawn: 'withdrawn' };
/** It accepts whatever it is asked about, so only the node itself can stop damage. */
const ACCEPTS_ALL = { policy: { developerMode: true } };

/** The last node has disks of its own: one for content and state, or one for each. */
function startOnDisks(count, type, disks, config = ACCEPTS_ALL, files = FILES) {
  const prepare = (...nodes) => Array.from({ length: disks }, () => giveDisk(nodes.at(-1), type));
  return startCluster(count, files, config, { prepare });
}

const reasonsOn = (node) =>
  until(async () => {
    const rejected = (await node.decisions()).filter(({ accepted }) => !accepted);
    return rejected.length > 0 && rejected.map(({ reason }) => reason).join('\n');
  });

/** Sets a ctime, which only a tool that writes the image of an unmounted ext4 can do. */
function setCtime(disk, path, ms) {
  const [image] = execFileSync(
    'sh',
    ['-c', 'losetup -nO BACK-FILE "$(findmnt -no SOURCE "$1")"', 'sh', disk.at],
    { encoding: 'utf8' },
  ).split('\n');
  disk.unmount();
  execFileSync(
    'debugfs',
    ['-w', '-R', `set_inode_field ${path.slice(disk.at.length)} ctime @${Math.round(ms / 1000)}`, image],
    { stdio: 'pipe' },
  );
  disk.mount();
  expect(Math.abs(fs.statSync(path).ctimeMs - ms)).toBeLessThan(2000);
}

describe.runIf(canCutPower)('a power cut', () => {
  test.each([
    ['ext4', 1],
    ['xfs', 2],
  ])('on %s with %i disks leaves the origin what it has shipped', async (type, disks) => {
    const [cluster, a, b] = await startOnDisks(2, type, disks);
    const many = Object.fromEntries(Array.from({ length: 50 }, (_, index) => [`big/${index}`, `${index}`]));
    let expected = FILES;
    for (const [written, removed] of [
      [{ 'site/index.html': 'two', 'new/page': 'new' }],
      [many],
      [{}, 'withdrawn'],
    ]) {
      b.write(written);
      expected = { ...expected, ...written };
      if (removed) {
        b.remove(removed);
        delete expected[removed];
      }
      await a.holds(expected);
      await cutPower([b]);
      expect(b.files()).toEqual(expected);
      await b.start();
      await cluster.converged(expected);
    }
    expect(await b.kept()).toEqual([]);
  });

  test.each([
    ['ext4', 2, 'SIGSTOP'],
    ['xfs', 2, 'SIGKILL'],
    ['xfs', 1, 'SIGTERM'],
  ])(
    'on %s does not ship the files that it has emptied (%i nodes, after %s)',
    async (type, count, signal) => {
      const [cluster, ...nodes] = await startOnDisks(count, type, 1);
      const node = nodes.at(-1);
      if (signal === 'SIGSTOP') node.process.kill(signal);
      else await node.stop(signal);
      node.remove('site/index.html');
      node.write({ 'site/index.html': 'two', 'shop.war': zipOf({ page: 'page' }) });
      node.disks[0].commitJournal();
      await cutPower([node]);
      expect([node.read('site/index.html'), node.read('shop.war')]).toEqual(['', '']);
      await node.start();
      expect(node.files()).toEqual(FILES);
      expect(await cluster.converged(FILES)).toBe(1);
      expect(await reasonsOn(nodes[0])).toContain('site/index.html was being written when the power went');
      expect((await node.kept()).map(({ path }) => path).sort()).toEqual(['shop.war', 'site/index.html']);
    },
  );

  test('that leaves a file all zeros takes the rest of that change back, and no other', async () => {
    const [cluster, , b] = await startOnDisks(2, 'ext4', 1);
    await b.stop('SIGKILL');
    b.write({ 'site/index.html': Buffer.alloc(5000), 'site/style.css': 'new style', other: 'whole' });
    execFileSync('sync', ['-f', b.dir]);
    await cutPower([b]);
    await b.start();
    await cluster.converged({ ...FILES, other: 'whole' });
    expect(await b.keptTexts()).toContain('new style');
  });

  test('in the middle of a copy does not ship the half', async () => {
    const [cluster, a, b] = await startOnDisks(2, 'ext4', 1, { ...ACCEPTS_ALL, settleTime: '1s' });
    const witness = () => fs.statSync(join(b.stateDir, 'witness')).ctimeMs;
    b.remove('site/style.css');
    // The copy goes on until the agent has seen it.
    await until(() => {
      const seen = witness() >= fs.statSync(b.path('site')).ctimeMs;
      b.write({ 'site/index.html': 'two' });
      return seen;
    });
    b.process.kill('SIGSTOP');
    execFileSync('sync', ['-f', b.dir]);
    await cutPower([b]);
    await b.start();
    expect(await cluster.converged(FILES)).toBe(1);
    expect(await reasonsOn(a)).toContain('was still changing when the power went');
    expect(await b.keptTexts()).toEqual(['two']);
  });

  test('does not keep deploys from an app that has a file open', async () => {
    const [cluster, a, b] = await startOnDisks(2, 'ext4', 1, {});
    await b.stop();
    await cutPower([b]);
    const log = fs.openSync(b.path('site/app.log'), 'a');
    cluster.cleanups.push(() => fs.closeSync(log));
    fs.writeSync(log, 'started');
    await b.start();
    a.write({ 'site/index.html': 'two' });
    await until(() => b.read('site/index.html') === 'two');
  });

  test('does not keep out a deployment whose namesake was removed before it was scanned', async () => {
    const [cluster, a, b] = await startOnDisks(2, 'ext4', 1, {});
    await b.stop('SIGKILL');
    await cutPower([b]);
    b.write({ ghost: '' });
    b.spawn({ settleTime: '10m' });
    a.write({ other: 'other' });
    await until(() => b.has('other'));
    await b.stop('SIGKILL');
    b.remove('ghost');
    await b.start({ settleTime: '100ms' });
    a.write({ ghost: 'real' });
    await cluster.converged({ ...FILES, other: 'other', ghost: 'real' });
  });

  test('leaves later edits as edits', async () => {
    const [cluster, , b] = await startOnDisks(2, 'xfs', 2, {});
    await cutPower([b]);
    b.write({ 'site/index.html': 'two' });
    b.remove('withdrawn');
    await b.start();
    await cluster.converged({ 'site/index.html': 'two', 'site/style.css': 'style' });
    b.write({ 'site/index.html': '' });
    await cluster.converged({ 'site/index.html': '', 'site/style.css': 'style' });
  });
});

describe.runIf(canCutPower)('a content volume that is restored from a snapshot', () => {
  const MOVED_ON = { 'site/index.html': 'two', 'site/style.css': 'style', added: 'added' };

  async function snapshotAndMoveOn(count, type) {
    const [cluster, ...nodes] = await startOnDisks(count, type, 2);
    const [first, node] = [nodes[0], nodes.at(-1)];
    await node.stop();
    const restore = node.disks[1].snapshot();
    await node.start();
    first.write(MOVED_ON);
    first.remove('withdrawn');
    return { cluster, first, node, restore, revision: await cluster.converged(MOVED_ON) };
  }

  test.each([
    ['a member', 2, 'ext4', () => {}],
    ['a cluster of one', 1, 'xfs', () => {}],
    [
      'a member whose files are then given new ctimes',
      2,
      'xfs',
      (node) => execFileSync('chown', ['-R', '0:0', node.dir]),
    ],
  ])('of %s catches up before it is ready, and reverts nothing', async (_whose, count, type, meddle) => {
    const { cluster, first, node, restore, revision } = await snapshotAndMoveOn(count, type);
    await node.stop();
    restore();
    meddle(node);
    await node.start();
    expect(node.files()).toEqual(MOVED_ON);
    expect(await cluster.converged(MOVED_ON)).toBe(revision);
    expect(await reasonsOn(first)).toMatch(/^damage is no edit: .*restored snapshot/m);
    expect((await node.keptTexts()).sort()).toEqual(['one', 'withdrawn']);
  });

  test('under a running agent reverts nothing either', async () => {
    const { cluster, node, restore, revision } = await snapshotAndMoveOn(2, 'ext4');
    node.process.kill('SIGSTOP');
    restore();
    node.process.kill('SIGCONT');
    expect(await cluster.converged(MOVED_ON)).toBe(revision);
    node.write({ 'site/index.html': 'three' });
    await cluster.converged({ ...MOVED_ON, 'site/index.html': 'three' });
  });

  test('is told from edits that delete the staging directory too', async () => {
    const [cluster, , b] = await startOnDisks(2, 'ext4', 2, {});
    b.remove('.deploysync');
    b.write({ 'site/index.html': 'two' });
    b.remove('withdrawn');
    await cluster.converged({ 'site/index.html': 'two', 'site/style.css': 'style' });
  });

  test('is repaired although the app has a file open', async () => {
    const { cluster, node, restore, revision } = await snapshotAndMoveOn(2, 'ext4');
    await node.stop();
    restore();
    const log = fs.openSync(node.path('site/app.log'), 'a');
    cluster.cleanups.push(() => fs.closeSync(log));
    await node.start();
    expect(node.files()).toEqual(MOVED_ON);
    expect(await cluster.converged(MOVED_ON)).toBe(revision);
  });

  test('still ships an app that is copied in after the restore', async () => {
    const { cluster, node, restore } = await snapshotAndMoveOn(2, 'ext4');
    await node.stop();
    restore();
    node.write({ 'fresh/index.html': 'fresh' });
    await node.start();
    await cluster.converged({ ...MOVED_ON, 'fresh/index.html': 'fresh' });
  });

  test('is not ready while it cannot be repaired, and offers nothing after a restart', async () => {
    const { cluster, node, restore, revision } = await snapshotAndMoveOn(2, 'ext4');
    await node.stop();
    restore();
    node.spawn({ hooks: { beforeApply: 'false' } });
    await node.problem('vetoed');
    expect(await node.problem('damaged')).toMatchObject({ node: node.name });
    expect([(await node.request('/readyz')).status, (await node.status()).state]).toEqual([503, 'degraded']);
    await node.stop('SIGKILL');
    await node.start({ hooks: {} });
    expect(await cluster.converged(MOVED_ON)).toBe(revision);
  });
});

test.runIf(canCutPower)(
  'a state directory that is restored alone does not pass the content off as edits',
  async () => {
    const [cluster, a, b] = await startOnDisks(2, 'ext4', 2);
    await b.stop();
    const restore = b.disks[0].snapshot();
    await b.start();
    a.write({ 'site/index.html': 'two', preview: 'preview' });
    await cluster.converged({ ...FILES, 'site/index.html': 'two', preview: 'preview' });
    await b.stop();
    restore();
    a.write({ 'site/index.html': 'three' });
    a.remove('preview');
    await until(async () => (await a.status()).content.tombstones === 1);
    const revision = await cluster.converged();
    await b.start();
    expect(await cluster.converged({ ...FILES, 'site/index.html': 'three' })).toBe(revision);
    expect(await reasonsOn(a)).toContain('a restored state directory');
  },
);

describe.runIf(canCutPower)('a single file with an older ctime than was recorded', () => {
  test('has gone back, and is repaired', async () => {
    const [cluster, a, b] = await startOnDisks(2, 'ext4', 1);
    await b.stop();
    b.write({ 'site/index.html': 'old' });
    setCtime(b.disks[0], b.path('site/index.html'), Date.now() - 3_600_000);
    await b.start();
    expect(await cluster.converged(FILES)).toBe(1);
    expect(await reasonsOn(a)).toContain('site/index.html is older on disk than when it was last recorded');
  });

  test('is an edit if the clock has been set back', async () => {
    const [cluster, , b] = await startOnDisks(2, 'ext4', 1, {});
    await b.stop();
    setCtime(b.disks[0], b.path('site/index.html'), Date.now() + 3_600_000);
    await b.start();
    b.write({ 'site/index.html': 'two' });
    await cluster.converged({ ...FILES, 'site/index.html': 'two' });
  });
});

test.each(['running', 'SIGTERM', 'SIGKILL'])('edits that look like damage stay edits (%s)', async (how) => {
  const files = { ...FILES, 'app/version': '1', zeros: 'text' };
  const [cluster, , b] = await startCluster(2, files);
  const aside = (name) => join(b.home, name);
  const swapApp = (out, into) => {
    fs.renameSync(b.path('app'), aside(out));
    fs.renameSync(aside(into), b.path('app'));
  };
  execFileSync('cp', ['-a', b.path('withdrawn'), aside('withdrawn')]);
  fs.renameSync(cluster.build({ version: '2' }), aside('app-2'));
  swapApp('app-1', 'app-2');
  b.write({ withdrawn: 'newer' });
  await cluster.converged({ ...files, 'app/version': '2', withdrawn: 'newer' });

  if (how !== 'running') await b.stop(how);
  b.write({ 'site/index.html': '', zeros: '\0\0\0\0' });
  execFileSync('cp', ['-p', aside('withdrawn'), b.path('withdrawn')]);
  swapApp('app-2', 'app-1');
  if (how !== 'running') await b.start();
  await cluster.converged({ ...files, 'site/index.html': '', zeros: '\0\0\0\0' });
  expect(await b.kept()).toEqual([]);
});

test.runIf(canCutPower)(
  'a node that is restored during a rollout is ready only with the last healthy revision',
  async () => {
    const [cluster, a, b] = await startOnDisks(2, 'ext4', 2, {}, { 'app/index': 'one' });
    const deploy = (files, ...flags) => a.cli('deploy', join(cluster.build(files), 'app'), ...flags);
    await b.stop();
    const restore = b.disks[1].snapshot();
    await b.start();
    const healthy = { 'app/index': 'two', 'app/new': 'two' };
    await deploy(healthy);
    // The canary lacks the new file, as the snapshot does.
    expect((await deploy({ 'app/index': 'three' }, '--canary', '1')).code).toBe(0);
    await b.stop();
    restore();
    await b.start();
    expect(b.files()).toEqual(healthy);
  },
);
