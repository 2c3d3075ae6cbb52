// What is measured of deploysync alone.
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../test/support/agents.js';
import { assertSame, flushDisk, MiB, smallFiles, writeRandomFile } from './content.js';
import { logs } from './contenders.js';
import { acrossSites } from './sites.js';
import { manyNodes } from './many-nodes.js';
import { anonymousMB, bytesRead, cpuSeconds, median, repeat, seconds, watchPeak } from './measure.js';

/** Asks the nodes for their status ten times a second while `work` runs. */
async function whileAsking(nodes, work) {
  let [slowest, done] = [0, false];
  const asking = nodes.map(async (node) => {
    await until(node.status);
    for (; !done; await sleep(100)) slowest = Math.max(slowest, await seconds(node.status));
  });
  await work();
  done = true;
  await Promise.all(asking);
  return {
    slowestMs: slowest * 1000,
    lost: nodes.filter(({ output }) => output.includes('lost a peer')).length,
  };
}

function memoryWith(count, mostBytes) {
  const files = `${count.toLocaleString('en')} files`;
  return async (cluster) => {
    const nodes = ['n1', 'n2'].map((name) => cluster.add(name));
    const [founder, joiner] = nodes;
    await cluster.proxyAll();
    smallFiles(founder.dir, count, mostBytes);
    flushDisk();
    const peaks = [watchPeak(founder.spawn().process.pid)];
    const founding = await seconds(() => logs(founder, 'ready'));
    peaks.push(watchPeak(joiner.spawn().process.pid));
    let joining;
    const { slowestMs, lost } = await whileAsking(nodes, async () => {
      joining = await seconds(() => logs(joiner, 'ready'));
    });
    await sleep(25_000);
    const { pid } = joiner.process;
    // A median, as the one collection that gives memory back may fall in this time.
    const idleCpu = median(
      await repeat(5, async () => {
        const before = cpuSeconds(pid);
        await sleep(3000);
        return (cpuSeconds(pid) - before) / 3;
      }),
    );
    const idle = Math.max(...nodes.map((node) => anonymousMB(node.process.pid)));
    const peak = Math.max(...peaks.map((stop) => stop()));

    await joiner.stop();
    assertSame(founder.dir, joiner.dir);
    const wire = () => cluster.bytesSentBy(founder) + cluster.bytesSentBy(joiner);
    const wireBefore = wire();
    const restart = await seconds(() => logs(joiner.spawn(), 'ready'));
    return {
      [`${files}: first scan (s)`]: founding,
      [`${files}: join, through a counting proxy (s)`]: joining,
      [`${files}: peak memory, either node (MB)`]: peak,
      [`${files}: idle memory, either node (MB)`]: idle,
      [`${files}: idle CPU (%)`]: idleCpu * 100,
      [`${files}: slowest /status during the join (ms)`]: slowestMs,
      [`${files}: false failovers`]: lost,
      [`${files}: restart (s)`]: restart,
      [`${files}: restart, on the wire (KB)`]: (wire() - wireBefore) / 1000,
      [`${files}: restart, bytes read with the program itself (MB)`]: bytesRead(joiner.process.pid) / 1e6,
    };
  };
}

async function hugeFile(cluster) {
  const nodes = ['n1', 'n2'].map((name) => cluster.add(name));
  for (const node of nodes) await node.start();
  const upload = join(cluster.root, 'upload');
  writeRandomFile(upload, 2048);
  flushDisk();
  const peaks = nodes.map((node) => watchPeak(node.process.pid));
  let time;
  const { slowestMs, lost } = await whileAsking(nodes, async () => {
    time = await seconds(() => logs(nodes[0], 'applied', fs.renameSync(upload, nodes[1].path('huge.bin'))));
  });
  assertSame(nodes[0].dir, nodes[1].dir);
  return {
    '2 GiB file: deploy (s)': time,
    '2 GiB file: peak memory, either node (MB)': Math.max(...peaks.map((stop) => stop())),
    '2 GiB file: slowest /status (ms)': slowestMs,
    '2 GiB file: false failovers': lost,
  };
}

async function fanOut(cluster) {
  const nodes = Array.from({ length: 16 }, (_, index) => cluster.add(`n${index + 1}`));
  await cluster.proxyAll();
  for (const node of nodes) await node.start();
  await cluster.inSync();
  const upload = join(cluster.root, 'upload');
  writeRandomFile(upload, 50);
  const origin = nodes[7];
  const applied = nodes.filter((node) => node !== origin).map((node) => logs(node, 'applied'));
  const time = await seconds(() => Promise.all(applied, fs.renameSync(upload, origin.path('shop.bin'))));
  for (const node of nodes) assertSame(origin.dir, node.dir);
  return {
    '50 MiB to 16 nodes, through counting proxies (s)': time,
    '50 MiB to 16 nodes: most copies that leave one node':
      Math.max(...nodes.map((node) => cluster.bytesSentBy(node))) / (50 * MiB),
  };
}

async function failover(cluster) {
  const nodes = ['n1', 'n2', 'n3'].map((name) => cluster.add(name));
  nodes[0].write({ file: 'first' });
  for (const node of nodes) await node.start();
  const after = async (signal) => {
    const times = await repeat(5, async (round) => {
      await cluster.converged();
      const { master: name } = await nodes[0].status();
      const master = nodes.find((node) => node.name === name);
      const [writer, reader] = nodes.filter((node) => node !== master);
      master.process.kill(signal);
      const time = await seconds(() => logs(reader, 'applied', writer.write({ file: `${signal} ${round}` })));
      await master.stop('SIGKILL');
      await master.start();
      return time;
    });
    return median(times);
  };
  return {
    'Master killed: until a change is on another node (s)': await after('SIGKILL'),
    'Master silent (SIGSTOP): the same (s)': await after('SIGSTOP'),
  };
}

export const alone = {
  failover,
  memory10k: memoryWith(10_000),
  memory100k: memoryWith(100_000),
  // Of 200 to 400 bytes, so that the disk is not what is measured.
  memory400k: memoryWith(400_000, 400),
  memory1m: memoryWith(1_000_000, 400),
  huge: hugeFile,
  fanout: fanOut,
  ...manyNodes,
  sites: acrossSites,
};
