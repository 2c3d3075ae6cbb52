import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { bytesBelow, fingerprint } from '../support/files.js';
import { startPostgres } from '../support/postgres.js';
import { startProxy } from '../support/proxy.js';

let postgres;
beforeAll(async () => void (postgres = await startPostgres()));
afterAll(() => postgres?.close());

/** Just over the MiB that makes a collection worthwhile, so that one follows every deploy. */
const megabyte = () => randomBytes(550_000).toString('hex');
const storesOf = async (node) => (await node.status()).stores;
const level = (node) =>
  until(async () => (await storesOf(node)).every(({ available, lag }) => available && lag === 0));
const storedNumber = async (url) =>
  JSON.parse((await postgres.query(url, 'SELECT head FROM deploysync_heads'))[0].head).revision.number;

async function wipe(...nodes) {
  for (const node of nodes) {
    await node.stop('SIGKILL');
    for (const path of [node.dir, node.stateDir]) fs.rmSync(path, { recursive: true });
  }
}

/** A database behind a proxy that can be closed to it. */
async function reachableDatabase(cluster) {
  const url = await postgres.newDatabase();
  const proxy = await startProxy(new URL(url).host);
  cluster.cleanups.push(() => proxy.close());
  const { host } = new URL(url);
  return {
    url,
    proxied: url.replace(host, proxy.address),
    down: () => proxy.retarget('127.0.0.1:1'),
    up: () => proxy.retarget(host),
  };
}

test('after every node is wiped, empty agents get content, history and tombstones from PostgreSQL', async () => {
  const url = await postgres.newDatabase();
  const [one, two] = [megabyte(), megabyte()];
  const [cluster, a, b, c] = await startCluster(
    3,
    { 'site/index.html': 'hello', app: one, old: 'old' },
    { stores: [{ type: 'postgres', url }] },
  );
  await c.stop();
  fs.writeFileSync(Buffer.concat([Buffer.from(b.path('site/')), Buffer.of(0xff)]), 'raw');
  await until(async () => (await a.status()).revision.number === 2);
  await b.put('app', two);
  await b.cli('undeploy', 'old');
  const [files, { revisions }, { content }] = [
    fingerprint(a.dir),
    await a.get('/revisions'),
    await a.status(),
  ];
  expect(JSON.stringify(await b.status()) + a.output).not.toContain('s3cret');
  expect((await b.cli('status')).stdout).toMatch(/postgres:\/\/127\S+ +write-through +available +4 +0/);

  await wipe(a, b);
  await Promise.all([a.start(), b.start()]);
  await cluster.converged();
  expect([fingerprint(b.dir), (await b.get('/revisions')).revisions, (await b.status()).content]).toEqual([
    files,
    revisions,
    content,
  ]);
  expect(content.tombstones).toBe(1);

  // A node from before the removal finds it still in force. Old content is there for a master that never had it.
  await c.start();
  await cluster.converged();
  expect(c.has('old')).toBe(false);
  await wipe(c);
  const { master } = await a.status();
  const [first, second] = master === 'a' ? [a, b] : [b, a];
  await first.stop();
  expect((await second.cli('rollback', '--deployment', 'app')).code).toBe(0);
  expect(second.read('app')).toBe(one);
});

test('PostgreSQL crashing in the middle of a write leaves no half revision, and the commit waits for it', async () => {
  const url = await postgres.newDatabase();
  const [cluster, a, b] = await startCluster(
    2,
    { 'site/index.html': 'one' },
    { stores: [{ type: 'postgres', url }] },
  );
  // The write has moved the head and written its items by the time it meets this lock.
  const blocker = new pg.Client(url).on('error', () => {});
  await blocker.connect();
  await blocker.query('BEGIN; LOCK deploysync_revisions');
  const deployed = b.cli(
    'deploy',
    join(cluster.build({ 'site/index.html': 'two', 'site/new.html': 'new' }), 'site'),
  );
  await until(
    async () =>
      (
        await postgres.query(
          url,
          "SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE 'INSERT INTO deploysync_revisions%'",
        )
      ).length > 0,
  );
  await postgres.crash();
  expect((await b.problem('commits-held')).message).toContain('changes wait');
  a.write({ dropped: 'meanwhile' });
  expect([b.files(), (await b.status()).revision.number, await storesOf(b)]).toMatchObject([
    { 'site/index.html': 'one' },
    1,
    [{ available: false }],
  ]);

  // A held edit does not keep a node that restarts from being ready.
  await a.stop();
  await a.start();

  for (const node of [a, b]) node.process.kill('SIGSTOP');
  await postgres.server.start();
  expect([
    await storedNumber(url),
    (await postgres.query(url, 'SELECT FROM deploysync_items')).length,
  ]).toEqual([1, 2]);
  for (const node of [a, b]) node.process.kill('SIGCONT');
  expect((await deployed).code).toBe(0);
  await cluster.converged({ 'site/index.html': 'two', 'site/new.html': 'new', dropped: 'meanwhile' });
  await level(b);
  expect(await storedNumber(url)).toBe((await b.status()).revision.number);
});

test("a write-behind store's queue outlasts a failover and a restart, holds writers when full, and drains at a stop", async () => {
  const cluster = newCluster();
  const database = await reachableDatabase(cluster);
  cluster.config = {
    stores: [{ type: 'postgres', url: database.proxied, mode: 'write-behind', queue: 3, drainTimeout: '8s' }],
  };
  const [a, b] = ['a', 'b'].map((name) => cluster.add(name));
  a.write({ app: '1' });
  await a.start();
  await b.start();
  await level(b);
  database.down();
  for (const text of ['2', '3']) expect((await b.put('app', text)).state).toBe('healthy');
  await b.problem('store-unavailable');
  await a.stop('SIGKILL');
  await b.stop('SIGKILL');
  await b.start();
  expect((await b.put('app', '4')).state).toBe('healthy');
  const waiting = b.put('app', '5');
  await b.problem('commits-held');
  expect([b.read('app'), await storesOf(b)]).toMatchObject([
    '4',
    [{ available: false, revision: 1, lag: 3 }],
  ]);
  database.up();
  expect((await waiting).state).toBe('healthy');
  await level(b);
  expect(
    await postgres.query(database.url, 'SELECT FROM deploysync_revisions WHERE step IS NOT NULL'),
  ).toHaveLength(4);

  database.down();
  await b.put('app', '6');
  await b.problem('store-unavailable');
  const stopped = b.stop();
  database.up();
  expect([await stopped, await storedNumber(database.url)]).toEqual([0, 6]);
});

test('an out-of-date store brings back nothing that was removed', async () => {
  const cluster = newCluster({ policy: { removalTrackingTime: 0 } });
  const [backup, stale] = ['backup', 'stale'].map((name) => join(cluster.root, name));
  const database = await reachableDatabase(cluster);
  cluster.config.stores = [
    { type: 'directory', path: backup },
    { type: 'postgres', url: database.proxied },
  ];
  const [a, b] = ['a', 'b'].map((name) => cluster.add(name));
  a.write({ app: 'app', removed: 'removed' });
  await a.start();
  await b.start();
  execFileSync('cp', ['-a', backup, stale]);
  await a.cli('undeploy', 'removed');
  await until(async () => (await b.status()).content.tombstones === 0);
  const putBack = () => execFileSync('sh', ['-c', 'rm -r "$1"; cp -a "$2" "$1"', 'sh', backup, stale]);

  // Beside running nodes, it is brought up to date.
  putBack();
  await a.put('app', 'newer');
  await cluster.converged({ app: 'newer' });
  await level(a);

  // Empty nodes wait for every store, and take the newest.
  await wipe(a, b);
  putBack();
  database.down();
  a.spawn();
  expect((await a.problem('commits-held')).message).toContain("may hold the cluster's content");
  expect([a.files(), (await a.request('/readyz')).status]).toEqual([{}, 503]);
  database.up();
  await b.start();
  await cluster.converged({ app: 'newer' });

  // An empty node that has had only the old store loses what it took from there to a node that knows better.
  await b.stop();
  await wipe(a);
  putBack();
  await a.start({ stores: [cluster.config.stores[0]] });
  await a.put('other', 'other');
  await b.start({ stores: [cluster.config.stores[0]] });
  await cluster.converged({ app: 'newer', other: 'other' });
});

test('the masters of two partitions that write to one store lose nothing', async () => {
  const url = await postgres.newDatabase();
  const [cluster, a, b] = await startCluster(
    2,
    { first: '' },
    { failureTimeout: '1s', stores: [{ type: 'postgres', url, mode: 'write-behind' }] },
    { proxied: true },
  );
  await cluster.partition(b);
  await Promise.all([a.put('from-a', 'a'), b.put('from-b', 'b')]);
  for (const node of [a, b]) await node.holds({ first: '', 'from-a': 'a', 'from-b': 'b' });
  cluster.heal();
  await cluster.converged();
  await level(a);
  await wipe(a, b);
  await a.start();
  expect(a.files()).toEqual({ first: '', 'from-a': 'a', 'from-b': 'b' });
});

test('old content is evicted to a lower store, comes back for a rollback, and is purged there by retention', async () => {
  const cluster = newCluster({ history: { maxBytes: '1.5MB', revisions: 8 } });
  const backup = join(cluster.root, 'backup');
  cluster.config.stores = [{ type: 'directory', path: backup }];
  const a = cluster.add('a');
  const versions = Array.from({ length: 7 }, megabyte);
  await a.start();
  for (const version of versions) await a.put('app', version);
  await until(() => bytesBelow(join(a.stateDir, 'packs')) < 4e6);
  expect((await a.get('/revisions')).revisions).toHaveLength(7);

  // With the store away, the live version and the most recent old one are still here, and the oldest is not.
  fs.renameSync(join(backup, 'lists'), join(backup, 'away'));
  expect(
    await Promise.all(
      [7, 6, 1].map(async (number) => (await a.request(`/export?revision=${number}`)).status),
    ),
  ).toEqual([200, 200, 404]);
  fs.renameSync(join(backup, 'away'), join(backup, 'lists'));
  expect((await a.cli('rollback', '1')).code).toBe(0);
  expect(a.read('app')).toBe(versions[0]);

  expect(bytesBelow(join(backup, 'objects'))).toBeGreaterThan(7e6);
  for (let round = 0; round < 12; round++) await a.put('note', String(round));
  // However busy another deployment is, the store keeps what this one's last versions need.
  expect((await a.cli('rollback', '3', '--deployment', 'app')).code).toBe(0);
  expect(a.read('app')).toBe(versions[2]);
  for (let round = 0; round < 12; round++) await a.put('app', String(round));
  await a.put('app', versions[0]);
  await until(() => bytesBelow(join(backup, 'objects')) < 2.5e6);
  await level(a);
  await wipe(a);
  await a.start();
  expect(a.files()).toEqual({ app: versions[0], note: '11' });
});

test('what a store has lost is written again before it is evicted', async () => {
  const cluster = newCluster({ history: { maxBytes: '1.5MB' } });
  const backup = join(cluster.root, 'backup');
  const a = await cluster.add('a', { stores: [{ type: 'directory', path: backup }] }).start();
  const first = megabyte();
  await a.put('app', first);
  const [folder] = fs.readdirSync(join(backup, 'objects'));
  for (const name of fs.readdirSync(join(backup, 'objects', folder)))
    fs.writeFileSync(join(backup, 'objects', folder, name), 'rot');
  for (let round = 0; round < 5; round++) await a.put('app', megabyte());
  await until(() => bytesBelow(join(a.stateDir, 'packs')) < 3e6);
  expect((await a.cli('rollback', '1')).code).toBe(0);
  expect(a.read('app')).toBe(first);
});

test('a disk in each node is written by that node, and one that is not mounted is not taken for an empty one', async () => {
  const disk = ({ home }) => join(home, 'disk');
  const prepare = (...nodes) => {
    for (const node of nodes) {
      fs.mkdirSync(disk(node));
      node.config = { stores: [{ type: 'directory', path: './disk/backup', shared: false }] };
    }
  };
  const [, a, b] = await startCluster(2, { app: 'app', removed: 'removed' }, {}, { prepare });
  await a.cli('undeploy', 'removed');
  await until(() => fs.readdirSync(join(disk(b), 'backup/history')).some((name) => name.endsWith('-2')));
  await b.stop();
  await wipe(a, b);
  fs.renameSync(disk(b), `${disk(b)}.away`);
  b.spawn();
  expect((await b.problem('commits-held')).message).toContain('the directory above it is missing');
  fs.renameSync(`${disk(b)}.away`, disk(b));
  await b.holds({ app: 'app' });
});

test('a node that was behind takes the later revisions from the store, and can roll back among them', async () => {
  const url = await postgres.newDatabase();
  const [, a, b] = await startCluster(2, { app: '1' }, { stores: [{ type: 'postgres', url }] });
  await b.stop();
  for (const text of ['2', '3', '4']) await a.put('app', text);
  await a.stop();
  await b.start();
  await b.holds({ app: '4' });
  expect((await b.cli('rollback')).code).toBe(0);
  expect(b.read('app')).toBe('3');
});

test('a store that can be read but not written is listed once, and commits wait for it', async () => {
  const url = await postgres.newDatabase();
  const [, a] = await startCluster(1, { app: 'one' }, { stores: [{ type: 'postgres', url }] });
  await postgres.query(url, 'ALTER TABLE deploysync_heads ADD CONSTRAINT refuse CHECK (false) NOT VALID');
  const deployed = a.put('app', 'two');
  await until(() => postgres.server.output.split('violates check constraint "refuse"').length > 4);
  expect([a.read('app'), a.output.match(/"code":"commits-held"/g).length]).toEqual(['one', 1]);
  await postgres.query(url, 'ALTER TABLE deploysync_heads DROP CONSTRAINT refuse');
  expect((await deployed).state).toBe('healthy');
});

test('a read-only store is read and never written, and one of another cluster is left alone', async () => {
  const url = await postgres.newDatabase();
  await startCluster(1, { app: 'production' }, { stores: [{ type: 'postgres', url }] });
  const copy = await newCluster({ stores: [{ type: 'postgres', url, readOnly: true }] })
    .add('copy')
    .start();
  expect(copy.files()).toEqual({ app: 'production' });
  expect((await copy.put('app', 'experiment')).state).toBe('healthy');

  const [, stranger] = await startCluster(1, { other: 'other' });
  await stranger.stop();
  await stranger.start({ stores: [{ type: 'postgres', url, mode: 'write-behind' }] });
  expect((await stranger.problem('store-unavailable')).message).toContain('another cluster');
  expect([await storedNumber(url), stranger.files()]).toEqual([1, { other: 'other' }]);
});
