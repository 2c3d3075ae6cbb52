import { describe, expect, test } from 'vitest';
import { pausedMaster } from './elections.js';
import { imageAndNewcomer, restartAmongStrangers } from './histories.js';
import { releases } from './releases.js';
import { simulate } from './simulate.js';
import { STORIES } from './stories.js';
import { uploads } from './uploads.js';

const seeds = (first, count) => Array.from({ length: count }, (_, index) => first + index);

test.each([0, 50, 100, 150, 200, 250])('the promises hold for 50 seeds from %i', async (first) => {
  for (const seed of seeds(first, 50))
    expect({ seed, failures: (await simulate(seed)).failures }).toEqual({ seed, failures: [] });
});

test.each([0, 50, 100])('the rules of releases hold for 50 seeds from %i', async (first) => {
  for (const seed of seeds(first, 50))
    expect({ seed, failures: (await simulate(seed, { story: releases })).failures }).toEqual({
      seed,
      failures: [],
    });
});

test('no upload is lost to a release, for 40 seeds', async () => {
  for (const seed of seeds(0, 40))
    expect({ seed, failures: (await simulate(seed, { story: uploads })).failures }).toEqual({
      seed,
      failures: [],
    });
});

describe.each([
  ['rollouts', { gated: true }],
  ['any merge policy', { policies: true }],
  ['histories founded apart', { apart: true }],
  ['histories founded apart and rollouts', { apart: true, gated: true }],
  ['sites', { sites: true }],
  ['sites and any merge policies', { sites: true, policies: true }],
  ['sites and rollouts', { sites: true, gated: true }],
])('the promises hold with %s', (_what, options) => {
  test.each([0, 10, 20, 30])('for 10 seeds from %i', async (first) => {
    for (const seed of seeds(first, 10))
      expect({ seed, failures: (await simulate(seed, options)).failures }).toEqual({ seed, failures: [] });
  });
});

test.each(Object.entries(STORIES))('the promises hold when %s', async (_name, story) => {
  for (const seed of seeds(0, 8))
    expect({ seed, failures: (await simulate(seed, { story })).failures }).toEqual({ seed, failures: [] });
});

test('a newcomer is not left behind with the history of a lone master that gave way', async () => {
  for (const seed of seeds(0, 60))
    expect({ seed, failures: (await simulate(seed, { story: imageAndNewcomer })).failures }).toEqual({
      seed,
      failures: [],
    });
});

test('a node that restarts among strangers keeps its shared history, and the checks see if it forgets', async () => {
  const story = restartAmongStrangers;
  expect((await simulate(0, { story })).failures).toEqual([]);
  expect((await simulate(0, { story, broken: { forgetsSharing: true } })).failures).toContainEqual(
    expect.stringMatching(/^gave way/),
  );
});

test('a master that wakes from a pause does not unseat its successor', async () => {
  for (const seed of seeds(0, 60))
    expect({ seed, failures: (await simulate(seed, { story: pausedMaster })).failures }).toEqual({
      seed,
      failures: [],
    });
});

test('a seed replays exactly', async () => {
  const [once, again, other] = [await simulate(7), await simulate(7), await simulate(8)];
  expect(again).toEqual(once);
  expect(other.digest).not.toBe(once.digest);
});

test.each([
  [
    'untouched copies are accepted',
    { policy: { allowJoinReincarnations: true, allowJoinAdditions: true } },
    /^resurrected/,
  ],
  ['merges reject what was committed', { policy: { allowMergeAdditions: false } }, /^lost: once/],
  ['rejected bytes are not kept', { keeps: false }, /^lost: .* neither live nor kept/],
  ['conflicts are settled file by file', { conflictScope: 'file' }, /^blended/],
  ['files that a power cut has emptied count as edits', { trustsDisk: true }, /^torn/],
  ['a restored snapshot counts as edits', { trustsDisk: true }, /^lost/],
  ['a partition never heals', { staysCut: true }, /^not one master/],
  ['a site refuses removals', { sites: true, policy: { allowMergeRemovals: false } }, /^diverged/],
  ['sites settle conflicts file by file', { sites: true, conflictScope: 'file' }, /^blended/],
  ['nobody adopts', { apart: true, nobodyAdopts: true }, /^not one master/],
  ['health checks pass a bad build', { story: releases, checksPass: true }, /^stands/],
  ['uploads are not shared', { story: uploads, sharedPaths: [] }, /^upload/],
  ['a batch is larger than the config says', { story: releases, rollout: { batchSize: 3 } }, /^budget/],
])('the checks fail when %s', async (_rule, broken, expected) => {
  const failures = [];
  for (const seed of seeds(0, 100)) {
    failures.push(
      ...(await simulate(seed, { broken, story: broken.story, sites: broken.sites, apart: broken.apart }))
        .failures,
    );
    if (failures.some((failure) => expected.test(failure))) break;
  }
  expect(failures).toContainEqual(expect.stringMatching(expected));
});
