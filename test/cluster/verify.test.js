import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { LmdbDatabase } from '../../dist/src/repository/index/lmdb-database.js';
import { cli, newCluster, startCluster, unprivileged, until } from '../support/cluster.js';
import {
  badSectorIn,
  canCorrupt,
  corrupt,
  corruptLink,
  corruptStored,
  inMemory,
} from '../support/corrupt.js';
import { remoteOf, Sites } from '../support/sites.js';

const CRASH_AT = fileURLToPath(new URL('../support/crash-at.js', import.meta.url));

const parse = (text) =>
  text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));

async function verify(node, query = '') {
  const events = parse(await (await node.request(`/verify${query}`, { method: 'POST' })).text());
  const of = (type) => events.filter((event) => event.type === type);
  const names = (some) => some.map(({ node: name, place, path }) => `${name} ${place} ${path}`).sort();
  const unmended = names(of('repair').filter(({ mended }) => !mended));
  return { ...events.at(-1), of, found: names(of('difference')), unmended };
}

const packs = (node) => join(node.stateDir, 'packs');

describe.skipIf(!canCorrupt)('silent corruption', () => {
  test('is found in files, stores and history, and is mended with the bad bytes kept', async () => {
    const war = randomBytes(400_000).toString('hex');
    const files = { 'site/index.html': 'the home page', 'site/a.css': 'the first styles', 'big.bin': war };
    const prepare = (...nodes) => {
      inMemory(...nodes);
      nodes[0].cluster.config = {
        stores: [{ type: 'directory', path: join(nodes[0].cluster.root, 'lower') }],
      };
    };
    const [cluster, a, b, c] = await startCluster(3, files, {}, { prepare });
    const lower = join(cluster.root, 'lower');
    files['site/a.css'] = 'the second styles';
    a.write({ 'site/a.css': files['site/a.css'] });
    const revision = await cluster.converged(files);
    await until(async () => (await a.status()).stores[0].revision === revision);
    expect(await b.cli('verify')).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^Read 9 files .* on 3 nodes: no differences\.\n$/),
    });
    expect((await cli(['verify', '--url', b.url])).stderr).toContain('this needs the token');

    // Of the home page, only c's live file is left sound.
    for (const node of [a, b]) corrupt(node.path('site/index.html'));
    for (const root of [packs(a), packs(b), packs(c), lower]) corruptStored(root, 'the home page');
    corrupt(c.path('big.bin'));
    corruptStored(packs(c), war.slice(500_000, 500_040));
    corruptStored(packs(b), 'the first styles');
    // An edit that cannot ship while it is open, beside a corrupt file.
    const open = fs.openSync(b.path('site/a.css'), 'r+');
    fs.writeSync(open, 'OUR');
    const expected = [
      'a directory site/index.html',
      'a lower-store site/index.html',
      'a store site/index.html',
      'b directory site/index.html',
      'b store site/a.css',
      'b store site/index.html',
      'c directory big.bin',
      'c store big.bin',
      'c store site/index.html',
    ];
    const first = await verify(c);
    expect(first).toMatchObject({ found: expected, ok: false, complete: true });
    expect(first.of('changing')).toMatchObject([{ node: 'b', path: 'site' }]);
    const printed = await b.cli('verify', '--json');
    expect([printed.code, parse(printed.stdout).at(-1).differences]).toEqual([1, expected.length]);
    expect([a.read('site/index.html'), await a.kept()]).toEqual(['ROT home page', []]);

    const { nodes } = await b.get('/locate?path=site/index.html');
    expect(
      nodes.map(({ state, stored, record, disk }) => [state, stored, record.hash === disk.hash]),
    ).toEqual([
      ['corrupt', 'corrupt', false],
      ['corrupt', 'corrupt', false],
      ['in-sync', 'corrupt', true],
    ]);
    expect((await a.cli('locate', 'site/a.css')).stdout).toMatch(/^b +2 +edited .* sound /m);

    const repaired = await b.cli('verify', '--repair');
    expect(repaired.stdout).toContain('9 differences, 9 mended.');
    expect(repaired.code).toBe(0);
    expect(await verify(a)).toMatchObject({ found: [], ok: true });
    expect([a.files(), c.files(), (await a.status()).revision.number]).toEqual([files, files, revision]);
    expect(await a.keptTexts()).toEqual(Array(3).fill('ROT home page'));
    expect(await b.keptTexts()).toContain('ROT first styles');
    expect(await c.keptTexts()).toContain(`ROT${war.slice(3)}`);
    fs.closeSync(open);
    await cluster.converged({ ...files, 'site/a.css': 'OUR second styles' });

    await c.stop();
    await until(async () => (await a.status()).members.some(({ state }) => state === 'unreachable'));
    expect(await a.cli('verify')).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/c: it is unreachable[^]*result is incomplete/),
    });
    expect(await a.cli('locate', 'nowhere')).toMatchObject({
      code: 1,
      stdout: 'No answer from c: it is unreachable\n',
    });
    expect(await a.cli('locate', '../secret')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('below the content directory'),
    });

    for (const node of [a, b]) corrupt(node.path('site/index.html'), 'BAD');
    for (const root of [packs(a), packs(b), join(lower, 'objects')])
      corruptStored(root, 'the home page', 'BAD');
    expect(await verify(a, '?repair')).toMatchObject({ differences: 5, mended: 0, ok: false });
    expect(a.read('site/index.html')).toBe('BAD home page');
  });

  test('is not published after swaps, a crash in one, restarts or a touch, and an edit that hides its mtime is', async () => {
    const files = { 'site/rotten': 'sound bytes', 'site/edited': 'old', 'site/x': '0', 'site/y': '0' };
    const [cluster, a, b] = await startCluster(2, files, {}, { prepare: inMemory });
    const deploy = async (text) => {
      Object.assign(files, { 'site/x': text, 'site/y': text });
      a.write({ 'site/x': text, 'site/y': text });
    };
    const settled = async () => {
      await cluster.inSync(undefined, () => b.read('site/y') === files['site/y']);
      expect([a.files(), b.read('site/rotten')]).toEqual([files, 'ROTnd bytes']);
    };
    fs.symlinkSync('x', a.path('site/link'));
    await cluster.inSync(undefined, () => b.has('site/link'));
    corrupt(b.path('site/rotten'));
    for (const text of ['1', '2']) {
      await deploy(text);
      await settled();
    }

    // It dies with both unchanged files linked into staging, and their new ctimes noted nowhere.
    await b.stop();
    await b.start({}, { nodeFlags: ['--import', CRASH_AT], env: { CRASH_AT: '2', CRASH_ON: 'linkSync' } });
    b.process.kill('SIGUSR2');
    await until(() => b.output.includes('armed'));
    await deploy('3');
    expect(await b.exited).toBe('SIGKILL');
    const { ctimeMs, mtimeMs } = fs.statSync(b.path('site/edited'));
    await until(() => Date.now() > ctimeMs + 20);
    b.write({ 'site/edited': (files['site/edited'] = 'new') });
    fs.utimesSync(b.path('site/edited'), new Date(), (mtimeMs + 0.0005) / 1000);
    expect(fs.statSync(b.path('site/edited')).mtimeMs).toBe(mtimeMs);
    await b.start();
    await settled();

    // The three displaced trees share the file, and go in one sweep.
    await b.stop();
    const database = new LmdbDatabase(join(b.stateDir, 'index.mdb'));
    const displaced = database.table('meta').get('displaced');
    const filler = Array.from({ length: 64 }, (_, index) => ({ slot: `gone${index}`, path: 'gone' }));
    database.table('meta').put('displaced', [...displaced, ...filler]);
    await database.close();
    expect(fs.statSync(b.path('site/rotten')).nlink).toBe(4);
    await b.start();
    await until(() => fs.statSync(b.path('site/rotten')).nlink === 1);
    await until(() => fs.lstatSync(b.path('site/link')).nlink === 1);
    expect((await b.get('/locate?path=site/link')).nodes.map(({ state }) => state)).toEqual([
      'in-sync',
      'in-sync',
    ]);
    await b.stop();
    await corruptLink(b, 'site/link', 'z');
    await b.start();
    await settled();

    expect((await verify(a)).found).toEqual(['b directory site/link', 'b directory site/rotten']);
    await b.stop();
    for (const path of ['site/link', 'site/rotten']) fs.lutimesSync(b.path(path), new Date(), new Date());
    await b.start();
    await settled();
    expect(fs.readlinkSync(a.path('site/link'))).toBe('x');
    expect(await verify(a, '?repair')).toMatchObject({ differences: 2, ok: true });
    await cluster.converged(files);
    expect(await b.keptTexts()).toContain('z');

    // With two names, touched, and then moved.
    fs.linkSync(b.path('site/rotten'), b.path('site/twin'));
    // A link changes the first name's ctime too, and no watch event says so.
    fs.chmodSync(b.path('site/rotten'), fs.statSync(b.path('site/rotten')).mode);
    await cluster.converged(Object.assign(files, { 'site/twin': 'sound bytes' }));
    corrupt(b.path('site/rotten'));
    expect((await verify(a)).found).toEqual(['b directory site/rotten', 'b directory site/twin']);
    fs.utimesSync(b.path('site/rotten'), new Date(), new Date());
    b.write({ 'site/x': (files['site/x'] = 'scanned') });
    await cluster.inSync(undefined, () => a.read('site/x') === 'scanned');
    expect(a.files()).toEqual(files);
    fs.renameSync(b.path('site/rotten'), b.path('site/moved'));
    expect(await a.problem('corrupt')).toMatchObject({ node: 'b', path: 'site/moved' });
    expect(a.files()).toEqual(files);
    expect((await verify(a)).found).toContain('b directory site/moved');
  });

  test('does not reach another site, which waits for a good copy', async () => {
    const sites = new Sites(newCluster, { lon: 1, nyc: 1 });
    const [lon, nyc] = sites.nodes;
    await sites.send('lon', 'nyc');
    inMemory(lon);
    const files = { 'page.txt': 'the home page', 'big.bin': randomBytes(400_000).toString('hex') };
    lon.write(files);
    await lon.start();
    await lon.cluster.converged(files);
    for (const path of Object.keys(files)) corrupt(lon.path(path));
    for (const bytes of ['the home page', files['big.bin'].slice(0, 40)]) corruptStored(packs(lon), bytes);
    await nyc.start();
    await remoteOf(lon, 'nyc', ({ held }) => held.length === 2);
    expect(await verify(lon, '?repair')).toMatchObject({ differences: 4, mended: 0 });
    expect([nyc.files(), (await verify(nyc)).ok]).toEqual([{}, true]);

    for (const [path, bytes] of Object.entries(files)) await lon.put(path, bytes);
    expect(await verify(lon, '?repair')).toMatchObject({ ok: true });
    await sites.converged(files);
  });
});

test('a file that the disk cannot read is written again, and one that the agent may not read fails the verify', async () => {
  const files = { 'site/page': 'the page', secret: 'secret' };
  const prepare = (_a, b) => {
    unprivileged(b);
    b.options = { ...b.options, nodeFlags: badSectorIn(b.path('site/page')) };
  };
  const [cluster, a, b] = await startCluster(2, files, {}, { prepare });
  b.process.kill('SIGUSR2');
  await until(() => b.output.includes('armed'));
  expect((await a.get('/locate?path=site/page')).nodes).toMatchObject([
    { state: 'in-sync' },
    { state: 'unreadable' },
  ]);
  const repaired = await verify(a, '?repair');
  expect(repaired.of('difference')).toMatchObject([{ node: 'b', path: 'site/page', kind: 'unreadable' }]);
  expect([repaired.ok, (await verify(a)).ok, await cluster.converged(files)]).toEqual([true, true, 1]);

  fs.chmodSync(b.path('secret'), 0);
  await b.problem('unreadable');
  expect(await verify(a, '?repair')).toMatchObject({ unmended: ['b directory secret'], ok: false });
  expect([a.files(), fs.statSync(b.path('secret')).mode & 0o777]).toEqual([files, 0]);
});

test('a record that no other node bears out is written neither over the file nor to a lower store', async () => {
  const files = { 'one.txt': 'one', 'two.txt': 'two' };
  const prepare = ({ cluster }) => {
    cluster.config = { stores: [{ type: 'directory', path: join(cluster.root, 'lower') }] };
  };
  const [cluster, a] = await startCluster(1, files, {}, { prepare });
  await until(async () => (await a.status()).stores[0].revision === 1);
  await a.stop();
  const database = new LmdbDatabase(join(a.stateDir, 'index.mdb'));
  const records = database.table('records');
  records.put('one.txt', records.get('one.txt').with(6, records.get('two.txt')[6]));
  await database.close();
  await a.start();
  await cluster.inSync();
  const found = ['a directory one.txt', 'a lower-store one.txt'];
  expect(await verify(a, '?repair')).toMatchObject({ found, unmended: found });
  expect([a.files(), (await verify(a)).found]).toEqual([files, found]);

  await a.put('one.txt', 'one');
  await cluster.converged(files);
  expect(await verify(a)).toMatchObject({ found: [], ok: true });
});

test('a record that differs is mended from the node whose files bear it out, and deploys meanwhile are no differences', async () => {
  const files = { 'one.txt': 'one', 'two.txt': 'two' };
  const [cluster, a, b] = await startCluster(2, files);
  await a.stop();
  const database = new LmdbDatabase(join(a.stateDir, 'index.mdb'));
  const records = database.table('records');
  records.put('one.txt', records.get('one.txt').with(6, records.get('two.txt')[6]));
  records.put('two.txt', records.get('two.txt').with(4, 'ab-1'));
  await database.close();
  await a.start();
  await cluster.inSync();
  expect((await verify(b)).found).toEqual(['a directory one.txt', 'a records one.txt', 'a records two.txt']);
  expect(await verify(a, '?repair')).toMatchObject({
    found: ['a records one.txt', 'a records two.txt'],
    ok: true,
  });
  await cluster.converged(files);

  let deploying = true;
  const deploys = (async () => {
    for (let count = 0; count < 15; count++) await b.put('one.txt', (files['one.txt'] = `version ${count}`));
    deploying = false;
  })();
  while (deploying) expect(await verify(a, '?repair')).toMatchObject({ found: [], ok: true });
  await deploys;
  await cluster.converged(files);

  // The paused node holds the first verify up.
  b.process.kill('SIGSTOP');
  const both = [0, 1].map(() => a.request('/verify', { method: 'POST' }));
  const refused = await Promise.race(both);
  b.process.kill('SIGCONT');
  expect([refused.status, (await refused.json()).error.code]).toEqual([503, 'busy']);
  const other = (await Promise.all(both)).find((response) => response !== refused);
  expect(parse(await other.text()).at(-1).type).toBe('summary');
});
