// Deploys good and bad builds to real agents while killing, pausing and partitioning them. chaos.js starts it.
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { seededRandom } from '../simulation/scheduler.js';
import { Cluster, until } from '../support/agents.js';
import { buildOf, deployBuild, startReader, warOf } from '../support/builds.js';
import {
  arrivalsOf,
  BAD,
  badBuildsOn,
  calledHealthy,
  HEALTH_CHECK,
  rolledBackWithBuilds,
} from './bad-builds.js';
import { listAll } from './list-all.js';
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

const FAULTS_PER_ROUND = 10;
const MOST_OPEN_DEPLOYS = 2;

const random = seededRandom(Number(options.seed));
const cluster = new Cluster({
  failureTimeout: '1s',
  history: { revisions: 10_000 },
  healthCheck: HEALTH_CHECK,
  rollout: { batchSize: '50%' },
});
if (options.isolated) cluster.subnet = '10.74.20';
const nodes = Array.from({ length: Number(options.nodes) }, (_, index) => cluster.add(`n${index + 1}`));
const failures = [];
/** Deployments that are written once and perhaps removed once: true while one should exist. */
const markers = new Map();
/** Those that were dropped into a directory, and those that were sent to a node's API. */
const [builds, deploys] = [[], []];
const openDeploys = new Set();
/** A round ends with bad builds only, so that no good one covers up a bad one that stands. */
let onlyBad = false;
const counts = {};

async function throughProxies() {
  await cluster.proxyAll();
  const block = (from, to) =>
    cluster.proxies
      .filter((proxy) => [from, to].includes(proxy.from) && [from, to].includes(proxy.to))
      .forEach((proxy) => proxy.cut());
  return { block, heal: () => cluster.heal() };
}

function nextBuild() {
  const bad = random.pick([true, false, false]) || onlyBad;
  return builds.length + deploys.length + 1 + (bad ? BAD : 0);
}

/** It may be refused, or cut off by a fault. Only one that is acknowledged must not be lost. */
function deploy(node) {
  const sent = { number: nextBuild(), acknowledged: false };
  deploys.push(sent);
  const request = node
    .request('/deployments/app.bin?wait=false', { method: 'PUT', body: warOf(sent.number) })
    .then(({ ok }) => (sent.acknowledged = ok))
    .catch(() => {})
    .finally(() => openDeploys.delete(request));
  openDeploys.add(request);
}

function edit() {
  const node = random.pick(nodes);
  const removable = [...markers].filter(([name, exists]) => exists && node.has(name));
  const kind = random.pick(['build', 'build', 'deploy', 'add', 'remove']);
  if (kind === 'deploy') {
    if (openDeploys.size < MOST_OPEN_DEPLOYS) deploy(node);
  } else if (kind === 'build') {
    const number = nextBuild();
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
  for (const node of nodes) {
    const routes = [
      ...(await listAll(node, '/kept')).map(({ id }) => `/kept/${id}`),
      ...(await listAll(node, '/revisions')).map(({ id }) => `/revisions/${id}/replaced`),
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

/** Lets the cluster come to rest, and looks at what it serves. */
async function endRound() {
  await Promise.all(openDeploys);
  await until(
    async () => {
      // Removals that pile up on a stopped node may be taken for a runaway script.
      await nodes[0].request('/approve', { method: 'POST' });
      const { members, rollouts, queued, problems } = await nodes[0].status();
      const resting = members.every(({ state, step }) => state === 'in-sync' && step === null);
      if (resting && rollouts.length + queued.length === 0) return true;
      throw new Error(JSON.stringify({ members, rollouts, queued, problems }));
    },
    120_000,
    250,
  );
  await cluster.converged(undefined, nodes);
  await until(async () => {
    const standing = nodes.flatMap(badBuildsOn);
    if (standing.length > 0) throw new Error(standing.join('\n'));
    const { members } = await nodes[0].status();
    if (members.every(({ health, inService }) => health === 'healthy' && inService)) return true;
    throw new Error(`a node has not returned to service: ${JSON.stringify(members)}`);
  });
}

async function checkHistories() {
  const bad = [...builds, ...deploys].flatMap(({ number }) => (number > BAD ? number : []));
  const arrivals = (await Promise.all(nodes.map((node) => arrivalsOf(node, bad)))).flat();
  failures.push(...calledHealthy(arrivals));
  const tried = new Set(arrivals.map(({ id }) => id));
  console.log(`${bad.length} bad builds, in ${tried.size} revisions`);
}

async function check(readers) {
  const revisions = await cluster.converged(undefined, nodes);
  await checkHistories();
  const excused = new Set((await Promise.all(nodes.map(rolledBackWithBuilds))).flat());
  for (const [name, exists] of markers)
    if (nodes[0].has(name) !== exists && !excused.has(name))
      failures.push(`${name} ${exists ? 'is lost' : 'came back'}`);
  const found = await recoverableBuilds();
  // A build that our own next deploy replaced on the same node may never have been seen by an agent.
  for (const { number, node } of builds) {
    const own = builds.filter((other) => other.node === node);
    if (!found.app.has(number) && !own.some(({ overApp }) => overApp === number))
      failures.push(`app of build ${number} is lost`);
    if (!found.war.has(number) && !own.some(({ overWar }) => overWar === number))
      failures.push(`app.bin of build ${number} is lost`);
  }
  for (const { number, acknowledged } of deploys)
    if (acknowledged && !found.war.has(number)) failures.push(`app.bin of deploy ${number} is lost`);
  const results = await Promise.all(readers.map((reader) => reader.stop()));
  for (const [index, { reads, torn }] of results.entries()) {
    if (reads === 0 || torn.length > 0)
      failures.push(`${nodes[index].name}: ${torn.length} of ${reads} reads were torn: ${torn[0]}`);
  }
  const reads = results.reduce((sum, result) => sum + result.reads, 0);
  console.log(
    `${builds.length} dropped builds, ${deploys.length} deploys, ${markers.size} other deployments, ${revisions} revisions, ${reads} reads`,
  );
}

try {
  const faults = faultsOn(options.isolated ? isolate(cluster) : await throughProxies());
  console.log(
    `${nodes.length} nodes, partitioned by ${options.isolated ? 'network namespaces and nftables' : 'TCP proxies'}, seed ${options.seed}`,
  );
  nodes[0].write({ first: 'first' });
  builds.push({ node: nodes[0], number: 1 });
  deployBuild(nodes[0], 1);
  for (const node of nodes) await node.start();
  const readers = nodes.map((node) => startReader(node.dir, 40));
  cluster.cleanups.push(() => Promise.all(readers.map((reader) => reader.stop())));
  for (let fault = 1; fault <= Number(options.faults); fault++) {
    const kind = random.pick(Object.keys(faults));
    counts[kind] = (counts[kind] ?? 0) + 1;
    onlyBad = fault % FAULTS_PER_ROUND === 0 || fault === Number(options.faults);
    await faults[kind](random.pick(nodes));
    await editFor(random.between(200, 1500));
    const dead = nodes.find((node) => !node.running);
    if (dead) throw new Error(`${dead.name} ended by itself, with ${await dead.exited}`);
    if (!onlyBad) continue;
    await endRound();
    console.log(`${fault} faults, ${Math.round(performance.now() / 1000)} s`);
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
    ? 'Nothing lost, nothing came back, nothing torn, no bad build standing.'
    : `FAILED; the logs are ${cluster.root}-*.log\n${failures.join('\n')}`,
);
process.exitCode = failures.length === 0 ? 0 : 1;
