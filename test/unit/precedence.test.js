import { expect, test } from 'vitest';
import { chooseByHistory } from '../../dist/src/cluster/membership/election.js';
import { claimOf, precedence } from '../../dist/src/cluster/membership/precedence.js';
import { FIRST_ANNOUNCEMENT } from '../../dist/src/cluster/schemas.js';

const [A, B, C] = ['a-1', 'b-1', 'c-1'];
const lone = (id, time, more) => ({
  founding: { id, time },
  foundedAt: time,
  shared: false,
  immutable: false,
  adoptions: [],
  ...more,
});
const shared = (id, time, more) => lone(id, time, { shared: true, ...more });
const immutable = { immutable: true };
const adopted = (...rows) => ({ adoptions: rows.map(([from, to, round]) => ({ from, to, round })) });
const MIRROR = { ours: 'theirs', theirs: 'ours', neither: 'neither' };

// prettier-ignore
test.each([
  ['a lone history gives way to a shared one that is later', lone(A, 1), shared(B, 2), 'theirs', 'sharing'],
  ['a lone history gives way to a shared one that is earlier', lone(A, 2), shared(B, 1), 'theirs', 'sharing'],
  ['of two shared ones neither gives way', shared(A, 1), shared(B, 2), 'neither', 'sharing'],
  ['of two lone ones the earlier stands', lone(B, 1), lone(A, 2), 'ours', 'clocks'],
  ['a slow clock does not make a founding early', lone(A, 1, { foundedAt: 9 }), lone(B, 2), 'theirs', 'clocks'],
  ['a tie between lone ones goes by the id', lone(A, 1), lone(B, 1), 'ours', 'clocks'],
  ['a lone immutable node keeps its history before mutable ones', lone(A, 2, immutable), shared(B, 1), 'neither', 'immutability'],
  ['a lone immutable node gives way to immutable ones', lone(A, 1, immutable), shared(B, 2, immutable), 'theirs', 'sharing'],
  ['a lone mutable node gives way to immutable ones', lone(A, 1), shared(B, 2, immutable), 'theirs', 'sharing'],
  ['of two lone immutable ones the earlier stands', lone(A, 2, immutable), lone(B, 1, immutable), 'theirs', 'clocks'],
  ['an earlier immutable one stands by the raw times', lone(A, 1, { ...immutable, foundedAt: 9 }), lone(B, 2), 'ours', 'founding'],
  ['a later immutable one stays by the raw times', lone(A, 2, { ...immutable, foundedAt: 0 }), lone(B, 1), 'neither', 'immutability'],
  ['an adoption ends a stand-off', shared(A, 1, adopted([A, B, 1])), shared(B, 2), 'theirs', 'adoption'],
  ['an adoption binds a node that was down', shared(A, 1), shared(B, 2, adopted([A, B, 1])), 'theirs', 'adoption'],
  ['an adoption outranks sharing and immutability', shared(A, 1, immutable), lone(B, 2, adopted([A, B, 1])), 'theirs', 'adoption'],
  ['the higher round wins', shared(A, 1, adopted([A, B, 1])), shared(B, 2, adopted([B, A, 2])), 'ours', 'adoption'],
  ['adoptions of one round cancel out', lone(A, 1, adopted([A, B, 1])), shared(B, 2, adopted([B, A, 1])), 'neither', 'adoption'],
  ['a third adoption ends a tie', shared(A, 1, adopted([A, B, 2])), shared(B, 2, adopted([A, B, 1], [B, A, 1])), 'theirs', 'adoption'],
  ['a node that missed two adoptions follows both', shared(A, 1), shared(C, 2, adopted([A, B, 1], [B, C, 2])), 'theirs', 'adoption'],
  ['an adoption does not extend an earlier one', shared(A, 1), shared(C, 2, adopted([B, C, 1], [A, B, 2])), 'neither', 'sharing'],
  ['in a circle the last adoption counts', shared(C, 1), shared(A, 2, adopted([A, B, 1], [B, C, 2], [C, A, 3])), 'theirs', 'adoption'],
  ["another history's adoption decides nothing", shared(A, 1), shared(B, 2, adopted([C, B, 1])), 'neither', 'sharing'],
])('%s', (_rule, ours, theirs, prevails, by) => {
  expect(precedence(ours, theirs)).toEqual({ prevails, by });
  expect(precedence(theirs, ours)).toEqual({ prevails: MIRROR[prevails], by });
});

test('there is nothing to decide within one history, or without one', () => {
  expect(precedence(lone(A, 1), shared(A, 1))).toBeNull();
  expect(precedence(null, shared(A, 1))).toBeNull();
  expect(precedence(shared(A, 1), null)).toBeNull();
});

const node = (name, history, master = null, groupSize = 1) => ({
  identity: { name, fenced: false, immutable: false },
  announcement: { ...FIRST_ANNOUNCEMENT, master, groupSize, lineage: { history, adoptions: [] } },
});

test("a peer's founding is dated by our clock, and one that announces no lineage counts as shared", () => {
  expect(claimOf({ ...node('a', lone(A, 100)), connection: { clockOffsetMs: -50 } }).foundedAt).toBe(150);
  const released = { identity: { immutable: false }, announcement: { head: { founding: A } } };
  expect(claimOf(released)).toMatchObject({ founding: { id: A }, shared: true });
  expect(claimOf({ ...released, announcement: { head: null } })).toBeNull();
});

// prettier-ignore
test.each([
  ['a shared node does not follow a lone master', node('p', shared(B, 2)), [node('i', lone(A, 1), 'i', 5)], 'p'],
  ['a lone master follows a shared one with fewer nodes', node('i', lone(A, 1), 'i', 5), [node('p', shared(B, 2), 'p')], 'p'],
  ['a master stays before a larger foreign group', node('p', shared(B, 2), 'p'), [node('f', shared(A, 1), 'f', 5)], 'p'],
  ['a follower leaves a master that is foreign', node('p', shared(B, 2), 'f'), [node('f', shared(A, 1), 'f', 5)], 'p'],
  ['an empty node leaves a master that must give way', node('e', null, 'i'), [node('i', lone(A, 1), 'i', 2), node('p', shared(B, 2), 'p')], 'p'],
  ['two lone nodes choose one master, who then rules', node('b', lone(A, 1), 'b'), [node('a', lone(B, 2), 'a')], 'a'],
])('%s', (_rule, self, peers, master) => {
  expect(chooseByHistory({ self, peers, mayClaim: true, patient: true })).toBe(master);
});
