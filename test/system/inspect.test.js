import { expect, test } from 'vitest';
import { newCluster, until } from '../support/cluster.js';
import { decisionsIn, dryRun } from '../support/dry-run.js';
import { startEtcd } from '../support/etcd.js';
import { startPostgres } from '../support/postgres.js';

test('a dry run finds its peers in etcd, and verify mends the bytes and records in PostgreSQL', async () => {
  const cluster = newCluster();
  const [etcd, postgres] = await Promise.all([startEtcd(1), startPostgres()]);
  cluster.cleanups.push(etcd.close, postgres.close);
  const url = await postgres.newDatabase();
  cluster.config = {
    peers: [],
    coordinator: { type: 'etcd', endpoints: etcd.endpoints },
    stores: [{ type: 'postgres', url }],
  };
  const [a, b] = [cluster.add('a'), cluster.add('b')];
  a.write({ page: 'the page', other: 'another' });
  await a.start();
  await until(async () => (await a.status()).stores[0].revision === 1);

  b.write({ page: 'from the image' });
  const keys = async () => (await etcd.ctl('get', '--prefix', '', '--keys-only')).stdout;
  const before = await keys();
  expect(decisionsIn((await dryRun(b)).stdout)).toEqual([
    ['join', 'update', 'page', 'rejected', expect.any(String)],
  ]);
  expect(await keys()).toBe(before);

  await postgres.query(
    url,
    "UPDATE deploysync_packs SET bytes = convert_to(replace(convert_from(bytes, 'UTF8'), 'the page', 'ROT page'), 'UTF8')",
  );
  await postgres.query(url, "DELETE FROM deploysync_items WHERE path = 'other'");
  const found = await a.cli('verify');
  expect([found.code, found.stdout]).toEqual([
    1,
    expect.stringMatching(/^differs .*: other: .*\ncorrupt .*: page: /),
  ]);
  expect(found.stdout).not.toContain('pg-s3cret');
  expect(await a.cli('verify', '--repair')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('2 mended'),
  });
  expect([(await a.cli('verify')).code, await a.keptTexts()]).toEqual([0, ['ROT page']]);

  await postgres.crash();
  expect(await a.cli('verify')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^incomplete +a: cannot read the store/),
  });
});
