import {
  AbstractSynchronizationPolicy,
  DEFAULT_REMOVAL_TRACKING_TIME,
  DefaultSynchronizationPolicy,
  ImmutableSynchronizationPolicy,
  RepositoryContentMetadata,
} from 'deploysync';
import { describe, expect, test } from 'vitest';

const NOW = Date.now();
const DAY_MS = 86_400_000;
const item = (daysAgo, more) => ({
  relativePath: `x${daysAgo}`,
  directory: false,
  removed: false,
  timestamp: NOW - daysAgo * DAY_MS,
  originatingNode: 'n',
  ...more,
});
const tombstone = (daysAgo, more) => item(daysAgo, { removed: true, ...more });
const CALLS = ['Join', 'Merge'].flatMap((occasion) =>
  ['Addition', 'Update', 'Removal', 'Reincarnation'].map((kind) => [
    `accept${occasion}${kind}`,
    `allow${occasion}${kind}s`,
    kind,
    occasion === 'Merge',
  ]),
);

describe.each(CALLS)('%s', (call, flag, kind, merge) => {
  class Recording extends AbstractSynchronizationPolicy {
    asked = [];
  }
  Recording.prototype[`accept${kind}`] = function (...args) {
    this.asked.push(args);
    return false;
  };

  test('answers by developer mode, then its flag, then the rule', () => {
    const [first, second] = [item(1), item(2)];
    const policy = new Recording({ developerMode: true, [flag]: false });
    expect(policy[call](first, second)).toBe(true);
    policy.developerMode = false;
    expect(policy[call](first, second)).toBe(false);
    policy[flag] = true;
    expect([policy[call](first, second), policy.asked]).toEqual([true, []]);
    policy[flag] = null;
    expect(policy[call](first, second)).toBe(false);
    expect(policy.asked).toEqual([[first, call === 'acceptMergeAddition' ? null : second, merge]]);
  });

  test('is false in the immutable policy', () => {
    expect(new ImmutableSynchronizationPolicy()[call](item(0), item(1))).toBe(false);
  });
});

test.each([
  ['acceptJoinAddition', item(1), null, true],
  ['acceptJoinAddition', item(31), null, false],
  ['acceptJoinAddition', item(31), item(40), true],
  ['acceptJoinAddition', item(1), item(1), false],
  ['acceptJoinAddition', item(99, { order: 'successor' }), null, true],
  ['acceptMergeAddition', item(0, { order: 'stale' }), undefined, false],
  ['acceptJoinUpdate', item(1), item(2), true],
  ['acceptJoinUpdate', item(2), item(2), false],
  ['acceptMergeUpdate', item(9, { order: 'successor' }), item(1), true],
  ['acceptMergeUpdate', item(1, { order: 'concurrent', winsConflict: false }), item(2), false],
  ['acceptJoinUpdate', item(0, { order: 'foreign' }), item(2), false],
  ['acceptJoinRemoval', item(2), tombstone(1), true],
  ['acceptJoinRemoval', item(2), tombstone(2), true],
  ['acceptJoinRemoval', item(1), tombstone(2), false],
  ['acceptMergeRemoval', item(1), null, false],
  ['acceptJoinReincarnation', item(1), tombstone(2), true],
  ['acceptMergeReincarnation', item(2), tombstone(1), false],
  ['acceptMergeReincarnation', item(0, { order: 'stale' }), tombstone(1), false],
])('the default policy goes by history, then by time: %s, case %#', (call, first, second, accepted) => {
  expect(new DefaultSynchronizationPolicy()[call](first, second)).toBe(accepted);
});

test('purging drops only tombstones past the tracking time, and says whether it did', () => {
  const content = new RepositoryContentMetadata([
    item(99),
    tombstone(31),
    tombstone(29),
    tombstone(50, { recordedAt: NOW }),
    tombstone(-1),
  ]);
  const policy = new DefaultSynchronizationPolicy();
  expect([policy.removalTrackingTime, DEFAULT_REMOVAL_TRACKING_TIME]).toEqual([30 * DAY_MS, 30 * DAY_MS]);
  expect([new ImmutableSynchronizationPolicy().purgeRemovedItems(content), content.size]).toEqual([false, 5]);
  expect([
    policy.purgeRemovedItems(content),
    policy.purgeRemovedItems(content),
    content.get('x31'),
    content.size,
  ]).toEqual([true, false, undefined, 4]);
  policy.removalTrackingTime = 0;
  expect(policy.purgeRemovedItems(content)).toBe(true);
  expect([...content]).toEqual([item(99)]);
});
