import { DefaultSynchronizationPolicy } from 'deploysync';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { mergeDifference } from '../../dist/src/master/merge-differences.js';
import { reconcile } from '../../dist/src/master/reconcile.js';
import { POLICY_FLAGS } from '../../dist/src/sync-policy/abstract-policy.js';
import { conflictScope, contentOf, contents, edited, live, sides } from '../support/replicas.js';

const RUNS = { seed: 20_260_105, numRuns: 3000 };

function merge(ours, theirs, { conflictScope = 'deployment', ...options } = {}, version = 'f-1') {
  const sides = { ourSeen: ours.seen, theirSeen: theirs.seen, theirNode: 'them', now: 100 };
  const paths = [...new Set([...ours.records.keys(), ...theirs.records.keys()])].filter(
    (path) => ours.records.get(path) !== theirs.records.get(path),
  );
  const differences = paths.map((path) =>
    mergeDifference(path, ours.records.get(path) ?? null, theirs.records.get(path) ?? null, sides),
  );
  const outcome = reconcile(differences, {
    occasion: 'merge',
    node: 'them',
    policy: new DefaultSynchronizationPolicy(options),
    conflictScope,
    version,
    now: 100,
  });
  const records = new Map([...ours.records, ...outcome.changes].filter(([, item]) => item));
  return { ...outcome, records, seen: { ...ours.seen, ...theirs.seen, [version.split('-')[0]]: 1 } };
}

const anyPolicy = fc.record({
  conflictScope,
  developerMode: fc.constantFrom(false, false, false, true),
  ...Object.fromEntries(POLICY_FLAGS.map((flag) => [flag, fc.constantFrom(null, null, true, false)])),
});
const holds = (...args) => fc.assert(fc.property(...args), RUNS);

describe('under any policy settings', () => {
  test('the result is a tree, and each path is as one of the sides had it', () =>
    holds(sides, anyPolicy, ({ ours, theirs }, policy) => {
      const result = contents(merge(ours, theirs, policy));
      for (const [path, content] of Object.entries(result)) {
        expect([contents(ours)[path], contents(theirs)[path]]).toContain(content);
        if (path.includes('/')) expect(result[path.replace(/\/[^/]*$/, '')]).toBe('directory');
      }
    }));

  test('both sides end equal, whichever of them then reconciles with the result', () =>
    holds(sides, anyPolicy, ({ ours, theirs }, policy) => {
      const result = merge(ours, theirs, policy);
      for (const side of [ours, theirs]) {
        expect(contents(merge(side, result, {}, 'e-1'))).toEqual(contents(result));
        expect(contents(merge(result, side, {}, 'e-1'))).toEqual(contents(result));
      }
    }));

  test('a second run changes nothing, and finds no change to decide on', () =>
    holds(sides, anyPolicy, ({ ours, theirs }, policy) => {
      const result = merge(ours, theirs, policy);
      const caughtUp = {
        records: new Map([...result.records].map(([path, item]) => [path, { ...item }])),
        seen: result.seen,
      };
      expect(merge(result, caughtUp, policy, 'e-1')).toMatchObject({ decisions: [], changes: new Map() });
      const again = merge(result, theirs, {}, 'e-1');
      expect(again.changes).toEqual(new Map());
      expect(again.decisions.filter(({ reason }) => !reason.includes('untouched copy'))).toEqual([]);
    }));

  test('no bytes are dropped without being kept, unless the other side saw them and moved on', () =>
    holds(sides, anyPolicy, ({ base, ours, theirs }, policy) => {
      const { records, losers } = merge(ours, theirs, policy);
      for (const [path, item] of [...ours.records, ...theirs.records]) {
        if (
          !live(item) ||
          item === base.records.get(path) ||
          contentOf(records.get(path)) === contentOf(item)
        )
          continue;
        expect(losers.find(({ deployment }) => deployment === path.split('/')[0])?.versions).toContain(
          item.version,
        );
      }
    }));
});

describe('under the default policy', () => {
  test('a side that changed nothing neither destroys nor brings back anything, whatever the timestamps', () =>
    holds(sides, conflictScope, ({ base, ours }, scope) => {
      expect(contents(merge(ours, base, { conflictScope: scope }))).toEqual(contents(ours));
      expect(contents(merge(base, ours, { conflictScope: scope }))).toEqual(contents(ours));
    }));

  test("a deployment in which the sides conflict on a file is entirely one side's", () =>
    holds(sides, ({ base, ours, theirs }) => {
      const result = merge(ours, theirs);
      for (const deployment of ['app', 'site']) {
        const within = (side) =>
          Object.fromEntries(
            Object.entries(contents(side)).filter(([path]) => path.split('/')[0] === deployment),
          );
        const wrote = (side, path) => side.records.get(path) !== base.records.get(path);
        const conflict = Object.entries(within(ours)).some(
          ([path, content]) =>
            wrote(ours, path) && wrote(theirs, path) && (within(theirs)[path] ?? content) !== content,
        );
        if (conflict) expect([within(ours), within(theirs)]).toContainEqual(within(result));
      }
    }));

  const write = (path, content, timestamp = 1) => ({ action: 'write', path, content, timestamp });
  const remove = (path, timestamp = 1) => ({ action: 'remove', path, timestamp });
  const base = edited({ records: new Map(), seen: {} }, 'c', [write('app/x', 'x'), write('app/y', 'y')]);
  const app = (files) => ({
    app: 'directory',
    ...Object.fromEntries(Object.entries(files).map(([name, content]) => [`app/${name}`, content])),
  });

  test.each([
    [
      'changes to different files both stand',
      [write('app/x', 'a')],
      [write('app/y', 'b')],
      app({ x: 'a', y: 'b' }),
      1,
    ],
    [
      'equal content is no conflict',
      [write('app/x', 's', 9), write('app/y', 'a')],
      [write('app/x', 's'), write('app/z', 'b')],
      app({ x: 's', y: 'a', z: 'b' }),
      1,
    ],
    [
      "a tie keeps the cluster's",
      [write('app/x', 'a', 5)],
      [write('app/x', 'b', 5)],
      app({ x: 'a', y: 'y' }),
      1,
    ],
    [
      "a side's latest change in the deployment counts",
      [write('app/x', 'a', 5), write('app/y', 'a', 5)],
      [write('app/x', 'b', 2), write('app/z', 'b', 8)],
      app({ x: 'b', y: 'y', z: 'b' }),
      3,
    ],
    ['a removed directory is one decision', [], [remove('app')], {}, 1],
    [
      'a removal loses to a later change below it',
      [write('app/z', 'a', 5)],
      [remove('app', 2)],
      app({ x: 'x', y: 'y', z: 'a' }),
      1,
    ],
    ['a later removal takes an unseen file with it', [write('app/z', 'a', 2)], [remove('app', 5)], {}, 1],

    ['seen and gone means removed', [], [remove('app'), { action: 'purge' }], {}, 1],
    ['a purged removal stays removed', [remove('app'), { action: 'purge' }], [], {}, 1],
  ])('%s', (_story, left, right, expected, decisions) => {
    const result = merge(edited(base, 'a', left), edited(base, 'b', right));
    expect([contents(result), result.decisions.length]).toEqual([expected, decisions]);
  });

  test('an earlier edit in a purged directory does not take a later build back', () => {
    const old = edited(base, 'd', [write('app/lib/z', 'z')]);
    const ours = edited(old, 'a', [remove('app/lib'), { action: 'purge' }, write('app/y', 'a', 5)]);
    expect(contents(merge(ours, edited(old, 'b', [write('app/lib/z', 'b', 2)])))).toEqual(
      app({ x: 'x', y: 'a' }),
    );
  });

  test("a directory's mode is no conflict between builds", () => {
    const [ours, theirs] = [
      edited(base, 'a', [write('site/x', 'a', 2)]),
      edited(base, 'b', [write('site/y', 'b', 5)]),
    ];
    theirs.records.set('site', { ...theirs.records.get('site'), mode: 0o775 });
    for (const result of [merge(ours, theirs), merge(theirs, ours)]) {
      expect([contents(result), result.records.get('site').mode]).toMatchObject([
        { 'site/x': 'a', 'site/y': 'b' },
        0o775,
      ]);
    }
  });

  test('one rejected change rejects all that the side made to the deployment', () => {
    const theirs = edited(base, 'b', [write('app/x', 'b'), write('app/z', 'b'), write('site', 'b')]);
    expect(contents(merge(base, theirs, { allowMergeUpdates: false }))).toEqual({
      ...app({ x: 'x', y: 'y' }),
      site: 'b',
    });
  });
});
