import { DeployService } from '../../dist/src/deploy/deploy-service.js';
import { Past } from '../../dist/src/deploy/past.js';
import { budgetOf } from '../../dist/src/release/batches.js';

const SIGNATURE = { by: 'an operator' };
const OFF = { general: null, deployments: [] };

/** Lets a node take orders, as the agent does. */
export function takeOrders({ node, clock }, failureTimeoutMs) {
  const parts = { ...node, ...node.disk, clock, failureTimeoutMs };
  return new DeployService({ ...parts, past: new Past(parts) });
}

function deploy(machine, hash, canary, { random, trace }) {
  const common = { removed: false, timestamp: 0, originatingNode: machine.name, mode: 0o755 };
  const items = [
    { ...common, relativePath: 'app', directory: true },
    { ...common, relativePath: 'app/index', directory: false, hash, size: 1, mtime: 0 },
  ];
  machine.stored.add(hash);
  trace(`${machine.name} OPERATOR deploys ${hash.replace(/^0+/, '#')}, canary ${canary}`);
  const order = { id: random.id(), cause: 'deploy', deployments: ['app'], checked: true, canary };
  machine.life.deploys.place(order, items).catch(({ message }) => trace(`the deploy ends: ${message}`));
}

/** Each says whether it lets a good release fall, and whether it can take more nodes out than the budget. */
function mishapsOf({ random, network, machines, trace }) {
  const any = () => random.pick(machines);
  const master = () => machines.find(({ name }) => name === machines[0].life.node.peers.announcement.master);
  const order = (name, give) => {
    trace(`OPERATOR ${name}`);
    give(any().life.node.controls).catch(() => {});
  };
  const breaks = { fells: true, disturbs: true };
  return [
    { happen() {} },
    { happen() {} },
    { ...breaks, happen: () => any().crash() },
    { ...breaks, happen: () => master()?.crash(random.chance(0.3)) },
    {
      ...breaks,
      happen() {
        const side = machines.filter(() => random.chance(0.4));
        trace(`CUT ${side.map(({ name }) => name)}`);
        for (const { name } of side)
          for (const other of machines.filter((each) => !side.includes(each)))
            network.blocked.add(`${name}>${other.name}`).add(`${other.name}>${name}`);
      },
    },
    { fells: true, happen: () => order('aborts', (controls) => controls.abort(undefined, true, SIGNATURE)) },
    { happen: () => order('freezes', (controls) => controls.freeze(SIGNATURE)), fells: true },
    {
      ...breaks,
      happen: () => order('begins maintenance', (controls) => controls.maintain(any().name, SIGNATURE)),
    },
  ];
}

/** Good and bad builds, dropped or deployed, on any mix of servers and settings, each with at most one mishap. */
export const releases = {
  nodes: [3, 3, 4],
  gated: true,
  async tell(world, users, settle) {
    const { random, scheduler, machines, settings, failures, trace, broken } = world;
    const batchSize = random.pick([1, 1, 2, { percent: 50 }, Infinity]);
    const rollout = { batchSize, maxFailures: random.pick([0, 0, 1, 2]), drainTime: random.pick([0, 200]) };
    Object.assign(settings, { majorityOnly: false, rollout: { ...rollout, ...broken.rollout } });
    for (const machine of machines) if (random.chance(0.2)) machine.ownSettings = { checks: OFF };
    const checkers = machines.filter(({ ownSettings }) => !ownSettings);
    trace(`SETTINGS ${JSON.stringify(rollout)}, checks on ${checkers.map(({ name }) => name)}`);
    users.dropBuild(machines[0], false);
    await settle();

    let mishap = {};
    let thawMs;
    world.onDrain = ({ name, drained }) => {
      const out = machines.filter((machine) => machine.drained?.serving).length;
      if (drained.serving && !mishap.disturbs && out > budgetOf(batchSize, machines.length))
        failures.push(`budget: ${name} leaves service as one of ${out}`);
    };
    /** What operators do in the end. */
    const steer = () => {
      for (const { name, life } of machines) {
        const { controls, releases: own, replica } = life.node;
        if (own.log.freeze && scheduler.nowMs > thawMs) controls.freeze(null).catch(() => {});
        if (own.inMaintenance) controls.maintain(name, null).catch(() => {});
        for (const { id } of replica.rollouts.terms)
          if (own.gate.pauseOf(id) === 'promote') controls.promote(id, SIGNATURE);
      }
    };
    for (let round = 0; round < 2; round++) {
      mishap = {};
      const anyDead = checkers.some(({ serverIsDead }) => serverIsDead);
      for (const machine of checkers) machine.serverIsDead = random.chance(0.15);
      trace(`DEAD ${checkers.filter(({ serverIsDead }) => serverIsDead).map(({ name }) => name)}`);
      const [origin, bad, dropped] = [random.pick(machines), random.chance(0.5), random.chance(0.4)];
      // Where a file is dropped, only an earlier check can tell whether the server was dead before.
      await scheduler.runFor(anyDead || (dropped && origin.serverIsDead) ? 2500 : 0);
      const canary = random.pick([undefined, undefined, 1, 2]);
      const hash = dropped ? users.dropBuild(origin, bad) : users.newBuild(bad);
      if (!dropped) deploy(origin, hash, canary, world);
      // With a bad build about, nobody could tell which of the two had failed the one check.
      if (!bad && random.chance(0.3)) users.addOnce(random.pick(machines), false);
      await scheduler.runFor(random.between(0, 2500));
      thawMs = scheduler.nowMs + 1500;
      (mishap = random.pick(mishapsOf(world))).happen();
      await scheduler.runFor(mishap.disturbs ? random.pick([100, 4000, 9000]) : 0);
      await settle(steer);

      const holders = machines.filter(({ files }) => files.get('app/index')?.hash === hash);
      const judged = checkers.length === 0 || checkers.some(({ serverIsDead }) => !serverIsDead);
      if (bad && checkers.length > 0 && holders.length > 0) failures.push('stands: a bad build');
      if (!bad && judged && !mishap.fells && holders.length < machines.length)
        failures.push('stopped: a good build');
      for (const machine of machines.filter(({ drained, serverIsDead }) => drained && !serverIsDead))
        failures.push(`out: ${machine.name} is healthy and was not restored`);
      // It would fail every later check, were there any.
      if (bad && checkers.length === 0) users.bad.clear();
    }
    // A deploy replaces a build without keeping it, as history has it.
    users.standing.clear();
  },
};
