import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { canMount, mountTmpfs, newCluster, until } from '../support/cluster.js';
import { readTree } from '../support/files.js';

const LACKING = fileURLToPath(new URL('../support/lacking-symbols.js', import.meta.url));
const asNobody = (...command) =>
  spawnSync('setpriv', ['--reuid=65534', '--regid=65534', '--clear-groups', ...command], {
    encoding: 'utf8',
  });

test.skipIf(!canMount)(
  'another user can list staging in a mount point and read nothing in it, also where an earlier release had it',
  async () => {
    const cluster = newCluster();
    const a = cluster.add('a', { server: 'wildfly' });
    fs.chmodSync(cluster.root, 0o755);
    mountTmpfs(cluster, a.dir, '16m');
    fs.mkdirSync(a.path('WEB-INF/.deploysync'), { recursive: true, mode: 0o700 });
    const { ino } = fs.statSync(a.path('WEB-INF/.deploysync'));
    await a.start();
    await until(() => !a.has('WEB-INF'));
    expect(fs.statSync(a.path('.deploysync/staging.jar')).ino).toBe(ino);
    expect(asNobody('ls', a.path('.deploysync'))).toMatchObject({ status: 0, stdout: 'staging.jar\n' });
    expect(asNobody('ls', a.path('.deploysync/staging.jar')).stderr).toMatch(/Permission denied/);

    await a.stop();
    fs.chmodSync(a.path('.deploysync'), 0o700);
    a.write({ 'site/a': 'old', 'site/b': 'old' });
    await a.start({ server: undefined });
    await a.cli('deploy', `${cluster.build({ 'site/a': 'new', 'site/b': 'new' })}/site`);
    const old = fs.readdirSync(a.path('.deploysync')).find((name) => name !== 'witness');
    expect(a.read(`.deploysync/${old}/a`)).toBe('old');
    expect(asNobody('ls', a.path('.deploysync')).stdout).toContain(old);
    expect(asNobody('cat', a.path(`.deploysync/${old}/a`)).stderr).toMatch(/Permission denied/);
  },
);

test.each([
  { lacks: 'renameat2,malloc_trim', listed: [] },
  { lacks: 'renameat2,syscall', listed: ['not-atomic'] },
  { lacks: 'syncfs,fcntl,llistxattr', listed: ['writers-unseen'] },
])('a C library without $lacks loses only $listed', async ({ lacks, listed }) => {
  const cluster = newCluster();
  const a = cluster.add('a');
  const version = (text) => Object.fromEntries(Array.from({ length: 40 }, (_, n) => [`site/${n}`, text]));
  a.write(version('old'));
  await a.start({}, { env: { LACKS: lacks }, nodeFlags: ['--import', LACKING] });
  expect((await a.cli('deploy', `${cluster.build(version('new'))}/site`)).code).toBe(0);
  expect(a.files()).toEqual(version('new'));
  expect((await a.status()).problems.map(({ code }) => code)).toEqual(listed);
  // Two renames put the old tree aside, and an exchange leaves it where the new one was.
  const [old] = fs.readdirSync(`${a.stateDir}/staging`);
  expect(old.endsWith('.old')).toBe(listed.includes('not-atomic'));
});

test('in a large deployment only the directory with the changes is exchanged, and edits in it still ship', async () => {
  const cluster = newCluster();
  const a = cluster.add('a');
  const vendor = Object.fromEntries(Array.from({ length: 1000 }, (_, n) => [`site/vendor/${n}`, '']));
  const version = (text) => ({ ...vendor, 'site/app/a': text, 'site/app/lib/b': text });
  a.write(version('old'));
  await a.start();
  const before = await cluster.inSync();
  const [{ ino }, { ctimeMs }] = ['site', 'site/vendor/0'].map((path) => fs.statSync(a.path(path)));
  const opened = fs.openSync(a.path('site/app'), 'r');
  cluster.cleanups.push(() => fs.closeSync(opened));
  expect((await a.cli('deploy', `${cluster.build(version('new'))}/site`)).code).toBe(0);
  expect(readTree(`/proc/self/fd/${opened}`)).toEqual({ a: 'old', 'lib/b': 'old' });
  expect(readTree(a.path('site/app'))).toEqual({ a: 'new', 'lib/b': 'new' });
  expect(fs.statSync(a.path('site')).ino).toBe(ino);
  expect(fs.statSync(a.path('site/vendor/0')).ctimeMs).toBe(ctimeMs);

  a.write({ 'site/app/lib/b': 'edited' });
  await until(async () => (await a.status()).revision.number === before + 2);
});
