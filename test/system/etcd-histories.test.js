import { expect, test } from 'vitest';
import { newCluster, until } from '../support/cluster.js';
import { startEtcd } from '../support/etcd.js';
import { foundApart, ownProblem, ownProblems, rejoin, seesForeign, stopAll } from '../support/histories.js';

test('under etcd a lone master takes a shared history, and a foreign side keeps out until it adopts', async () => {
  const cluster = newCluster();
  const etcd = await startEtcd(1);
  cluster.cleanups.push(() => etcd.close());
  const [a, b, i, x, y] = [...'abixy'].map((name) => cluster.add(name));
  await foundApart([i], { app: 'image' });
  await Promise.all([foundApart([a, b], { app: 'production' }), foundApart([x, y], { app: 'staging' })]);
  // By its revision, this side would win an election.
  for (const text of ['one', 'two', 'staging']) await x.put('app', text);
  await stopAll(cluster.nodes);

  cluster.config = { coordinator: { type: 'etcd', endpoints: etcd.endpoints } };
  await i.start();
  await Promise.all([rejoin(a), rejoin(b)]);
  await cluster.converged({ app: 'production' });
  expect([(await a.status()).master, await i.keptTexts()]).toEqual(['i', ['image']]);
  await ownProblem(i, 'history-replaced');

  await Promise.all([rejoin(x), rejoin(y)]);
  await seesForeign([x, y], [a, b, i]);
  await seesForeign([a, b, i], [x, y]);
  expect((await x.put('app', 'from x')).error.code).toBe('foreign-history');
  expect((await a.put('app', 'second')).nodes.map(({ name, state }) => `${name} ${state}`)).toEqual([
    'a healthy',
    'b healthy',
    'i healthy',
  ]);
  expect([(await x.status()).master, x.files()]).toEqual([null, { app: 'staging' }]);
  await until(async () => (await ownProblems(x)).map(({ code }) => code).join() === 'foreign-history');

  await i.stop();
  await until(async () => ['a', 'b'].includes((await a.status()).master));

  expect((await x.cli('adopt')).code).toBe(0);
  expect([x.files(), y.files()]).toEqual([{ app: 'second' }, { app: 'second' }]);
  await cluster.converged({ app: 'second' });
});
