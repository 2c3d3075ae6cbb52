import { expect, test } from 'vitest';
import { search } from './search.js';

// g passes the revision, b fails it, s has a dead server, u has no check. `npm run search` tries more.
test.each([
  { servers: 'ggb', batchSize: 1, faults: 1 },
  { servers: 'bgb', batchSize: 1, maxFailures: 1, faults: 1 },
  { servers: 'sgu', batchSize: 1, canary: 1, faults: 1 },
  { servers: 'ubs', batchSize: 2, maxFailures: 2 },
  { servers: 'gggb', batchSize: 1, faults: 1, aborts: false },
  { servers: 'gsbg', batchSize: 2, maxFailures: 1, canary: 1 },
])('the rules hold in every order of events for %j', (setup) => {
  const { states, broken } = search({ aborts: true, ...setup });
  expect(broken).toBeNull();
  expect(states).toBeGreaterThan(100);
});

test.each([
  ['batches are too large', { servers: 'ggg', broken: { rules: { batchSize: 2 } } }, /^budget/],
  [
    'no pass is needed',
    { servers: 'bbu', maxFailures: 2, broken: { rollout: { needsPass: false } } },
    /^no pass/,
  ],
  ['a canary does not wait', { servers: 'ggg', canary: 1, broken: { rollout: { canary: null } } }, /^canary/],
  ['a sick node is a judge', { servers: 'gsg', broken: { judgesSick: true } }, /^sick judge/],
  [
    'nothing restores a node after an abort',
    { servers: 'ggg', aborts: true, broken: { neverSettles: true } },
    /^restore/,
  ],
  [
    "a merge forgets the other side's failures",
    { servers: 'bgb', maxFailures: 1, faults: 1, broken: { forgetsOtherSide: true } },
    /^failures/,
  ],
])('the search finds it when %s', (_rule, setup, expected) => {
  expect(search({ batchSize: 1, ...setup }).broken).toMatch(expected);
});
