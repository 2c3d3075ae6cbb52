import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { cli, newCluster, startCluster, until } from '../support/cluster.js';
import { decisionsIn, dryRun } from '../support/dry-run.js';

const CRASH_AT = fileURLToPath(new URL('../support/crash-at.js', import.meta.url));

/** Any write, link or rename below `root` changes a ctime. */
const stamps = (root) =>
  ['', ...fs.readdirSync(root, { recursive: true })].map((name) => [
    name,
    fs.lstatSync(join(root, name), { bigint: true }).ctimeNs,
  ]);

const effectsIn = (output, title) =>
  output
    .split('\n\n')
    .find((section) => section.startsWith(title))
    .split('\n')
    .slice(2)
    .map((line) => line.split(/ {2,}/).slice(0, 2).join(' '))
    .sort();

/** Has a dry run change nothing, and the real join then decide the same. Resolves to its output. */
async function rehearseAndJoin(node, member, config = {}) {
  const { cluster } = node;
  const traces = async () => {
    const { revision, members } = await member.status();
    return [
      revision,
      members.map(({ name }) => name),
      await member.decisions(),
      stamps(node.home),
      stamps(join(member.stateDir, 'packs')),
    ];
  };
  const before = await traces();
  const { code, stdout, stderr } = await dryRun(node, { peers: [member.listen], ...config });
  expect([code, stderr]).toEqual([0, '']);
  expect(await traces()).toEqual(before);
  await node.start(config);
  await cluster.inSync();
  const decided = (await node.decisions()).slice(0, -before[2].length || undefined);
  const real = decided.map(({ occasion, kind, path, accepted, reason }) => [
    occasion,
    kind,
    path,
    accepted ? 'accepted' : 'rejected',
    reason,
  ]);
  expect(decisionsIn(stdout).sort()).toEqual(real.sort());
  return stdout;
}

test('a dry run decides as the join then does: for a new server, for offline edits after a crash, and for a merge', async () => {
  const files = { 'shop/index.html': 'live', 'blog/post': 'post', 'old.txt': 'old', 'same.txt': 'same' };
  const [cluster, a, b] = await startCluster(2, files, { ignore: ['*.log'], server: 'tomcat' });
  a.remove('old.txt');
  await cluster.inSync(undefined, () => !b.has('old.txt'));

  const c = cluster.add('c');
  c.options = { nodeFlags: ['--import', CRASH_AT], env: { CRASH_AT: '1', CRASH_ON: 'rename' } };
  c.write({
    'shop/index.html': 'from the image',
    'shop/access.log': 'node-local',
    'WEB-INF/own': "the server's",
    'old.txt': 'old',
    'same.txt': 'same',
    'new/page': 'new',
  });
  const fresh = await rehearseAndJoin(c, b, { ignore: [] });
  expect(fresh).toMatch(
    /^Asked b; the master is a, at revision 2\.\nThis node has no records[^]*ignore rules \["\*\.log"\] hold/,
  );
  expect(
    decisionsIn(fresh)
      .map((row) => row.slice(1, 4).join(' '))
      .sort(),
  ).toEqual(['addition new accepted', 'reincarnation old.txt rejected', 'update shop/index.html rejected']);
  expect(effectsIn(fresh, 'On the other nodes')).toEqual(['add new/']);
  expect(effectsIn(fresh, 'On c').filter((line) => line !== 'replace same.txt')).toEqual([
    'fetch blog/',
    'keep a copy of old.txt',
    'keep a copy of shop/index.html',
    'remove old.txt',
    'replace shop/index.html',
  ]);
  expect((await c.kept()).map(({ path }) => path).sort()).toEqual(['old.txt', 'shop/index.html']);
  expect(await dryRun(c)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('another agent is using'),
  });

  // It dies with a file in place and not recorded, which is no edit.
  c.process.kill('SIGUSR2');
  await until(() => c.output.includes('armed'));
  a.write({ 'blog/post': 'applied' });
  expect([await c.exited, c.read('blog/post')]).toEqual(['SIGKILL', 'applied']);
  c.write({ 'shop/index.html': 'offline, and earlier', 'new/page': 'offline' });
  c.remove('same.txt');
  await a.put('later.txt', 'later');
  a.write({ 'shop/index.html': 'later' });
  a.remove('blog');
  await cluster.inSync(undefined, () => !b.has('blog') && b.read('shop/index.html') === 'later');
  const offline = await rehearseAndJoin(c, b);
  expect(decisionsIn(offline)).toHaveLength(4);
  expect(effectsIn(offline, 'On the other nodes')).toEqual(['remove same.txt', 'replace new/page']);
  expect(effectsIn(offline, 'On c')).toEqual([
    'fetch later.txt',
    'keep a copy of blog/',
    'keep a copy of shop/index.html',
    'remove blog/',
    'replace shop/index.html',
  ]);

  await Promise.all([a.stop(), b.stop()]);
  await c.put('later.txt', 'apart, and earlier');
  await c.put('apart.txt', 'apart');
  await cluster.inSync(undefined, () => c.has('apart.txt'));
  await c.stop();
  expect(await dryRun(c)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/no peer answers .*connection refused.*would run alone/),
  });
  await a.start();
  await a.put('later.txt', 'the latest');
  await cluster.inSync();
  c.write({ 'apart.txt': 'and edited offline' });
  const merge = await rehearseAndJoin(c, a);
  expect(merge).toContain('has diverged');
  expect(
    decisionsIn(merge)
      .map((row) => row.slice(0, 4).join(' '))
      .sort(),
  ).toEqual([
    'join update apart.txt accepted',
    'merge addition apart.txt accepted',
    'merge update later.txt rejected',
  ]);
  expect(effectsIn(merge, 'On c')).toEqual(['keep a copy of later.txt', 'replace later.txt']);
});

test('a dry run says that it would found an empty cluster, need files to merge, revert its edits, or be refused, and makes no directory', async () => {
  const cluster = newCluster();
  const mergePolicy = join(cluster.root, 'merge.mjs');
  fs.writeFileSync(
    mergePolicy,
    'export default { merge: async (path, ours, others, { read }) => ({ content: await read(ours) }) };',
  );
  cluster.config = { policy: { mergePolicy } };
  const [a, b] = [await cluster.add('a').start({ site: { name: 'lon' } }), cluster.add('b')];
  b.write({ 'app/page': 'first' });
  const founding = await rehearseAndJoin(b, a);
  expect(founding).toContain('The cluster has no content yet');
  expect(effectsIn(founding, 'On the other nodes')).toEqual(['add app/']);
  expect(founding).toMatch(/master's policy settings hold .*site: lon[^]*remotes of the site lon/);
  await b.stop();
  b.write({ 'app/page': 'edited' });
  a.write({ 'app/page': 'edited too' });
  await until(async () => (await a.status()).revision.number === 2);
  expect((await dryRun(b)).stdout).toMatch(
    /needs the files, which a dry run does not send[^]*policy failed on 1 decision, which a real join may decide otherwise/,
  );
  expect(await rehearseAndJoin(b, a, { localChanges: 'revert' })).toMatch(
    /rejected +this node has localChanges: revert/,
  );

  // Of the two members, only a has a site.
  const stranger = cluster.add('c', { site: { name: 'nyc', remotes: [{ name: 'lon', peers: [a.listen] }] } });
  const [viaA, viaB] = await Promise.all([
    dryRun(stranger, { peers: [a.listen] }),
    dryRun({ ...stranger, name: 'd' }, { peers: [b.listen] }),
  ]);
  expect(viaA).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/site lon and the other of nyc.*of its own.*send its content to lon/),
  });
  expect(viaB.stdout).toContain('would be refused: one side is of site lon and the other of nyc');

  const temporary = cluster.build({});
  const home = cluster.build({});
  const flags = ['agent', '--dry-run', '--name', 'b', '--dir', join(home, 'missing'), '--peers', a.listen];
  // The port is in use, so binding it would fail.
  const { stdout } = await cli([...flags, '--listen', a.listen, '--secret-file', cluster.secretFile], {
    env: { TMPDIR: temporary },
  });
  expect(stdout).toMatch(/would be refused: a node named b is already running[^]*fetch +app\//);
  expect([fs.readdirSync(home), fs.readdirSync(temporary)]).toEqual([[], []]);
  expect(await cli(flags, { env: { DEPLOYSYNC_SECRET: 'x'.repeat(40) } })).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/secret.*found a cluster of its own/),
  });
});

test('a dry run of an immutable node says whether it would keep its content, or have the cluster go back to it', async () => {
  const immutable = { policy: { type: 'immutable' } };
  const prepare = (_a, b) => (b.config = immutable);
  const [cluster, a, b] = await startCluster(2, { page: 'founded', other: 'other' }, {}, { prepare });
  await b.stop();
  await a.put('page', 'changed');
  await cluster.inSync();
  b.write({ other: 'offline' });
  const { stdout } = await dryRun(b);
  expect(stdout).toContain('It would keep its own');
  expect(effectsIn(stdout, 'On b')).toEqual(['keep a copy of other', 'replace other']);

  await a.stop();
  await a.start(immutable);
  const overruled = await rehearseAndJoin(b, a);
  expect(overruled).toContain("would go back to this node's content");
  expect(effectsIn(overruled, 'On the other nodes')).toEqual(['replace page']);
  await cluster.converged({ page: 'founded', other: 'other' });
});
