import { expect, test } from 'vitest';
import { FIRST_ANNOUNCEMENT } from '../../dist/src/cluster/schemas.js';
import { columnOf } from '../../dist/src/http/grid-cells.js';
import { GridRows } from '../../dist/src/http/grid-rows.js';
import { Backlogs } from '../../dist/src/http/grid-backlog.js';

const names = (...all) => ({ names: all, count: all.length });
const NONE = { pending: names(), offered: names(), held: names() };
const LEVEL = { ...FIRST_ANNOUNCEMENT, ready: true, head: { id: 'a-3' } };
const REVISIONS = {
  head: 'a-3',
  rollouts: [],
  changedBy: () => ['shop'],
  changedSince: (id) => (id === 'a-1' ? ['shop', 'site'] : null),
};
const problem = (code, path = null) => ({ problems: [{ code, path, message: 'why' }] });
const turn = (step, kind = 'rollout') => ({
  service: { ...LEVEL.service, turns: [{ id: 'a-3', revision: 'a-3', kind, step, reason: 'why' }] },
});
const rollout = (...results) => ({ rollouts: [{ id: 'a-3', admitted: ['n'], results }] });
const result = (outcome, reason = null) => ({ node: 'n', outcome, reason });
const OPEN = { rollouts: { ...LEVEL.rollouts, open: [{ id: 'a-3' }] } };

test.each([
  ['behind by known revisions', { head: { id: 'a-1' } }, {}, {}, { shop: 'fetching', site: 'fetching' }],
  ['on a history that we do not know', { head: { id: 'b-2' } }, {}, {}, { '*': 'fetching' }],
  ['joining', { ready: false }, {}, {}, { '*': 'applying' }],
  ['too slow to answer', {}, null, {}, { '*': 'unknown' }],
  ['applying', {}, { pending: names('site') }, {}, { site: 'applying' }],
  ['applying too much to name', {}, { pending: { names: [], count: 2000 } }, {}, { '*': 'applying' }],
  ['out of room', problem('disk-full'), { pending: names('site') }, {}, { site: 'stuck' }],
  ['left with a veto', problem('vetoed', 'site'), { pending: names('site') }, {}, { site: 'failed' }],
  ['being written to', problem('open-for-writing', 'site/x'), {}, {}, { site: 'editing' }],
  ['holding a socket', problem('unsupported-type', 'site/x'), {}, {}, {}],
  ['failing the check of one deployment', problem('unhealthy', 'shop'), {}, {}, { shop: 'failed' }],
  ['failing its general check', problem('unhealthy'), {}, {}, {}],
  ['holding an edit that waits', problem('change-waiting', 'site'), {}, {}, { site: 'editing' }],
  ['yet to hear of a rollout', {}, {}, rollout(), { shop: 'fetching' }],
  ['waiting for its turn', OPEN, { pending: names('shop') }, rollout(), { shop: 'waiting' }],
  ['in its batch', turn('staged'), { pending: names('shop') }, rollout(), { shop: 'applying' }],
  ['being checked', turn('checking'), {}, rollout(), { shop: 'checking' }],
  ['being checked on its way back', turn('checking', 'rollback'), {}, {}, { shop: 'checking' }],
  ['left out of a rollout', turn('blocked'), {}, rollout(), { shop: 'stuck' }],
  ['through with its turn', turn('done'), {}, rollout(result('unchecked')), { shop: 'deployed' }],
  ['back from a failed turn', turn('done'), {}, rollout(result('failed', 'why')), { shop: 'failed' }],
])('the column of a node that is %s', (_, said, backlog, known, expected) => {
  const { cells, rest } = columnOf('n', { ...LEVEL, ...said }, backlog && { ...NONE, ...backlog }, {
    ...REVISIONS,
    ...known,
  });
  const states = Object.fromEntries([['*', rest], ...cells].map(([name, { state }]) => [name, state]));
  expect(states).toEqual({ '*': 'deployed', ...expected });
});

test('a node is asked only if it is not in sync, and again only once it has news or its answer is old', async () => {
  let [nowMs, asked] = [0, 0];
  const backlogs = new Backlogs({ clock: { monotonic: () => nowMs } });
  const connection = { request: async () => ++asked && { body: { ...NONE, pending: names('app') } } };
  const node = { connection };
  const look = async (afterMs, announcement = node.announcement) => {
    nowMs += afterMs;
    node.announcement = announcement;
    await Promise.all([backlogs.of(node), backlogs.of(node)]);
    return asked;
  };
  expect(await look(0, { state: 'in-sync' })).toBe(0);
  expect([await look(0, { ...LEVEL, state: 'syncing' }), await look(900), await look(200)]).toEqual([
    1, 1, 2,
  ]);
  const inRollout = { ...LEVEL, ...OPEN, state: 'syncing' };
  expect([await look(0, inRollout), await look(9000), await look(2000)]).toEqual([3, 3, 4]);
});

test('the rows follow each revision without listing the deployments again, except after a merge', () => {
  const [live, history] = [new Set(), new Map()];
  let listings = 0;
  const replica = {
    history,
    get: (name) => (live.has(name) ? { removed: false } : null),
    deployments: () => ++listings && [...live],
  };
  const rows = new GridRows(replica, { announcement: { master: null } });
  const commit = (id, parents, ...deployments) => {
    for (const name of deployments) if (!live.delete(name)) live.add(name);
    history.set(id, { id, parents, deployments });
    Object.assign(replica, { head: history.get(id), headId: id });
  };
  commit('a-1', [], 'd', 'b');
  expect([rows.names, listings]).toEqual([['b', 'd'], 1]);
  commit('a-2', ['a-1'], 'c', 'a', 'e');
  commit('a-3', ['a-2'], 'b', 'e');
  expect([rows.names, listings, rows.lastChange('c').id]).toEqual([['a', 'c', 'd'], 1, 'a-2']);
  live.add('from the other side');
  commit('a-4', ['a-3', 'b-3']);
  expect([rows.names, listings]).toEqual([['a', 'c', 'd', 'from the other side'], 2]);
});
