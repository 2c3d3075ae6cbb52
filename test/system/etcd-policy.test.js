import { basename } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import { startCluster } from '../support/cluster.js';
import { startEtcd } from '../support/etcd.js';
import { describeJoinsAndMerges } from '../support/joins-and-merges.js';
import { startProxy } from '../support/proxy.js';

let main, other;
beforeAll(async () => void ([main, other] = await Promise.all([startEtcd(1), startEtcd(1)])));
afterAll(() => Promise.all([main?.close(), other?.close()]));

// One etcd allows no second master, so nothing would be left to merge. Here a side that is cut off
// finds another etcd at the same address, as after a restore in a second data centre.
async function useEtcd(nodes) {
  const [{ cluster }] = nodes;
  const proxies = new Map();
  for (const node of nodes) {
    const proxy = await startProxy(main.members[0].address);
    proxies.set(node, proxy);
    cluster.cleanups.push(() => proxy.close());
    node.config = {
      ...node.config,
      coordinator: { type: 'etcd', endpoints: [proxy.address], prefix: basename(cluster.root) },
    };
  }
  const [partition, heal] = [cluster.partition.bind(cluster), cluster.heal.bind(cluster)];
  let away = [];
  cluster.partition = (...side) => {
    for (const node of (away = side)) proxies.get(node).retarget(other.members[0].address);
    return partition(...side);
  };
  cluster.heal = () => {
    for (const node of away) proxies.get(node).retarget(main.members[0].address);
    heal();
  };
}

describeJoinsAndMerges((count, files, config, { prepare = () => {}, ...options }) =>
  startCluster(count, files, config, {
    ...options,
    prepare: (...nodes) => useEtcd(nodes).then(() => prepare(...nodes)),
  }),
);
