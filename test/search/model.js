// A cluster with one rollout, small enough to try every order of events. Both machines are the agent's own; this
// file stands in for their drivers, the app servers and the network.
import { joinProgress, nodesWith, noProgress, reopens, resultOf } from '../../dist/src/release/evidence.js';
import * as master from '../../dist/src/release/rollout-machine.js';
import * as turns from '../../dist/src/release/turn-machine.js';

const ID = 'a-2';
/** The clock stands still. Time passes by making all that has happened this long ago. */
const NOW_MS = 100_000;
const CHECKS = [''];

/**
 * `servers` has a letter for each node: g passes the revision, b fails it, s has a dead server, u has no check.
 * `faults` is how many crashes, failovers and partitions may happen. `broken` breaks a rule on purpose.
 */
export function begin({ servers, faults }) {
  return {
    nodes: [...servers].map((server, index) => ({
      name: 'abcd'[index],
      server,
      side: 0,
      up: true,
      holds: 'old',
      staged: undefined,
      failed: false,
      failing: server === 's',
      state: turns.SERVING,
    })),
    sides: [{ fate: 'open', progress: noProgress(ID), state: master.NOT_LEADING }],
    faults,
    disturbed: false,
  };
}

const copyOf = (world) => ({
  ...world,
  nodes: world.nodes.map((node) => ({ ...node })),
  sides: world.sides.map((side) => ({ ...side })),
});
const checksOf = ({ server }) => (server === 'u' ? [] : CHECKS);
const note = (side, news) => (side.progress = joinProgress(side.progress, { ...noProgress(ID), ...news }));

export function wantedBy(node, { fate, progress }) {
  if (fate !== 'open') return fate === 'passed' ? 'new' : 'old';
  const result = resultOf(progress, node.name);
  return result?.outcome !== 'failed' && (turns.takes(node.state, ID) ?? result) ? 'new' : 'old';
}

function tell(world, node, event, setup) {
  const side = world.sides[node.side];
  const { state, effects } = turns.step(node.state, event);
  const served = ['serving', 'returning'].includes(node.state.service);
  node.state = state;
  for (const { type, turn } of effects) {
    if (type === 'record' && side.fate === 'open')
      note(side, { results: [{ node: node.name, outcome: turn.outcome, reason: null }] });
    node.failed ||= type === 'record' && turn.outcome === 'failed' && side.fate === 'open';
    if (type === 'drain' && served && !turn.free && !node.failing) setup.left(world, node);
  }
}

function lead(world, side, index, setup) {
  const { batchSize, maxFailures, canary, broken = {} } = setup;
  const checkers = world.nodes.flatMap(({ name, server }) => (server === 'u' ? [] : name));
  const nodes = world.nodes
    .filter((node) => node.up && node.side === index)
    .map(({ name, state, failing }) => ({
      name,
      member: true,
      available: true,
      turnMs: NOW_MS * 2,
      turns: state.turns,
      out: turns.isOut(state),
      down: failing,
      returned: state.returned,
    }));
  const rollout = { id: ID, origin: 'a', canary, checkers, needsPass: checkers.length > 0, patient: false };
  const rollouts = side.fate === 'open' ? [{ ...rollout, progress: side.progress, ...broken.rollout }] : [];
  const rules = { batchSize, maxFailures, failureTimeoutMs: 1000, ...broken.rules };
  const news = { type: 'news', nowMs: NOW_MS, writable: true, nodes, rollouts };
  const { state, effects } = master.step(side.state, news, rules);
  side.state = state;
  for (const effect of effects) {
    if (effect.type === 'admit') note(side, { admitted: effect.nodes });
    else side.fate = effect.type === 'finish' ? 'passed' : 'undone';
  }
}

function inform(world, node, setup) {
  const side = world.sides[node.side];
  const open = side.fate === 'open';
  if (!open && node.state.turns.some(({ kind }) => kind === 'rollout'))
    tell(world, node, { type: 'closed', id: ID, undone: side.fate === 'undone' }, setup);
  const news = {
    grants: side.state.leases.flatMap(({ node: name, turn, go }) => (name === node.name ? { turn, go } : [])),
    rollouts: open && side.progress.aborted === null ? [{ id: ID, checks: checksOf(node) }] : [],
    maintenance: false,
    settled: !setup.broken?.neverSettles,
    failing: node.failing ? CHECKS : [],
    down: node.failing,
  };
  tell(world, node, { type: 'news', news }, setup);
  const underWay = node.state.turns.filter((turn) => !turns.isOver(turn));
  if (node.holds === wantedBy(node, side)) {
    if (underWay.length > 0) tell(world, node, { type: 'level' }, setup);
  } else if (underWay.length === 0) {
    const free = node.state.service === 'drained';
    tell(world, node, { type: 'behind', id: node.name, revision: ID, checks: checksOf(node), free }, setup);
  }
}

/** Lets the news go round until nothing changes. Returns the world's key. */
export function settle(world, setup) {
  for (let last, round = 0; round < 20; round++) {
    world.sides.forEach((side, index) => lead(world, side, index, setup));
    for (const node of world.nodes) if (node.up) inform(world, node, setup);
    const key = JSON.stringify(world);
    if (key === last) return key;
    last = key;
  }
  throw new Error('the news never comes to rest');
}

/** The event with which a node's hook, check or disk can answer, for each that is at work. */
function* answersOf(node, side, { broken = {} }) {
  for (const { id, step } of node.state.turns) {
    const wanted = wantedBy(node, side);
    if (step === 'prechecking') yield [{ type: 'prechecked', id, sick: node.failing && !broken.judgesSick }];
    if (step === 'staging') yield [{ type: 'staged', id, work: node.holds !== wanted }, { staged: wanted }];
    if (step === 'switching')
      yield [
        { type: 'switched', id, error: null },
        { holds: node.staged, staged: undefined },
      ];
    const failing = node.server === 's' || (node.server === 'b' && node.holds === 'new');
    if (step === 'checking') yield [{ type: 'checked', id, error: failing ? 'bad' : null }, { failing }];
  }
  const waits = { draining: 'drained', restoring: 'restored', returning: 'rested' }[node.state.service];
  if (waits) yield [{ type: waits, error: null }];
  // The check between releases.
  if (node.failing && node.server === 'b' && node.holds === 'old' && !turns.isSwitching(node.state))
    yield [{ type: 'news', news: node.state.news }, { failing: false }];
}

function merge(world, winner, { maxFailures, broken = {} }) {
  const [ours, theirs] = [world.sides[winner], world.sides[1 - winner]];
  const forgiven = theirs.progress.results.map((result) => ({ ...result, outcome: 'unchecked' }));
  const progress = joinProgress(ours.progress, {
    ...theirs.progress,
    ...(broken.forgetsOtherSide && { results: forgiven }),
  });
  let { fate } = ours;
  if (theirs.fate === 'undone') fate = 'undone';
  else if (fate === 'passed' && !broken.forgetsOtherSide) {
    const tooMany = nodesWith(progress, 'failed').length > maxFailures;
    if (theirs.fate === 'open' ? reopens(ours.progress, theirs.progress) : tooMany) fate = 'open';
  }
  world.sides = [{ fate, progress, state: ours.state }];
  for (const node of world.nodes) node.side = 0;
}

function age({ leases, watches, pauses }) {
  return {
    leases: leases.map((lease) => ({ ...lease, sinceMs: 0, seenMs: 0 })),
    watches: watches.map((watch) => ({ ...watch, sinceMs: 0, quietUntilMs: 0 })),
    pauses,
  };
}

const elect = (side) =>
  master.step(side.state, { type: 'elected', nowMs: NOW_MS, inherited: [ID] }, { failureTimeoutMs: 1000 })
    .state;

/** Everything that can happen next, as `[name, whether it must happen in the end, change]`. */
export function* movesOf(world, setup) {
  for (const [at, node] of world.nodes.entries()) {
    for (const [event, change] of node.up ? answersOf(node, world.sides[node.side], setup) : []) {
      yield [
        `${node.name} ${event.type}`,
        true,
        (next) => {
          const own = Object.assign(next.nodes[at], change);
          const news = { ...own.state.news, failing: own.failing ? CHECKS : [], down: own.failing };
          if (change?.failing !== undefined) tell(next, own, { type: 'news', news }, setup);
          if (event.type !== 'news') tell(next, own, event, setup);
        },
      ];
    }
    const restart = (next) =>
      tell(next, Object.assign(next.nodes[at], { up: true }), { type: 'restarted' }, setup);
    if (!node.up) yield [`${node.name} restarts`, true, restart];
  }
  for (const [at, side] of world.sides.entries()) {
    // Waits matter only to a new master, for a node that is away, and where nobody can check.
    const waits =
      side.state.watches.some(({ quietUntilMs }) => quietUntilMs > NOW_MS) ||
      world.sides.length > 1 ||
      world.nodes.some(({ up }) => !up);
    if (waits) yield ['time passes', true, (next) => (next.sides[at].state = age(side.state))];
    if (world.sides.length > 1)
      yield [`side ${at} takes the other in`, true, (next) => merge(next, at, setup)];
    if (side.fate !== 'open' || side.progress.aborted !== null) continue;
    if (setup.aborts) yield ['abort', false, (next) => note(next.sides[at], { aborted: 'by hand' })];
    if (setup.canary !== null && !side.progress.promoted)
      yield ['promote', false, (next) => note(next.sides[at], { promoted: true })];
  }
  if (world.faults === 0) return;
  const fault = (name, change) => [
    name,
    false,
    (next) => change(Object.assign(next, { faults: next.faults - 1 })),
  ];
  yield fault('failover', (next) => (next.sides[0].state = elect(next.sides[0])));
  for (const [at, { name, up, state }] of world.nodes.entries()) {
    const crash = (next) => {
      Object.assign(next.nodes[at], { up: false, state: turns.durablePart(state), staged: undefined });
      next.disturbed = true;
    };
    if (up) yield fault(`${name} crashes`, crash);
  }
  for (const count of world.sides.length === 1 ? [1, 2] : []) {
    yield fault(`${count} nodes are cut off`, (next) => {
      next.sides.push({ ...next.sides[0], state: elect(next.sides[0]) });
      for (const node of next.nodes.slice(-count)) node.side = 1;
      next.disturbed = true;
    });
  }
}

export function after(world, change) {
  const next = copyOf(world);
  change(next);
  return next;
}
