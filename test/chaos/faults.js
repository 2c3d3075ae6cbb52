// Deploys to real agents while killing, pausing and partitioning them. chaos.js starts it.
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { seededRandom } from '../simulation/scheduler.js';
import { Cluster, until } from '../support/agents.js';
import { buildOf, deployBuild, startReader, warOf } from '../support/builds.js';
import { isolate } from './namespaces.js';

const { values: options } = parseArgs({
  options: {
    faults: { type: 'string' },
    nodes: { type: 'string' },
    seed: { type: 'string' },
    // Says that this process has a network namespace of its own.
    isolated: { type: 'boolean' },
  },
});

const random = seededRandom(Number(options.seed));
const cluster = new Cluster({ failureTimeout: '1s', history: { revisions: 10_000 } });
if (options.isolated) cluster.subnet = '10.74.20';
const nodes = Array.from({ length: Number(options.nodes) }, (_, index) => cluster.add(`n${index + 1}`));
const failures = [];
/** Deployments that are written once and perhaps removed once: true while one should exist. */
const markers = new Map();
const builds = [];
const counts = {};

async function throughProxies() {
  await cluster.proxyAll();
  const block = (from, to) =>
    cluster.proxies
      .filter((proxy) => [from, to].includes(proxy.from) && [from, to].includes(proxy.to))
      .forEach((proxy) => proxy.cut());
  return { block, heal: () => cluster.heal() };
}

function edit() {
  const node = random.pick(nodes);
  const removable = [...markers].filter(([name, exists]) => exists && node.has(name));
  const kind = random.pick(['build', 'build', 'add', 'remove']);
  if (kind === 'build') {
    const number = builds.length + 1;
    const replaced = (path, read) => (node.has(path) ? read(node.path(path)) : 0);
    builds.push({
      node,
      number,
      overApp: replaced('app', buildOf),
      overWar: replaced('app.bin', (file) => parseInt(fs.readFileSync(file, 'latin1'), 10)),
    });
    deployBuild(node, number);
  } else if (kind === 'remove' && removable.length > 20) {
    const [name] = random.pick(removable);
    node.remove(name);
    markers.set(name, false);
  } else {
    const name = `marker-${markers.size}`;
    node.write({ [name]: name });
    markers.set(name, true);
  }
}

async function editFor(durationMs) {
  for (
    const endMs = performance.now() + durationMs;
    performance.now() < endMs;
    await sleep(random.between(20, 400))
  )
    edit();
}

function faultsOn(network) {
  const cut = (oneWay) => async (node) => {
    for (const other of nodes.filter((each) => each !== node)) {
      network.block(node, other);
      if (!oneWay) network.block(other, node);
    }
    await editFor(random.between(300, 2500));
    network.heal();
  };
  return {
    async kill(node) {
      await node.stop('SIGKILL');
      await editFor(random.between(0, 800));
      node.spawn();
    },
    async pause(node) {
      node.process.kill('SIGSTOP');
      await editFor(random.between(200, 2000));
      node.process.kill('SIGCONT');
    },
    partition: cut(false),
    'one-way partition': cut(true),
  };
}

/** All that the kept areas and the histories give back, searched for whole builds. */
async function recoverableBuilds() {
  const found = { app: new Set(), war: new Set() };
  const listAll = async (node, list, cursor = '') => {
    const page = await node.get(`/${list}?limit=1000${cursor && `&cursor=${cursor}`}`);
    return [...page[list], ...(page.next ? await listAll(node, list, page.next) : [])];
  };
  for (const node of nodes) {
    const routes = [
      ...(await listAll(node, 'kept')).map(({ id }) => `/kept/${id}`),
      ...(await listAll(node, 'revisions')).map(({ id }) => `/revisions/${id}/replaced`),
    ];
    for (const route of routes) {
      const bytes = Buffer.from(await (await node.request(route)).arrayBuffer());
      const text = bytes.toString('latin1');
      for (const [, number] of text.matchAll(/(?:^|\0)(\d+)\n\1\n/g)) found.app.add(Number(number));
      for (const [, number] of text.matchAll(/(?:^|\0{12})(\d+)\n(?!\1\n)/g))
        if (bytes.includes(warOf(Number(number)))) found.war.add(Number(number));
    }
  }
  found.app.add(buildOf(nodes[0].path('app')));
  found.war.add(parseInt(nodes[0].read('app.bin'), 10));
  return found;
}

async function check(readers) {
  await until(async () => {
    // Removals that pile up on a stopped node may be taken for a runaway script.
    await nodes[0].request('/approve', { method: 'POST' });
    return (await nodes[0].status()).members.every(({ state }) => state === 'in-sync');
  }, 120_000);
  const revisions = await cluster.converged(undefined, nodes);
  for (const [name, exists] of markers)
    if (nodes[0].has(name) !== exists) failures.push(`${name} ${exists ? 'is lost' : 'came back'}`);
  const found = await recoverableBuilds();
  // A build that our own next deploy replaced on the same node may never have been seen by an agent.
  for (const { number, node } of builds) {
    const own = builds.filter((other) => other.node === node);
    if (!found.app.has(number) && !own.some(({ overApp }) => overApp === number))
      failures.push(`app of build ${number} is lost`);
    if (!found.war.has(number) && !own.some(({ overWar }) => overWar === number))
      failures.push(`app.bin of build ${number} is lost`);
  }
  const results = await Promise.all(readers.map((reader) => reader.stop()));
  for (const [index, { reads, torn }] of results.entries()) {
    if (reads === 0 || torn.length > 0)
      failures.push(`${nodes[index].name}: ${torn.length} of ${reads} reads were torn: ${torn[0]}`);
  }
  const reads = results.reduce((sum, result) => sum + result.reads, 0);
  console.log(
    `${builds.length} builds, ${markers.size} other deployments, ${revisions} revisions, ${reads} reads`,
  );
}

try {
  const faults = faultsOn(options.isolated ? isolate(cluster) : await throughProxies());
  console.log(
    `${nodes.length} nodes, partitioned by ${options.isolated ? 'network namespaces and nftables' : 'TCP proxies'}, seed ${options.seed}`,
  );
  nodes[0].write({ first: 'first' });
  for (const node of nodes) await node.start();
  const readers = nodes.map((node) => startReader(node.dir, 40));
  cluster.cleanups.push(() => Promise.all(readers.map((reader) => reader.stop())));
  for (let fault = 1; fault <= Number(options.faults); fault++) {
    const kind = random.pick(Object.keys(faults));
    counts[kind] = (counts[kind] ?? 0) + 1;
    await faults[kind](random.pick(nodes));
    await editFor(random.between(200, 1500));
    const dead = nodes.find((node) => !node.running);
    if (dead) throw new Error(`${dead.name} ended by itself`);
    if (fault % 20 === 0) console.log(`${fault} faults`);
  }
  await check(readers);
} catch (error) {
  failures.push(error.message);
} finally {
  if (failures.length > 0)
    for (const node of nodes) fs.writeFileSync(`${cluster.root}-${node.name}.log`, node.output);
  await cluster.close();
}
console.log(
  Object.entries(counts)
    .map(([kind, count]) => `${kind}: ${count}`)
    .join(', '),
);
console.log(
  failures.length === 0
    ? 'Nothing lost, nothing came back, nothing torn.'
    : `FAILED; the logs are ${cluster.root}-*.log\n${failures.join('\n')}`,
);
process.exitCode = failures.length === 0 ? 0 : 1;
