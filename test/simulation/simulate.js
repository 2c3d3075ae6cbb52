import { createHash } from 'node:crypto';
import { toRow } from '../../dist/src/repository/item-row.js';
import { MERGE_POLICIES, SITE_MERGE_POLICIES } from '../../dist/src/sync-policy/merge-policy.js';
import { LOST_DATA } from './filesystem.js';
import { adoptAt, adoptOnOneSide, foundApart, WatchedMachine } from './histories.js';
import { SimulatedNetwork } from './network.js';
import { Scheduler, seededRandom } from './scheduler.js';
import { Users } from './users.js';

const HOUR_MS = 3_600_000;

function faultsOf({ random, network, scheduler, machines, clusters, trace }) {
  const cut = (oneWay) => {
    const side =
      clusters.length > 1 && random.chance(0.6)
        ? random.pick(clusters)
        : machines.filter(() => random.chance(0.5));
    const pairs = side.flatMap(({ name }) =>
      machines
        .filter((other) => !side.includes(other))
        .flatMap((other) => [`${name}>${other.name}`, ...(oneWay ? [] : [`${other.name}>${name}`])]),
    );
    trace(`CUT ${pairs}`);
    for (const pair of pairs) network.blocked.add(pair);
    return pairs;
  };
  const heal = () => {
    trace('HEAL');
    network.blocked.clear();
  };
  return [
    (machine) => machine.crash(random.chance(0.3)),
    (machine) => machine.running && (machine.life.commitsLeft = random.between(1, 4)),
    ...Array(3).fill((machine) => machine.start()),
    () => cut(false),
    () => cut(true),
    () => network.blocked.add(`${random.pick(machines).name}>${random.pick(machines).name}`),
    heal,
    heal,
    function flap() {
      const pairs = cut(false);
      for (let turn = 1, atMs = 0; turn <= 5; turn++) {
        scheduler.after((atMs += random.between(100, 4000)), () =>
          pairs.forEach((pair) => network.blocked[turn % 2 ? 'delete' : 'add'](pair)),
        );
      }
    },
    function pause({ life }) {
      if (!life) return;
      trace(`${life.name} PAUSES`);
      life.paused = true;
      scheduler.after(random.between(100, 8000), () => (life.paused = false));
    },
    () => (network.slowestMs = random.pick([2, 5, 50, 400])),
    (machine) =>
      (machine.skewMs = random.pick([0, HOUR_MS, -HOUR_MS, random.between(-5000, 5000), 1000 * HOUR_MS])),
  ];
}

const listing = ({ files }) =>
  JSON.stringify([...files].map(([path, { hash }]) => [path, hash?.replace(/^0+/, '')]).sort());

function unsettledIn(machines) {
  const said = machines.map(({ life }) => life.node.peers.announcement);
  if (new Set(said.map(({ master }) => master)).size > 1 || !said[0].master)
    return `not one master: ${said.map(({ master }) => master)}`;
  if (said.some(({ state, head }) => state !== 'in-sync' || head?.id !== said[0].head?.id))
    return `not in sync: ${JSON.stringify(said.map(({ state, head, rollouts, service, problems }) => [state, head?.id, rollouts, service, problems]))}`;
  const seenBy = ({ life }) => JSON.stringify(Object.entries(life.node.replica.seen).sort());
  if (new Set(machines.map(seenBy)).size > 1) return 'the same head, but not the same versions seen';
  if (machines.length > 1 && said.some(({ lineage }) => lineage.history?.shared === false))
    return 'several nodes hold a history, and one calls it lone';
  const sites = said
    .flatMap((announcement) => announcement.sites)
    .filter(({ state }) => state !== 'incoming');
  const sending = sites.some(
    ({ state, queue, held }) => state !== 'online' || (queue > 0 && held.length === 0),
  );
  return sending ? `still sending: ${JSON.stringify(sites)}` : null;
}

function unsettled({ clusters, machines }) {
  const waiting = clusters.map(unsettledIn).find(Boolean);
  return (
    waiting ??
    (new Set(machines.map(listing)).size > 1 ? `diverged: ${machines.map(listing).join('\n')}` : null)
  );
}

/** Two or three sites of up to three nodes, as `[site, its nodes, the sites that it sends to]`. */
function layOutSites(random) {
  const layout = random.pick([
    { p: 'q', q: 'p' },
    { p: 'q', q: 'p' },
    { p: 'qr', q: 'pr', r: 'pq' },
    { p: 'q', q: 'r', r: 'p' },
    { p: 'r', q: 'r', r: 'pq' },
  ]);
  return Object.entries(layout).map(([site, remotes]) => [
    site,
    [...'abc'.slice(0, random.between(1, 3))].map((node) => site + node),
    [...remotes],
  ]);
}

function machinesOfSites(layout, world) {
  const addresses = (site) => layout.find(([name]) => name === site)[1].map((node) => `${node}:1`);
  return layout.map(([site, names, remotes]) =>
    names.map(
      (name) =>
        new WatchedMachine(name, world, {
          seeds: addresses(site),
          clusterSize: names.length,
          site: {
            name: site,
            remotes: remotes.map((remote) => ({ name: remote, peers: addresses(remote) })),
          },
        }),
    ),
  );
}

/** Ends all faults. Resolves to what has not come to rest in time, or to null. */
async function settle(world, broken, mostSeconds = 120, steer = () => {}) {
  const { machines, scheduler } = world;
  let waiting = 'never looked';
  for (let seconds = 0, calm = 0; seconds < mostSeconds && calm < 3; seconds++) {
    if (!broken.staysCut) world.network.blocked.clear();
    world.network.slowestMs = 5;
    for (const machine of machines) {
      machine.start();
      machine.life.commitsLeft = Infinity;
      if (!machine.life.paused) machine.life.node.member.ruleOnHeld(true);
    }
    steer();
    if (!broken.nobodyAdopts) for (const cluster of world.clusters) adoptOnOneSide(cluster, world);
    await scheduler.runFor(1000);
    waiting = unsettled(world);
    calm = waiting || machines.some(({ life }) => life.paused) ? 0 : calm + 1;
  }

  return waiting;
}

/** What the rollouts that failed had brought: history holds it, and no promise about it stands. */
function undoneOn(machines) {
  const changes = machines.flatMap(({ life }) => {
    const { history } = life.node.replica;
    return [...history.newestFirst()].flatMap(({ id, undoes }) => (undoes && history.changesOf(id)) ?? []);
  });
  return {
    hashes: changes.map(({ before }) => before?.hash),
    deployments: new Set(changes.map(({ path }) => path.split('/')[0])),
  };
}

/**
 * Runs one cluster through edits and faults, lets it settle, and checks the promises. Resolves to
 * the failures, and a digest of all that happened. `broken` breaks a rule on purpose. With `gated`,
 * the nodes have hooks and health checks, and some builds are bad. With `sites` there are several
 * clusters, which send to each other. With `policies`, the seed picks the merge policies. With
 * `apart`, the nodes start in groups that each found a history, and operators run `adopt` at any time.
 * A `story` takes the place of the random edits and faults.
 */
export async function simulate(
  seed,
  { broken = {}, story, gated = story?.gated, sites = false, policies = false, apart = false, print } = {},
) {
  const random = seededRandom(seed);
  const scheduler = new Scheduler();
  const digest = createHash('sha256');
  const sizes = [story?.nodes ?? [2, 2, 3, 3, 3, 4, 5, 6, 7]].flat();
  const names = [...'abcdefg'.slice(0, sizes.length === 1 ? sizes[0] : random.pick(sizes))];
  const layout = sites ? layOutSites(random) : null;
  const removalTrackingTime = random.pick([0, 5000, 720 * HOUR_MS]);
  const world = {
    random,
    scheduler,
    broken,
    network: new SimulatedNetwork(scheduler, random),
    failures: [],
    isSick: ({ files }) =>
      !broken.checksPass &&
      !world.cured &&
      [...files.values()].some(({ hash }) => users.bad.has(users.builds.get(hash))),
    keeps: broken.keeps ?? true,
    trustsDisk: broken.trustsDisk ?? false,
    diskRandom: seededRandom(-1 - seed),
    unrecorded: (files) => users.giveUpOn(files),
    forgetsSharing: broken.forgetsSharing ?? false,
    /** The foundings that an operator has given up. */
    givenUp: new Set(),
    mergePolicy: policies ? random.pick(Object.keys(MERGE_POLICIES)) : 'newest',
    siteMergePolicy: policies ? random.pick(Object.keys(SITE_MERGE_POLICIES)) : 'site-name',
    policyOptions: { removalTrackingTime, ...broken.policy },
    settings: {
      cluster: 'simulated',
      seeds: names.map((name) => `${name}:1`),
      ignore: [],
      immutable: false,
      policy: '',
      gateMs: gated ? 2000 : null,
      rollout: {
        batchSize: gated ? random.pick([1, 1, 2, Infinity]) : Infinity,
        maxFailures: gated ? random.pick([0, 0, 1]) : 0,
        drainTime: 0,
      },
      checks: { general: gated ? { paths: null } : null, deployments: [] },
      health: { intervalMs: gated ? 2000 : 0, timeoutMs: 1000 },
      failureTimeoutMs: 3000,
      purgeIntervalMs: 1000,
      localChanges: 'publish',
      conflictScope: broken.conflictScope ?? 'deployment',
      majorityOnly: random.chance(0.2),
      clusterSize: names.length,
    },
    trace(line) {
      digest.update(`${scheduler.nowMs} ${line}`);
      print?.(`${scheduler.nowMs} ${line}`);
    },
    applied({ name, files }, items) {
      if (items.some((item) => item?.hash === LOST_DATA))
        world.failures.push(`torn: ${name} was sent a file that lost its data`);
      const builds = new Set([...files.values()].flatMap(({ hash }) => users.builds.get(hash) ?? []));
      if (builds.size > 1) {
        world.failures.push(`blended: ${name} holds builds ${[...builds]}`);
        world.trace(`${name} BLENDED ${listing({ files })}`);
      }
    },
  };
  const users = new Users(world);
  world.clusters = layout
    ? machinesOfSites(layout, world)
    : [names.map((name) => new WatchedMachine(name, world))];
  const machines = (world.machines = world.clusters.flat());
  const faults = faultsOf(world);
  for (const machine of machines) if (random.chance(0.3)) machine.skewMs = random.between(-HOUR_MS, HOUR_MS);

  const calm = async (steer) => {
    const waiting = await settle(world, broken, 120, steer);
    if (waiting) world.failures.push(waiting);
  };
  if (story) await story.tell(world, users, calm);
  else if (apart) await foundApart(world, users);
  else if (random.chance(0.75)) {
    users.editSite(machines[0]);
    users.deployBuild(machines[0]);
    for (const machine of machines) machine.start();
    await scheduler.runFor(2000);
  }
  for (let step = story ? 0 : random.between(20, 70); step > 0; step--) {
    const machine = random.pick(machines);
    const foundings = new Set(machines.map(({ life }) => life?.node.replica.head?.founding.id));
    const oneHistory =
      foundings.size === world.clusters.length &&
      !foundings.has(undefined) &&
      machines.every(
        ({ tables, life }) =>
          tables.unrecorded.size === 0 &&
          Number(tables.meta.get('placed-refoundings') ?? 0) === life.node.replica.refoundings,
      );
    if (apart && random.chance(0.08)) adoptAt(machine, world);
    else if (random.chance(0.45)) random.pick(faults)(machine);
    else
      users[random.pick(['editSite', 'editSite', 'deployBuild', 'addOnce', 'removeOnce'])](
        machine,
        oneHistory,
      );
    await scheduler.runFor(random.pick([0, 10, 60, 300, 1500, 4000]));
  }

  if (sites) {
    // A site holds back what failed while it was sick, and a history founded later, until an operator pushes.
    world.cured = true;
    await settle(world, broken, 20);
    for (const { life } of machines) {
      for (const { name, held } of life.node.peers.announcement.sites)
        if (held.length > 0) life.node.sites.manage('push', name).catch(() => {});
    }
  }
  const waiting = await settle(world, broken);
  const { failures } = world;
  if (waiting) failures.push(waiting);
  for (const { name, life } of waiting ? machines : []) {
    const { replica } = life.node;
    print?.(`${name} SAYS ${JSON.stringify(life.node.peers.announcement)}`);
    print?.(`${name} KNOWS ${JSON.stringify(replica.knowledge.data)}`);
    for (const item of replica.all())
      print?.(`${name} RECORDS ${JSON.stringify(toRow(item)).replace(/"0{8,}/, '"#')}`);
  }
  const { files } = machines[0];
  const held = new Set(
    machines.flatMap((machine) => [...machine.kept, ...[...machine.files.values()].map(({ hash }) => hash)]),
  );
  const undone = undoneOn(machines);
  for (const hash of undone.hashes) held.add(hash);
  for (const [hash, what] of users.standing)
    if (!held.has(hash)) failures.push(`lost: ${what} is neither live nor kept`);
  for (const [name, fate] of waiting ? [] : users.once) {
    if (undone.deployments.has(name)) continue;
    if (fate === 'removed' && files.has(name)) failures.push(`resurrected: ${name}`);
    if (fate === 'present' && !files.has(name)) failures.push(`lost: ${name}, which nobody removed`);
  }
  return {
    failures,
    digest: digest.digest('hex'),
    revisions: machines[0].life.node.replica.head?.number ?? 0,
  };
}
