import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { newCluster, until } from '../support/cluster.js';
import { doctor, matching } from '../support/doctor.js';
import { startEtcd } from '../support/etcd.js';
import { startPostgres } from '../support/postgres.js';

test('doctor reads etcd and the stores, finds its peers in etcd, and writes to none', async () => {
  const cluster = newCluster();
  const [etcd, postgres] = await Promise.all([startEtcd(1), startPostgres()]);
  cluster.cleanups.push(etcd.close, postgres.close);
  const [url, path] = [await postgres.newDatabase(), join(cluster.root, 'store')];
  const config = (cluster.config = {
    peers: [],
    coordinator: { type: 'etcd', endpoints: etcd.endpoints },
    stores: [
      { type: 'postgres', url },
      { type: 'directory', path },
    ],
  });
  const [a, b, c] = ['a', 'b', 'c'].map((name) => cluster.add(name));
  expect(await doctor(a, config)).toMatchObject({
    code: 0,
    fine: expect.stringMatching(/lists 0 running agents.* is empty.* can be made/s),
  });
  const tables = await postgres.query(url, "SELECT FROM pg_tables WHERE tablename LIKE 'deploysync%'");
  expect([tables, fs.existsSync(path)]).toEqual([[], false]);

  a.write({ page: 'the page' });
  await a.start();
  await until(async () => (await a.status()).stores.every(({ revision }) => revision === 1));
  const dead = `http://${c.host}:12379`;
  const [running, joiner, wrong] = await Promise.all([
    doctor(a, config),
    doctor(b, { ...config, coordinator: { type: 'etcd', endpoints: [dead, ...etcd.endpoints] } }),
    doctor(c, {
      coordinator: { type: 'etcd', endpoints: [dead] },
      stores: [
        { type: 'postgres', url: url.replace('pg-s3cret', 'mistyped') },
        { type: 'directory', path: join(cluster.root, 'unmounted/store') },
        { type: 'directory', path: a.home },
      ],
    }),
  ]);
  expect(running).toMatchObject({ code: 0, notes: expect.not.stringMatching(/^(?!permissions)./m) });
  expect(joiner).toMatchObject({ code: 0, notes: expect.stringContaining(`etcd: cannot use ${dead}`) });
  expect(joiner.fine).toMatch(/holds revision 1.*holds revision 1.*peers: a .* has the secret and the same/s);
  expect(wrong.problems).toEqual(
    matching(
      /^etcd: cannot use \S+ connect ECONNREFUSED \S+ => start it/,
      /^stores: .*password authentication failed.* => .*"url"/,
      /^stores: .*the directory above it is missing => mount/,
      /^stores: .*which is not a store's => choose an empty/,
    ),
  );
  expect(JSON.stringify(wrong)).not.toContain('mistyped');
});
