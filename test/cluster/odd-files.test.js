import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  canLimitWatches,
  FEW_WATCHES,
  canMount,
  isRoot,
  run,
  startCluster,
  unprivileged,
  until,
} from '../support/cluster.js';
import { readTree, writeTree } from '../support/files.js';

test('an edit that keeps size and mtime is replicated, live or offline', async () => {
  const [cluster, a, b] = await startCluster(
    2,
    { file: 'one' },
    {},
    { prepare: (first) => fs.utimesSync(first.path('file'), 1.7e9, 1.7e9) },
  );
  const edit = (text) => {
    b.write({ file: text });
    fs.utimesSync(b.path('file'), 1.7e9, 1.7e9);
  };
  edit('two');
  await a.holds({ file: 'two' });
  await b.stop();
  edit('six');
  await b.start();
  expect(await cluster.converged({ file: 'six' })).toBe(3);
});

test('an older file that is copied back is the newest change', async () => {
  const [cluster, a, b] = await startCluster(2, { 'shop.war': 'v1' });
  await b.stop();
  a.write({ 'shop.war': 'v2' });
  await until(async () => (await a.status()).revision.number === 2);
  b.write({ 'shop.war': 'from the backup' });
  fs.utimesSync(b.path('shop.war'), 1e9, 1e9);
  await b.start();
  await cluster.converged({ 'shop.war': 'from the backup' });
  expect(fs.statSync(a.path('shop.war')).mtimeMs).toBe(1e12);
});

test.each(['swap', 'in-place'])('every change of type is one revision, with apply: %s', async (apply) => {
  const [cluster, a] = await startCluster(
    2,
    { 'app/keep': 'k', 'app/x': 'file', x: 'file' },
    { apply, settleTime: '50ms' },
  );
  const makers = {
    file: (path) => a.write({ [path]: 'file' }),
    directory: (path) => a.write({ [`${path}/x`]: 'inner' }),
    link: (path) => fs.symlinkSync('keep', a.path(path)),
  };
  let revision = 1;
  for (const path of ['x', 'app/x']) {
    for (const type of ['directory', 'link', 'file', 'link', 'directory', 'file']) {
      a.process.kill('SIGSTOP');
      a.remove(path);
      makers[type](path);
      a.process.kill('SIGCONT');
      expect(await cluster.converged()).toBe(++revision);
    }
  }
});

test('names keep their bytes', async () => {
  const [cluster, a, b] = await startCluster(2);
  const names = [
    'Readme',
    'README',
    'caf\u00e9',
    'cafe\u0301',
    ' ',
    '-rf',
    'a\nb',
    'a\\b',
    '*',
    '...',
    'x~',
    '__proto__',
    'app##002.war',
    '\ufffd',
    '😀',
    'n'.repeat(255),
  ].map((name) => Buffer.from(name));
  names.push(Buffer.from([0x63, 0xe9]), Buffer.from([0xed, 0xb3, 0xa9]), Buffer.alloc(255, 0xff));
  const at = (node, ...parts) =>
    Buffer.concat([Buffer.from(node.dir), ...parts.flatMap((part) => [Buffer.from('/'), part])]);
  for (const name of names) {
    fs.mkdirSync(at(a, name));
    fs.writeFileSync(at(a, name, name), name);
    fs.symlinkSync(name, at(a, name, Buffer.from('link')));
  }
  await until(() => fs.readdirSync(b.dir).length === names.length);
  await cluster.converged();
  for (const name of names) fs.writeFileSync(at(b, name, name), 'edited');
  await until(() => names.every((name) => fs.readFileSync(at(a, name, name), 'utf8') === 'edited'));
  await cluster.converged();
  expect((await a.status()).content).toMatchObject({ deployments: names.length, files: 2 * names.length });
});

const canFoldCase =
  canMount &&
  fs.existsSync('/dev/fuse') &&
  fs.existsSync('/dev/loop-control') &&
  fs.existsSync('/usr/sbin/mount.exfat-fuse');

test.runIf(canFoldCase)(
  'on a filesystem that folds case, a second spelling is a listed problem and overwrites nothing',
  async () => {
    const prepare = (_a, { cluster, dir }) => {
      const image = join(cluster.root, 'exfat.img');
      execFileSync('truncate', ['-s', '64M', image]);
      execFileSync('/usr/sbin/mkfs.exfat', [image]);
      const device = execFileSync('losetup', ['--find', '--show', image], { encoding: 'utf8' }).trim();
      cluster.cleanups.push(() => void execFileSync('losetup', ['--detach', device]));
      execFileSync('/usr/sbin/mount.exfat-fuse', [device, dir], { stdio: 'ignore' });
      cluster.cleanups.push(() => void execFileSync('umount', [dir]));
    };
    const [cluster, a, b] = await startCluster(2, undefined, {}, { prepare });
    a.write({ Readme: 'first', other: '1' });
    await b.holds({ Readme: 'first', other: '1' });
    a.write({ README: 'second', 'app/x': 'lower', 'app/X': 'upper' });
    await until(
      async () => (await a.status()).problems.filter(({ code }) => code === 'name-collision').length === 2,
    );
    a.write({ other: '2' });
    await b.holds({ Readme: 'first', other: '2' });
    for (const path of ['README', 'app/X']) a.remove(path);
    await b.holds({ Readme: 'first', other: '2', 'app/x': 'lower' });
    await cluster.inSync();
    expect(a.files()).toEqual(b.files());
    expect((await a.get('/revisions')).revisions.filter(({ origin }) => origin === 'b')).toEqual([]);
  },
);

test('paths longer than PATH_MAX, and a thousand levels deep, replicate and are removed', async () => {
  const [cluster, a, b] = await startCluster(2, { other: 'o' });
  for (const [name, depth] of [
    ['l'.repeat(250), 24],
    ['d', 1000],
  ]) {
    // Built from the bottom up, so that no call here needs a long path.
    const [tree, above] = ['tree', 'above'].map((scratch) => join(cluster.root, scratch));
    writeTree(tree, { file: 'bottom' });
    for (let level = 0; level < depth; level++) {
      fs.mkdirSync(above);
      fs.renameSync(tree, join(above, name));
      fs.renameSync(above, tree);
    }
    fs.renameSync(tree, a.path(`deep${depth}`));
  }
  const bottoms = async (node) =>
    (await run('find', ['.', '-name', 'file', '-size', '1', '-printf', '%d\n'], { cwd: node.dir })).stdout
      .split('\n')
      .filter(Boolean)
      .sort();
  await until(async () => (await bottoms(b)).length === 2);
  expect(await bottoms(b)).toEqual(['1002', '26']);
  await cluster.inSync();
  execFileSync('bash', ['-c', 'rm -rf deep*'], { cwd: b.dir });
  await until(() => fs.readdirSync(a.dir).length === 1);
});

test('a mode arrives with a script and on its own, and setuid does not travel', async () => {
  const [cluster, a, b] = await startCluster(
    2,
    { 'bin/run': '#!' },
    {},
    { prepare: (first) => fs.chmodSync(first.path('bin/run'), 0o755) },
  );
  const mode = (path) => fs.statSync(b.path(path)).mode & 0o7777;
  expect(mode('bin/run')).toBe(0o755);
  fs.chmodSync(a.path('bin/run'), 0o6700);
  await until(() => mode('bin/run') === 0o700);
  fs.chmodSync(a.path('bin'), 0o1750);
  await until(() => mode('bin') === 0o1750);
  expect(await cluster.inSync()).toBe(3);
});

test('a pipe is a listed problem, and holds nothing up', async () => {
  const [cluster, a, b] = await startCluster(2, { 'app/one': '1' });
  execFileSync('mkfifo', [b.path('app/pipe')]);
  expect(await a.problem('unsupported-type')).toMatchObject({ node: 'b', path: 'app/pipe' });
  a.write({ 'app/one': 'one', 'app/two': '2' });
  await cluster.converged({ 'app/one': 'one', 'app/two': '2' });
  expect([a.has('app/pipe'), b.has('app/pipe')]).toEqual([false, true]);
  b.remove('app/pipe');
  await until(async () => (await a.status()).problems.length === 0);
});

test('nothing is read, written or removed through a symlink', async () => {
  // b never scans its edits in time, so it meets the symlinks while it applies.
  const prepare = (_a, second) => (second.config = { watcher: 'polling', settleTime: '3s' });
  const [cluster, a, b] = await startCluster(
    2,
    { 'one/sub/x': 'x', 'two/sub/x': 'x', 'two/sub/y': 'y' },
    {},
    { prepare },
  );
  const outside = join(cluster.root, 'outside');
  const files = { x: 'private', y: 'private' };
  writeTree(outside, files);
  b.process.kill('SIGSTOP');
  for (const path of ['one/sub', 'two/sub']) {
    b.remove(path);
    fs.symlinkSync(outside, b.path(path));
  }
  a.write({ 'one/sub/x': 'new' });
  a.remove('two/sub/y');
  await until(async () => (await a.status()).content.files === 2);
  b.process.kill('SIGCONT');
  await cluster.converged();
  expect(readTree(outside)).toEqual(files);
  expect(Object.values(a.files())).not.toContain('private');
});

const asUser = { prepare: (...nodes) => nodes.forEach(unprivileged) };

test('a directory that becomes unreadable is a listed problem, and nothing is removed', async () => {
  const files = { 'app/secret/x': 'x', 'app/index': 'i', other: '1' };
  const [cluster, a, b] = await startCluster(2, files, {}, asUser);
  fs.chmodSync(b.path('app/secret'), 0);
  expect(await a.problem('unreadable')).toMatchObject({ node: 'b', path: 'app/secret' });
  expect((await b.status()).state).toBe('degraded');
  b.write({ other: '2' });
  await a.holds({ ...files, other: '2' });
  fs.chmodSync(b.path('app/secret'), 0o755);
  expect(await cluster.converged({ ...files, other: '2' })).toBe(2);
});

test.each(['swap', 'in-place'])(
  'read-only directories and files can be updated and removed by an ordinary user, with apply: %s',
  async (apply) => {
    const [cluster, a] = await startCluster(2, { other: 'o' }, { apply }, asUser);
    const deploy = async (files) => {
      a.process.kill('SIGSTOP');
      if (a.has('app')) execFileSync('chmod', ['-R', 'u+w', a.path('app')]);
      if (files) a.write(files);
      else a.remove('app');
      if (files) execFileSync('chmod', ['-R', 'a-w', a.path('app')]);
      a.process.kill('SIGCONT');
      return cluster.converged();
    };
    expect(await deploy({ 'app/lib/one': '1', 'app/two': '2' })).toBe(2);
    expect(await deploy({ 'app/lib/one': 'one' })).toBe(3);
    expect(await deploy({ 'app/lib/one': 'uno', 'app/two': 'due' })).toBe(4);
    expect(await deploy(null)).toBe(5);
  },
);

test('a deployment with hard links in it can be updated', async () => {
  const prepare = (first) => {
    first.write({ 'app/a': 'x' });
    for (const name of ['b', 'c']) fs.linkSync(first.path('app/a'), first.path(`app/${name}`));
  };
  const [cluster, , b] = await startCluster(2, undefined, {}, { prepare });
  b.write({ 'app/b': 'b', 'app/c': 'c' });
  await cluster.converged({ 'app/a': 'x', 'app/b': 'b', 'app/c': 'c' });
});

test.runIf(isRoot)(
  "another user's directory is a listed problem, and its mode is not taken for an edit",
  async () => {
    const [cluster, a, b] = await startCluster(2, { 'app/dir/x': 'x' }, {}, asUser);
    fs.chownSync(b.path('app/dir'), 0, 0);
    fs.chmodSync(a.path('app/dir'), 0o775);
    expect(await a.problem('cannot-apply')).toMatchObject({ node: 'b', path: 'app' });
    fs.chownSync(b.path('app/dir'), 65534, 65534);
    expect(await cluster.converged()).toBe(2);
  },
);

test.runIf(isRoot)("another user's node-local files are not taken from it by an exchange", async () => {
  const [, a, b] = await startCluster(2, { 'app/one': '1' }, { ignore: ['logs/'] }, asUser);
  b.write({ 'app/logs/server.log': 'log' });
  a.write({ 'app/one': 'one', 'app/two': '2' });
  expect((await a.problem('cannot-apply')).message).toMatch(/app\/logs .*apply: in-place/);
  await b.stop();
  await b.start({ apply: 'in-place' });
  await b.holds({ 'app/one': 'one', 'app/two': '2', 'app/logs/server.log': 'log' });
  expect(fs.statSync(b.path('app/logs')).uid).toBe(0);
});

test('a deployment that is moved away leaves no watches behind', async () => {
  const [cluster, a] = await startCluster(1, { 'app/a/b/x': '', 'app/c/x': '', other: '' });
  const info = `/proc/${a.process.pid}/fdinfo`;
  const watches = () =>
    fs.readdirSync(info).flatMap((fd) => fs.readFileSync(join(info, fd), 'utf8').match(/^inotify/gm) ?? [])
      .length;
  await until(() => watches() === 5);
  fs.renameSync(a.path('app'), join(cluster.root, 'away'));
  await until(() => watches() === 1);
});

const MANY = Object.fromEntries(
  Array.from({ length: 9000 }, (_, index) => [`app/${index % 3}/${index}`, '']),
);

test('when the watch queue overflows, all files arrive and the limit is named', async () => {
  const first = { 'app/0/x': '', 'app/1/x': '', 'app/2/x': '', 'late/x': '' };
  const [cluster, a, b] = await startCluster(2, first, { rescanInterval: '1h' });
  a.process.kill('SIGSTOP');
  a.write(MANY);
  const limit = Number(fs.readFileSync('/proc/sys/fs/inotify/max_queued_events', 'utf8'));
  for (let event = 0; event < limit; event++) fs.utimesSync(a.path(`app/${event % 3}/x`), event, event);
  a.write({ 'late/y': 'its event is dropped' });
  a.process.kill('SIGCONT');
  expect((await a.problem('watch-limit')).message).toContain('fs.inotify.max_queued_events');
  await until(() => b.has('late/y') && b.has('app/2/8999'));
  await cluster.inSync();
  expect((await b.status()).content.files).toBe(9005);
});

test.runIf(canLimitWatches())(
  'when watches run out, the agent scans instead and names the limit',
  async () => {
    const files = { 'a/x': '', 'b/x': '', 'c/d/x': '' };
    const [, a, b] = await startCluster(
      2,
      files,
      { rescanInterval: '1h' },
      { prepare: (first) => (first.options = { wrap: FEW_WATCHES }) },
    );
    expect((await a.problem('watch-limit')).message).toContain('fs.inotify.max_user_watches');
    a.write({ 'c/d/x': 'unwatched' });
    await b.holds({ ...files, 'c/d/x': 'unwatched' });
  },
);
