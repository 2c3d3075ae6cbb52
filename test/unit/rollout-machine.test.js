import { expect, test } from 'vitest';
import { budgetOf } from '../../dist/src/release/batches.js';
import { joinProgress, noProgress, reopens } from '../../dist/src/release/evidence.js';
import { NOT_LEADING, step } from '../../dist/src/release/rollout-machine.js';

const [ID, OTHER] = ['a-2', 'a-3'];
const RULES = { batchSize: 1, maxFailures: 0, failureTimeoutMs: 1000 };

const node = (name, more) => ({
  name,
  member: true,
  available: true,
  turns: [],
  out: false,
  down: false,
  returned: null,
  turnMs: 0,
  ...more,
});
const at = (stepName, more) => ({
  id: ID,
  kind: 'rollout',
  revision: ID,
  step: stepName,
  sick: false,
  reason: null,
  ...more,
});
const goingBack = { turns: [at('queued', { id: 'back', kind: 'rollback' })] };

function progressOf(results, more) {
  const listed = Object.entries(results).map(([name, outcome]) => ({ node: name, outcome, reason: outcome }));
  return { ...noProgress(ID), admitted: Object.keys(results), results: listed, ...more };
}
const rollout = (results = {}, more, progress) => ({
  id: ID,
  origin: 'b',
  checkers: ['a', 'b', 'c'],
  canary: null,
  needsPass: true,
  patient: false,
  progress: progressOf(results, progress),
  ...more,
});

/** Feeds the machine each piece of news in turn, and tells the last outcome in words. */
function run(rules, ...steps) {
  let result = { state: NOT_LEADING };
  for (const { nodes = {}, away = '', rollouts = [], nowMs = 0, writable = true, inherited } of steps) {
    const views = [...'abc'].filter((name) => !away.includes(name)).map((name) => node(name, nodes[name]));
    const event = inherited
      ? { type: 'elected', nowMs, inherited }
      : { type: 'news', nowMs, nodes: views, rollouts, writable };
    result = step(result.state, event, { ...RULES, ...rules });
  }
  const { state, effects } = result;
  return [
    ...state.leases.map((lease) => `${lease.go ? 'go' : 'grant'} ${lease.node} ${lease.turn}`),
    ...state.pauses.map(({ awaits }) => `await ${awaits}`),
    ...effects.flatMap(({ type, failures }) =>
      type === 'admit' ? [] : [type, ...(failures ?? []).map((each) => each.node)].join(' '),
    ),
  ].join(', ');
}

const open = (...given) => ({ rollouts: [rollout(...given)] });
const ALL_PASSED = { a: 'passed', b: 'passed', c: 'passed' };
const STRANDED = { out: true, fault: { hook: 'restore', reason: 'restore exited with 1' } };
const ONLY_A = { checkers: ['a'] };

// prettier-ignore
test.each([
  ['the origin goes first', {}, [open()], 'grant b a-2'],
  ['a node that checks goes before an origin that does not', {}, [open({}, { checkers: ['c'] })], 'grant c a-2'],
  ['a share is of the nodes that take part', { batchSize: { percent: 67 } }, [open()], 'grant b a-2, grant a a-2'],
  ['a batch waits until all of it has staged', { batchSize: 2 }, [open(), { ...open(), nodes: { a: { turns: [at('staged')] } } }], 'grant b a-2, grant a a-2'],
  ['and then goes together', { batchSize: 2 }, [open(), { ...open(), nodes: { a: { turns: [at('staged')] }, b: { turns: [at('staged')] } } }], 'go b a-2, go a a-2'],
  ['or without one that is slow', { batchSize: 2 }, [open(), { ...open(), nowMs: 11_000, nodes: { a: { turns: [at('staged')] } } }], 'grant b a-2, go a a-2'],
  ['the next batch follows a pass', {}, [open(), open({ b: 'passed' })], 'grant a a-2'],
  ['but not while the last is out', {}, [{ ...open({ b: 'passed' }), nodes: { b: { out: true } } }], ''],
  ['it stands once all have passed', {}, [open(ALL_PASSED)], 'finish'],
  ['a node that is away is not waited for', {}, [{ ...open({ a: 'passed', b: 'passed' }), away: 'c' }], 'finish'],
  ['nor is one in maintenance', {}, [{ ...open({ a: 'passed', b: 'passed' }), nodes: { c: { member: false } } }], 'finish'],
  ['a failure rolls it back', {}, [open({ b: 'failed' })], 'roll-back b'],
  ['unless it is tolerated', { maxFailures: 1 }, [open({ b: 'failed' })], 'grant a a-2'],
  ['or of a node that was sick', {}, [open({ b: 'unhealthy' })], 'grant a a-2'],
  ['with no pass it never stands', { maxFailures: 9 }, [open({ a: 'failed', b: 'unhealthy', c: 'failed' })], 'roll-back a c b'],
  ['nor reaches a node with no check', { maxFailures: 9 }, [open({ a: 'failed' }, ONLY_A)], 'roll-back a'],
  ['a dropped file waits for a node that checks it', {}, [{ ...open({}, { ...ONLY_A, patient: true }), away: 'a' }], 'await checker'],
  ['a deploy does so for 10 s', {}, [{ ...open({}, ONLY_A), away: 'a' }, { ...open({}, ONLY_A), away: 'a', nowMs: 11_000 }], 'roll-back b'],
  ['with no checks at all it stands unchecked', {}, [open({ a: 'unchecked', b: 'unchecked', c: 'unchecked' }, { checkers: [], needsPass: false })], 'finish'],
  ['a dead server takes no place in the budget', {}, [open(), { ...open(), nodes: { b: { down: true, turns: [at('checking', { sick: true })] } } }], 'grant b a-2, grant a a-2'],
  ['and is not waited for long', {}, [open(), { ...open({ a: 'passed', c: 'passed' }), nowMs: 11_000, nodes: { b: { down: true, turns: [at('checking', { sick: true })] } } }], 'grant b a-2, finish'],
  ['a canary waits', {}, [open({ b: 'passed' }, { canary: 1 })], 'await promote'],
  ['is smaller than a batch if it says so', { batchSize: 3 }, [open({}, { canary: 1 })], 'grant b a-2'],
  ['is not a dead server', {}, [{ ...open({}, { canary: 1 }), nodes: { b: { down: true } } }], 'grant a a-2'],
  ['goes on once promoted', {}, [open({ b: 'passed' }, { canary: 1 }, { promoted: true })], 'grant a a-2'],
  ['and holds no other rollout back', {}, [{ rollouts: [rollout({ b: 'passed' }, { canary: 1 }), rollout({}, { id: OTHER, origin: 'c' })] }], 'grant c a-3, await promote'],
  ['two rollouts share the budget', {}, [{ rollouts: [rollout(), rollout({}, { id: OTHER, origin: 'c' })] }], 'grant b a-2'],
  ['an abort ends its turns at once', {}, [open(), open({}, {}, { aborted: 'by hand' })], 'roll-back'],
  ['the way back goes batch by batch', {}, [{ nodes: { a: goingBack, b: goingBack } }], 'grant a back'],
  ['after the node that failed', {}, [{ nodes: { a: goingBack, c: { out: true } } }], ''],
  ['and before a new rollout', {}, [{ ...open(), nodes: { c: goingBack } }], 'grant c back'],
  ['it stops if it only does harm', {}, [{ nodes: { a: { returned: { revision: ID, healthy: false } }, b: goingBack } }], 'await recovery'],
  ['but not if another node is well again', {}, [{ nodes: { a: { returned: { revision: ID, healthy: false } }, b: goingBack, c: { returned: { revision: ID, healthy: true } } } }], 'grant b back'],
  ['a new master first hears from its followers', {}, [{ inherited: [ID] }, open()], ''],
  ['takes over a turn that is under way', {}, [{ inherited: [ID] }, { ...open({}, {}, { admitted: ['c'] }), nowMs: 2000, nodes: { c: { out: true, turns: [at('checking')] } } }], 'go c a-2'],
  ['and waits for a node that went away in its turn', {}, [{ ...open({}, {}, { admitted: ['c'] }), away: 'c' }], 'go c a-2'],
  ['a release that takes its hosts down is stopped', {}, [0, 6000].map((nowMs) => ({ ...open({}, {}, { admitted: ['b', 'c'] }), away: 'bc', nowMs })), 'roll-back b c'],
  ['also after a pass', {}, [0, 6000].map((nowMs) => ({ ...open({ a: 'passed' }, {}, { admitted: ['a', 'b', 'c'] }), away: 'bc', nowMs })), 'roll-back b c'],
  ['a node that cannot be restored ends a rollout that needs its place', {}, [0, 11_000].map((nowMs) => ({ ...open(), nowMs, nodes: { c: STRANDED } })), 'roll-back c'],
  ['and pauses a way back', {}, [{ nodes: { a: goingBack, c: STRANDED } }], 'await recovery'],
  ['a minority decides nothing', {}, [{ ...open(ALL_PASSED), writable: false }], ''],
])('%s', (_rule, rules, steps, expected) => {
  expect(run(rules, ...steps)).toBe(expected);
});

test.each([
  [{ percent: 25 }, 3, 1],
  [{ percent: 25 }, 11, 2],
  [{ percent: 100 }, 7, 7],
  [2, 9, 2],
])('a batch of %j among %i nodes is %i', (size, nodes, expected) => {
  expect(budgetOf(size, nodes)).toBe(expected);
});

test('evidence adds up in any order, and a failure stays counted', () => {
  const [one, other] = [
    progressOf({ a: 'failed', b: 'unhealthy' }),
    progressOf({ a: 'passed', b: 'passed', c: 'failed' }),
  ];
  for (const joined of [joinProgress(one, other), joinProgress(other, one)])
    expect(joined.results.map((each) => `${each.node} ${each.outcome}`).sort()).toEqual([
      'a failed',
      'b passed',
      'c failed',
    ]);
});

test.each([
  ['a node that was only away', progressOf({ a: 'passed' }), false],
  ['a side that has begun another turn', progressOf({}, { admitted: ['c'] }), true],
  ['a side that has seen a failure', progressOf({ b: 'failed' }), true],
  ['a side that has aborted it', progressOf({}, { aborted: 'by hand' }), true],
])('whether %s reopens a rollout', (_who, heard, expected) => {
  expect(reopens(progressOf({ a: 'passed', b: 'passed' }), heard)).toBe(expected);
});
