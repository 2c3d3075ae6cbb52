import { expect, test } from 'vitest';
import { durablePart, isOut, SERVING, step, takes } from '../../dist/src/release/turn-machine.js';

const [ID, OTHER, BACK] = ['a-2', 'a-3', 'back a-2'];

const news = (more) => ({
  type: 'news',
  news: {
    grants: [],
    rollouts: [{ id: ID, checks: ['shop'] }],
    maintenance: false,
    settled: true,
    failing: [],
    down: false,
    ...more,
  },
});
const grant = (turn = ID, go = false, more = {}) => news({ grants: [{ turn, go }], ...more });
const go = (more) => grant(ID, true, more);
const prechecked = (sick = false, id = ID) => ({ type: 'prechecked', id, sick });
const staged = (id = ID) => ({ type: 'staged', id, work: true });
const [drained, restored] = ['drained', 'restored'].map((type) => (error = null) => ({ type, error }));
const [switched, checked] = ['switched', 'checked'].map((type) => (error = null, id = ID) => ({
  type,
  id,
  error,
}));
const closed = (undone) => ({ type: 'closed', id: ID, undone });
const RESTART = { type: 'restarted' };
const DOWN = { failing: ['shop'], down: true };

const STAGED = [grant(), prechecked(), staged()];
const CHECKING = [...STAGED, go(), drained(), switched()];
const PASSED = [...CHECKING, checked(), restored(), { type: 'rested' }];

function run(events, state = SERVING) {
  const effects = [];
  for (const event of events) {
    const result = step(event === RESTART ? durablePart(state) : state, event);
    state = result.state;
    effects.push(...result.effects.map(({ type, turn }) => (type === 'record' ? turn.outcome : type)));
  }
  return { state, effects: effects.join(' ') };
}

test('a node whose switch has failed holds the old version until its next turn', () => {
  const switching = [...STAGED, go(), drained()];
  expect(takes(run(switching).state, ID)).toBe(true);
  expect(
    takes(run([...switching, { type: 'blocked', id: ID, reason: 'edited', unswitched: true }]).state, ID),
  ).toBe(false);
});

const second = (checks) => {
  const rollouts = [
    { id: ID, checks: ['shop'] },
    { id: OTHER, checks },
  ];
  return news({ rollouts, grants: [{ turn: OTHER, go: false }] });
};

// prettier-ignore
test.each([
  ['a turn goes in order', [], PASSED, 'precheck stage drain switch check restore rest passed'],
  ['it waits for go before it leaves service', [], STAGED, 'precheck stage'],
  ['with no check it ends unchecked', [], [grant(ID, true, { rollouts: [{ id: ID, checks: [] }] }), prechecked(), staged(), drained(), switched(), checked(), restored()], 'precheck stage drain switch check restore rest unchecked'],
  ['a veto comes before the drain', [grant(), prechecked()], [{ type: 'vetoed', id: ID, reason: 'no' }], 'failed'],
  ['a drain that fails is followed by restore', [...STAGED, go()], [drained('no')], 'discard failed restore'],
  ['a restore that fails is a failure, and the node goes back', [...CHECKING, checked()], [restored('no')], 'rest failed retreat stage'],
  ['a node that fails goes back at once, and then returns', CHECKING, [news(DOWN), checked('500'), staged(BACK), switched(null, BACK), news(), checked(null, BACK)], 'failed retreat stage switch check restore'],
  ['a sick node keeps the release, and stays out', [grant(ID, true, DOWN), prechecked(true), staged(), drained(), switched()], [checked('500')], 'unhealthy'],
  ['until it is healthy', [grant(ID, true, DOWN), prechecked(true), staged(), drained(), switched(), checked('500')], [news()], 'restore'],
  ['its check ends with the rollout', [grant(ID, true, DOWN), prechecked(true), staged(), drained(), switched()], [closed(false)], 'stop-check'],
  ['an app that was failing anyway does not keep it out', [...STAGED, go({ failing: ['blog'] }), drained(), switched()], [checked()], 'restore'],
  ['one that has begun to does', [...CHECKING, news({ failing: ['blog'] })], [checked()], 'passed'],
  ['a lost grant drops what is staged', STAGED, [news()], 'discard'],
  ['an abort during the drain switches nothing, and restores', [...STAGED, go()], [news({ rollouts: [] }), drained()], 'discard restore'],
  ['an abort during the check goes back at once', CHECKING, [closed(true)], 'stop-check stage'],
  ['a check ends when a merge replaces what it checks', CHECKING, [{ ...closed(false), replaced: true }], 'stop-check restore'],
  ['a node that has passed waits for its place to go back', PASSED, [closed(true)], ''],
  ['and is checked on the way', [...PASSED, closed(true)], [grant(BACK, true), prechecked(false, BACK), staged(BACK), drained(), switched(null, BACK)], 'precheck stage drain switch check'],
  ['a restart during the check checks again', CHECKING, [RESTART, news(), { ...staged(), work: false }], 'stage check'],
  ['a restart during the drain restores once the node is seen healthy', [...STAGED, go()], [RESTART, news({ failing: null }), news()], 'restore'],
  ['but not before', [...STAGED, go()], [RESTART, news({ failing: null })], ''],
  ['a node that has passed, and then fails while the rollout is open, goes back', PASSED, [news(DOWN)], 'failed retreat stage'],
  ['but not for another app', PASSED, [news({ failing: ['blog'] })], ''],
  ['nor for a server that is down when the agent starts', PASSED, [RESTART, news(DOWN)], 'passed'],
  ['a drain for maintenance is tried again', [news({ maintenance: true })], [drained('no'), { type: 'rested' }], 'rest drain'],
  ['a turn under another check goes on meanwhile', CHECKING, [second(['blog'])], 'precheck'],
  ['one under the same check waits', CHECKING, [second(['shop'])], ''],
  ['a restart records a result again, which the stop may have lost', PASSED, [RESTART], 'passed'],
  ['maintenance drains, and takes no turn', [], [grant(ID, true, { maintenance: true }), drained()], 'drain'],
  ['afterwards it returns once it has joined', [news({ maintenance: true }), drained(), news({ settled: false })], [news()], 'restore'],
])('%s', (_rule, before, events, expected) => {
  expect(run(events, run(before).state).effects).toBe(expected);
});

test('a node that restarted in its turn, and cannot go on with it yet, holds no place in the budget', () => {
  const { state } = run([...CHECKING, RESTART]);
  expect([isOut(state, true), isOut(state, false)]).toEqual([true, false]);
});

test.each([
  ['before its turn', [grant()], false, false],
  ['while it is staged', STAGED, false, true],
  ['once it may go', [...STAGED, go()], true, true],
  ['until the load balancer has had time to notice its return', PASSED.slice(0, -1), true, true],
  [
    'while it cannot be restored',
    [...STAGED, go(), news({ rollouts: [] }), drained(), restored('no')],
    true,
    undefined,
  ],
  ['afterwards', PASSED, false, true],
  ['on its way back from a failure', [...CHECKING, news(DOWN), checked('500')], true, false],
  [
    'while it drains for a turn that was called off',
    [...STAGED, go(), news({ rollouts: [] })],
    true,
    undefined,
  ],
  [
    'if its server was dead',
    [grant(ID, true, DOWN), prechecked(true), staged(), drained(), switched()],
    false,
    true,
  ],
])('whether a node is out and takes the revision %s', (_when, events, out, taken) => {
  const { state } = run(events);
  expect([isOut(state), takes(state, ID)]).toEqual([out, taken]);
});
