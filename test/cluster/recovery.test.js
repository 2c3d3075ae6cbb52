import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { startCluster, until } from '../support/cluster.js';
import { bytesBelow } from '../support/files.js';

const FILES = { 'site/index.html': 'one', 'shop.war': 'shop' };
const nodeFlags = ['--import', new URL('../support/crash-at.js', import.meta.url).href];

async function arm(node, env) {
  await node.stop();
  await node.start({}, { nodeFlags, env: { CRASH_AT: '1', ...env } });
  await node.cluster.inSync();
  node.output = '';
  node.process.kill('SIGUSR2');
  await until(() => node.output.includes('armed'));
}

describe('SIGKILL after each step in turn', () => {
  const version = (number) => ({
    'app/same': 'same',
    'app/index': `${number}`,
    [`app/dir${number}/file`]: `${number}`,
  });

  test.each([
    ['an exchange', 'a', {}, {}],
    ['the portable fallback', 'a', {}, { DEPLOYSYNC_PORTABLE: '1' }],
    ['an apply in place', 'a', { apply: 'in-place' }, {}],
    ['an offer', 'b', {}, {}],
  ])('of %s is never taken for an edit', async (_what, writerName, config, env) => {
    const [cluster, a, b] = await startCluster(2, version(0), { ...config, settleTime: '20ms' });
    const writer = { a, b }[writerName];
    let crashes = 0;
    for (let step = 1; step === crashes + 1; step++) {
      await arm(b, { ...env, CRASH_AT: String(step) });
      const before = (await a.status()).revision.number;

      writer.process.kill('SIGSTOP');
      writer.write({ 'app/index': `${step}`, [`app/dir${step}/file`]: `${step}` });
      writer.remove(`app/dir${step - 1}`);
      writer.process.kill('SIGCONT');
      await until(
        async () =>
          !b.running ||
          ((await b.status()).revision.number > before && (await b.status()).state === 'in-sync'),
      );
      if (b.running) await b.stop();
      if ((await b.exited) === 'SIGKILL') crashes += 1;

      await b.start({}, { env });
      expect(await cluster.converged(version(step))).toBe(before + 1);
    }
    expect(crashes).toBeGreaterThan(2);
    expect(
      (await a.decisions()).filter(({ accepted, reason }) =>
        accepted ? writer === a : !reason.includes('untouched copy'),
      ),
    ).toEqual([]);
  });
});

describe('after SIGKILL just past a rename', () => {
  test.each([
    [
      'emptying the directory removes nothing',
      (node) => fs.readdirSync(node.dir).forEach(node.remove),
      { ...FILES, added: 'new' },
    ],
    ['removing the new file is an edit', (node) => node.remove('added'), FILES],
  ])('%s', async (_what, meddle, expected) => {
    const [cluster, a, b] = await startCluster(2, FILES);
    await arm(b, { CRASH_ON: 'rename' });
    a.write({ added: 'new' });
    await b.exited;
    meddle(b);
    await b.start();
    await cluster.converged(expected);
  });
});

test('after SIGKILL just past a chmod, changing the mode back is an edit', async () => {
  const [cluster, a, b] = await startCluster(2, FILES);
  const { mode } = fs.statSync(a.path('site'));
  await arm(b, { CRASH_ON: 'chmodSync' });
  fs.chmodSync(a.path('site'), 0o711);
  await b.exited;
  await b.start();
  expect(await cluster.converged()).toBe(2);
  fs.chmodSync(b.path('site'), mode);
  await until(() => fs.statSync(a.path('site')).mode === mode);
});

test('what a user does to a deployment while it is being exchanged still counts', async () => {
  const files = {
    'app/one': '1',
    'app/two': '2',
    'app/removed/x': 'x',
    'app/renamed': 'r',
    'app/saved': 's',
  };
  const [cluster, a, b] = await startCluster(2, files);
  // b stops itself when it has linked the last of the three files that stay.
  await arm(b, { CRASH_ON: 'linkSync', CRASH_AT: '3', CRASH_WITH: 'SIGSTOP' });
  a.write({ 'app/one': 'one', 'app/two': 'two' });
  await until(() => / T /.test(fs.readFileSync(`/proc/${b.process.pid}/stat`, 'utf8')));
  b.remove('app/removed');
  fs.renameSync(b.path('app/renamed'), b.path('app/moved'));
  b.write({ 'app/saved.tmp': 'saved' });
  fs.renameSync(b.path('app/saved.tmp'), b.path('app/saved'));
  b.process.kill('SIGCONT');
  await cluster.converged({ 'app/one': 'one', 'app/two': 'two', 'app/moved': 'r', 'app/saved': 'saved' });
  expect(a.has('app/removed')).toBe(false);
});

describe('a damaged stored object', () => {
  function damagePacks(node) {
    for (const name of fs.readdirSync(join(node.stateDir, 'packs'))) {
      const fd = fs.openSync(join(node.stateDir, 'packs', name), 'r+');
      for (let at = 0; at < fs.fstatSync(fd).size; at += 100_000) fs.writeSync(fd, 'rot', at);
      fs.closeSync(fd);
    }
  }

  test('is noticed when it is applied, and fetched again', async () => {
    const [cluster, a, b] = await startCluster(2);
    const war = randomBytes(1_000_000);
    a.write({ 'shop.bin': war });
    await until(() => b.has('shop.bin'));
    damagePacks(b);
    fs.renameSync(a.path('shop.bin'), a.path('renamed.bin'));
    await until(() => b.has('renamed.bin'));
    await cluster.converged();
    expect(fs.readFileSync(b.path('renamed.bin')).equals(war)).toBe(true);
  });

  test('is not passed on, and is mended from the content directory', async () => {
    const [cluster, a] = await startCluster(
      1,
      undefined,
      {},
      { prepare: (first) => first.write({ ...FILES, big: randomBytes(1_000_000) }) },
    );
    damagePacks(a);
    await cluster.add('b').start();
    expect(await cluster.converged()).toBe(1);
    expect(a.output).toContain('found damage in the content store');
  });
});

const index = (node) => join(node.stateDir, 'index.mdb');

test.each([
  ['lost', (node) => fs.rmSync(node.stateDir, { recursive: true }), null],
  ['without its index', (node) => fs.rmSync(index(node)), /was lost/],
  [
    'overwritten',
    (node) => fs.writeFileSync(index(node), randomBytes(fs.statSync(index(node)).size)),
    /was damaged/,
  ],
  ['cut short', (node) => fs.truncateSync(index(node), 12_288), /was damaged/],
])('a state directory that is %s makes the node a joiner with no records', async (_how, damage, message) => {
  const [cluster, a, b] = await startCluster(2, FILES);
  await b.stop();
  damage(b);
  a.write({ 'site/index.html': 'two' });
  a.remove('shop.war');
  await cluster.converged({ 'site/index.html': 'two' });
  await b.start();
  await cluster.converged({ 'site/index.html': 'two' });
  expect((await b.keptTexts()).sort()).toEqual(['one', 'shop']);
  if (message) expect((await b.problem('state-reset')).message).toMatch(message);
  else expect(b.output).toContain('has no records');
});

describe('history', () => {
  test('gives back what a revision overwrote or removed', async () => {
    const [cluster, a, b] = await startCluster(2, { 'site/index.html': 'one', 'site/old.html': 'old' });
    a.write({ 'site/index.html': 'two' });
    a.remove('site/old.html');
    expect(await cluster.converged({ 'site/index.html': 'two' })).toBe(2);
    expect((await b.cli('history')).stdout).toMatch(/^2 .* a +unchecked +- +updated site$/m);
    const target = join(cluster.root, 'restored');
    expect(await b.cli('history', 'restore', '2', '--to', target)).toMatchObject({ code: 0 });
    expect(
      ['index.html', 'old.html'].map((name) => fs.readFileSync(join(target, 'site', name), 'utf8')),
    ).toEqual(['one', 'old']);
    expect(await b.cli('history', 'restore', '2', '--to', target)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('exists already'),
    });
    expect(await b.cli('history', 'restore', '9', '--to', `${target}9`)).toMatchObject({ code: 1 });
  });

  test.each([[{ revisions: 3 }], [{ maxBytes: '3MB' }]])(
    'of a cluster that redeploys all day stops growing at %j',
    async (history) => {
      const [cluster, a, b] = await startCluster(2, FILES, { history, settleTime: '10ms' });
      let previous;
      let war;
      for (let round = 0; round < 40; round++) {
        [previous, war] = [war, randomBytes(1_000_000)];
        const [from, to] = round % 2 ? [a, b] : [b, a];
        from.write({ 'shop.war': war });
        await until(() => fs.readFileSync(to.path('shop.war')).equals(war));
      }
      const revision = await cluster.converged();
      for (const node of [a, b]) await until(() => bytesBelow(node.stateDir) < 9_000_000);
      expect(
        await b.cli('history', 'restore', String(revision), '--to', join(cluster.root, 'last')),
      ).toMatchObject({ code: 0 });
      expect(fs.readFileSync(join(cluster.root, 'last/shop.war')).equals(previous)).toBe(true);
      await cluster.add('c').start();
      await cluster.converged();
    },
  );

  test('kept content goes after keptTime', async () => {
    const [, a] = await startCluster(1, FILES, { localChanges: 'revert', history: { keptTime: '2s' } });
    a.write({ stray: 'stray' });
    await until(() => a.output.includes('kept a copy'));
    await until(async () => (await a.kept()).length === 0);
    expect(fs.readdirSync(join(a.stateDir, 'kept'))).toEqual([]);
  });
});
