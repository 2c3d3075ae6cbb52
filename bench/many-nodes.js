// How a cluster's cost grows with its nodes, under each coordinator.
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../test/support/agents.js';
import { startEtcd } from '../test/support/etcd.js';
import { logs } from './contenders.js';
import { anonymousMB, cpuSeconds, median, repeat, seconds } from './measure.js';

const IDLE_S = 10;

/** By the kernel's count, over every connection that an agent has: to other agents, and to etcd. */
function bytesSentTo(nodes) {
  const pids = new Set(nodes.map(({ process }) => String(process.pid)));
  const sockets = execFileSync('ss', ['-tinpH', 'state', 'established'], {
    encoding: 'utf8',
    maxBuffer: 2 ** 28,
  }).split(/\n(?=\S)/);
  const count = (socket, name) => Number(new RegExp(`${name}:(\\d+)`).exec(socket)?.[1] ?? 0);
  return sockets
    .filter((socket) => pids.has(/pid=(\d+)/.exec(socket)?.[1]))
    .reduce(
      (sum, socket) =>
        sum + count(socket, 'bytes_received') + (socket.includes(':12379') ? count(socket, 'bytes_sent') : 0),
      0,
    );
}

function growing(type, sizes) {
  return async (cluster) => {
    if (type === 'etcd') {
      const etcd = await startEtcd(3);
      cluster.cleanups.push(() => etcd.close());
      cluster.config = { peers: [], coordinator: { type, endpoints: etcd.endpoints } };
    }
    const { nodes } = cluster;
    const figures = {};
    const settled = () =>
      until(
        async () =>
          (await nodes[0].cli('wait', '--timeout', '5m')).code === 0 &&
          (await nodes[0].status()).members.length === nodes.length,
        600_000,
        500,
      );
    cluster.add('n1').write({ file: 'first' });
    await nodes[0].start();
    for (const size of sizes) {
      const joining = await seconds(async () => {
        while (nodes.length < size) await logs(cluster.add(`n${nodes.length + 1}`).spawn(), 'ready');
      });
      await settled();
      const { master: name } = await nodes[0].status();
      const { pid } = nodes.find((node) => node.name === name).process;
      const spent = async (work) => {
        const before = cpuSeconds(pid);
        await work();
        return cpuSeconds(pid) - before;
      };
      const saves = await repeat(5, async (round) => {
        await sleep(2000);
        const applied = nodes.slice(0, -1).map((node) => logs(node, 'applied'));
        let time;
        const cpu = await spent(
          async () =>
            (time = await seconds(() =>
              Promise.all(applied, nodes.at(-1).write({ file: `${size} ${round}` })),
            )),
        );
        return { time, cpu };
      });
      await sleep(5000);
      const before = bytesSentTo(nodes);
      const startMs = performance.now();
      const idleCpu = await spent(() => sleep(IDLE_S * 1000));
      const bytes = bytesSentTo(nodes) - before;
      const label = `${type}, ${size} nodes`;
      Object.assign(figures, {
        [`${label}: starting the added nodes one by one (s)`]: joining,
        [`${label}: a save, until all hold it (s)`]: median(saves.map(({ time }) => time)),
        [`${label}: the master's CPU for it (s)`]: median(saves.map(({ cpu }) => cpu)),
        [`${label}: idle traffic of the cluster (KB/s)`]: bytes / (performance.now() - startMs),
        [`${label}: the master's idle CPU (%)`]: (100 * idleCpu) / IDLE_S,
        [`${label}: the master's memory (MB)`]: anonymousMB(pid),
        [`${label}: nodes that have lost a peer`]: nodes.filter(({ output }) =>
          output.includes('lost a peer'),
        ).length,
      });
    }
    return figures;
  };
}

export const manyNodes = { etcd: growing('etcd', [10, 25, 50]), builtin: growing('built-in', [10, 25, 50]) };
