import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { POLICY_FLAGS } from '../../dist/src/sync-policy/abstract-policy.js';
import { MERGE_POLICIES, SITE_MERGE_POLICIES } from '../../dist/src/sync-policy/merge-policy.js';
import { filesOf, remove, settle, settleAtSite, write } from '../support/arbitration.js';
import { conflictScope, contentOf, contents, edited, live } from '../support/replicas.js';

const sharedPaths = ['up/', '*.jpg'];
const NOTHING = { records: new Map(), seen: {} };
const PURGE = { action: 'purge' };
const OLD = { 'app/code': 'old', 'app/lib/code': 'old', 'app/lib/up/old': 'old', 'app/.git/index': 'old' };
const base = edited(
  NOTHING,
  'c',
  Object.entries(OLD).map((file) => write(...file)),
);

/** How the files differ from `OLD`; null for one that is gone. */
function changed(replica) {
  const files = filesOf(replica);
  return Object.fromEntries(
    Object.keys({ ...OLD, ...files }).flatMap((path) =>
      files[path] === OLD[path] ? [] : [[path, files[path] ?? null]],
    ),
  );
}
const gone = (...paths) => Object.fromEntries(paths.map((path) => [path, null]));
const ALL_GONE = gone(...Object.keys(OLD));

/** Whichever side decides, and on every occasion. */
async function expectEitherWay(left, right, settings, expected, lost = []) {
  const [a, b] = [edited(base, 'a', left), edited(base, 'b', right)];
  for (const occasion of ['live', 'join', 'merge'])
    for (const pair of [
      [a, b],
      [b, a],
    ]) {
      const result = await settle(...pair, { sharedPaths, ...settings }, { occasion });
      expect([changed(result), result.lost.map(({ path }) => path)], occasion).toEqual([expected, lost]);
    }
}

describe('shared paths', () => {
  test.each([
    [
      'uploads on both sides outlast a conflict over code, and do not date it',
      [write('app/code', 'a', 5), write('app/a.jpg', 'a', 1)],
      [write('app/code', 'b', 2), write('app/b.jpg', 'b', 9)],
      { 'app/code': 'a', 'app/a.jpg': 'a', 'app/b.jpg': 'b' },
    ],
    [
      'a conflict over a cache file decides only that file',
      [write('app/lib/up/old', 'a', 5), write('app/code', 'a')],
      [write('app/lib/up/old', 'b', 2), write('app/lib/code', 'b')],
      { 'app/lib/up/old': 'a', 'app/code': 'a', 'app/lib/code': 'b' },
    ],
    [
      'a new upload outlasts the later removal of its shared directory',
      [remove('app/lib/up', 9)],
      [write('app/lib/up/new', 'b')],
      { 'app/lib/up/old': null, 'app/lib/up/new': 'b' },
    ],
    [
      'so it does that of a code directory, even a purged one',
      [remove('app/lib', 9), PURGE],
      [write('app/lib/up/deep/new', 'b')],
      { ...gone('app/lib/code', 'app/lib/up/old'), 'app/lib/up/deep/new': 'b' },
    ],
    [
      'so does an updated one',
      [remove('app/lib', 9)],
      [write('app/lib/up/old', 'b')],
      { 'app/lib/code': null, 'app/lib/up/old': 'b' },
    ],
    [
      'an upload keeps its directory where the code that made it loses',
      [write('app/code', 'a', 5)],
      [write('app/code', 'b'), write('app/new/code', 'b'), write('app/new/b.jpg', 'b')],
      { 'app/code': 'a', 'app/new/b.jpg': 'b' },
      ['app/new/code'],
    ],
    [
      'a directory that only leads to an upload does not date the code',
      [write('app/code', 'a', 5)],
      [write('app/code', 'b'), write('app/var/up/b', 'b', 9)],
      { 'app/code': 'a', 'app/var/up/b': 'b' },
    ],
    [
      'an upload does not bring a removed deployment back',
      [remove('app')],
      [write('app/b.jpg', 'b', 9)],
      ALL_GONE,
      ['app/b.jpg'],
    ],
    ['nor a purged one', [remove('app'), PURGE], [write('app/b.jpg', 'b', 9)], ALL_GONE, ['app/b.jpg']],
    [
      'an undeploy that loses removes no upload',
      [remove('app')],
      [write('app/code', 'b', 9)],
      { 'app/code': 'b' },
    ],
    [
      'but one that was removed before it stays removed',
      [remove('app/lib/up/old', 2), remove('app', 3)],
      [write('app/code', 'b', 9)],
      { 'app/code': 'b', 'app/lib/up/old': null },
    ],
    [
      'two sides that made the same deployment keep the uploads of both',
      [write('new/code', 'a', 5), write('new/up/a', 'a')],
      [write('new/code', 'b'), write('new/up/b', 'b', 9)],
      { 'new/code': 'a', 'new/up/a': 'a', 'new/up/b': 'b' },
    ],
  ])('%s', (_story, left, right, expected, lost) => expectEitherWay(left, right, {}, expected, lost));

  test('remove-all takes the code, and leaves the uploads', async () => {
    const side = (term) => edited(base, term, [write('app/code', term), write(`app/${term}.jpg`, term)]);
    const result = await settle(side('a'), side('b'), { sharedPaths, name: 'remove-all' });
    expect(filesOf(result)).toEqual({ 'app/a.jpg': 'a', 'app/b.jpg': 'b', 'app/lib/up/old': 'old' });
    expect(result.lost).toEqual([{ path: 'app/code', files: 2, nodes: ['a', 'b'] }]);
  });

  test('a flag that rejects the code leaves the uploads, and one that rejects uploads leaves the code', async () => {
    const theirs = edited(base, 'b', [write('app/code', 'b'), write('app/b.jpg', 'b')]);
    const under = async (flags) => changed(await settle(base, theirs, { sharedPaths, ...flags }));
    expect(await under({ allowMergeUpdates: false })).toEqual({ 'app/b.jpg': 'b' });
    expect(await under({ allowMergeAdditions: false })).toEqual({ 'app/code': 'b' });
  });

  test('an upload brings back no directory that a flag keeps removed', async () => {
    const [ours, theirs] = [
      edited(base, 'a', [remove('app/lib')]),
      edited(base, 'b', [write('app/lib/b.jpg', 'b')]),
    ];
    const result = await settle(ours, theirs, { sharedPaths, allowMergeReincarnations: false });
    expect(changed(result)).toEqual(gone('app/lib/code', 'app/lib/up/old'));
    expect(result.rejected.get('app/lib/b.jpg')).toContain('allowMergeReincarnations');
  });

  test('a node with no records brings its recent uploads, and neither its code nor a removed upload', async () => {
    const ours = edited(base, 'a', [remove('app/lib/up/old')]);
    const now = Date.now();
    const theirs = edited(NOTHING, 'b', [
      ...['app/code', 'app/extra', 'app/lib/up/old', 'app/lib/up/recent'].map((path) =>
        write(path, 'b', now),
      ),
      write('app/lib/up/ancient', 'b'),
    ]);
    const differences = [...new Set([...ours.records.keys(), ...theirs.records.keys()])].map((path) => {
      const [own, other] = [ours, theirs].map(({ records }) => records.get(path) ?? null);
      return { path, ours: own, theirs: other, oursNew: own !== null, theirsNew: other !== null };
    });
    const context = { occasion: 'join', withoutRecords: { knows: () => true }, differences };
    const result = await settle(ours, theirs, { sharedPaths }, context);
    expect(changed(result)).toEqual({ 'app/lib/up/old': null, 'app/lib/up/recent': 'b' });
  });
});

describe('version-control metadata', () => {
  const pull = [
    write('app/code', 'a', 2),
    write('app/.git/index', 'a', 2),
    write('app/.git/objects/1', 'a', 2),
  ];
  const pulled = { 'app/code': 'a', 'app/.git/index': 'a', 'app/.git/objects/1': 'a' };

  test.each(Object.keys(MERGE_POLICIES))(
    'a pull stands whole against a later status or fetch, under %s',
    async (name) => {
      for (const later of [[write('app/.git/index', 'b', 9)], [write('app/.git/objects/2', 'b', 9)]])
        for (const more of [{}, { conflictScope: 'file' }])
          await expectEitherWay(pull, later, { name, ...more }, pulled);
      const status = edited(base, 'b', [write('app/.git/index', 'b', 9)]);
      expect((await settle(edited(base, 'a', pull), status, { name })).conflicts).toEqual([]);
    },
  );

  test.each([
    [
      'changes to different real files both stand, with the later metadata',
      pull,
      [write('app/lib/code', 'b'), write('app/.git/index', 'b', 9)],
      { 'app/code': 'a', 'app/lib/code': 'b', 'app/.git/index': 'b' },
    ],
    [
      'a commit stands against a later status',
      [write('app/.git/refs/heads/main', 'a'), write('app/.git/index', 'a')],
      [write('app/.git/index', 'b', 9)],
      { 'app/.git/refs/heads/main': 'a', 'app/.git/index': 'a' },
    ],
    [
      'only real files date a conflict, and the metadata goes with the winner',
      pull,
      [write('app/code', 'b', 1), write('app/.git/index', 'b', 9), write('app/.git/objects/2', 'b', 9)],
      pulled,
    ],
    [
      'a status does not bring a removed checkout back',
      [remove('app')],
      [write('app/.git/index', 'b', 9)],
      ALL_GONE,
    ],
    [
      'two checkouts in one deployment are settled apart',
      [write('app/.git/index', 'a')],
      [write('app/lib/.git/index', 'b')],
      { 'app/.git/index': 'a', 'app/lib/.git/index': 'b' },
    ],
    [
      'a top-level .git goes to the side that changed real files',
      [write('.git/index', 'a'), write('app/code', 'a')],
      [write('.git/index', 'b', 9), write('app/b.jpg', 'b', 9)],
      { '.git/index': 'a', 'app/code': 'a', 'app/b.jpg': 'b' },
    ],
  ])('%s', (_story, left, right, expected) => expectEitherWay(left, right, {}, expected));

  test('so it does when the offer shows only .git, and the real files were committed with ours', async () => {
    const ours = edited(base, 'a', [write('.git/index', 'a')]);
    const theirs = edited(base, 'b', [write('.git/index', 'b', 9)]);
    const { version } = ours.records.get('.git/index');
    for (const { records } of [ours, theirs])
      records.set('app/code', { ...base.records.get('app/code'), hash: 'a', version });
    expect(filesOf(await settle(ours, theirs, {}, { occasion: 'live' }))['.git/index']).toBe('a');
  });
});

describe('whatever two sides have done', () => {
  const edits = fc.array(
    fc.record({
      action: fc.constantFrom('write', 'write', 'write', 'write', 'remove', 'remove', 'purge'),
      path: fc
        .tuple(
          fc.constantFrom('app', 'app', 'app', 'app', 'up', '.git'),
          fc.array(fc.constantFrom('x', 'x', 'up', 'up', 'p.jpg', '.git'), { maxLength: 3 }),
        )
        .map((names) => names.flat().join('/')),
      content: fc.constantFrom('1', '2', '3', '4'),
      timestamp: fc.integer({ min: 1, max: 9 }),
    }),
    { maxLength: 6 },
  );
  const apart = (keep) =>
    fc.tuple(edits, edits, edits).map(([common, left, right]) => {
      const start = edited(NOTHING, 'c', common);
      return {
        start,
        ours: edited(start, 'a', left.filter(keep)),
        theirs: edited(start, 'b', right.filter(keep)),
      };
    });
  const sides = apart(() => true);
  const settingsOf = (policies, more) =>
    fc.record({
      name: fc.constantFrom(...Object.keys(policies)),
      conflictScope,
      sharedPaths: fc.constant(sharedPaths),
      ...more,
    });
  const flags = {
    developerMode: fc.constantFrom(false, false, false, true),
    ...Object.fromEntries(POLICY_FLAGS.map((flag) => [flag, fc.constantFrom(null, null, null, true, false)])),
  };
  const occasion = fc.constantFrom('live', 'join', 'merge');
  const holds = (...args) => fc.assert(fc.asyncProperty(...args), { seed: 20_261_224, numRuns: 1000 });
  const newFilesOf = (side, start) =>
    [...side.records].filter(([path, item]) => live(item) && item.hash && item !== start.records.get(path));

  function expectTree(replica) {
    const result = contents(replica);
    for (const path of Object.keys(result))
      if (path.includes('/')) expect(result[path.replace(/\/[^/]*$/, '')], path).toBe('directory');
  }

  test('the result is a tree, which the other side then takes as it is, and all that is dropped is kept', () =>
    holds(
      sides,
      settingsOf(MERGE_POLICIES, flags),
      occasion,
      async ({ start, ours, theirs }, settings, at) => {
        const result = await settle(ours, theirs, settings, { occasion: at });
        expectTree(result);
        const keptVersions = result.losers.flatMap(({ versions }) => versions);
        for (const side of [ours, theirs])
          for (const [path, { hash, version }] of newFilesOf(side, start))
            if (contentOf(result.records.get(path)) !== hash)
              expect(
                keptVersions.includes(version) || (side === theirs && result.rejected.has(path)),
                path,
              ).toBe(true);
        if (at === 'merge')
          expect(contents(await settle(theirs, result, { sharedPaths }, { version: 'e-1' }))).toEqual(
            contents(result),
          );
      },
    ));

  test('a new shared file that only one side wrote stays, unless its deployment goes', () =>
    holds(sides, settingsOf(MERGE_POLICIES), occasion, async ({ start, ours, theirs }, settings, at) => {
      const result = await settle(ours, theirs, settings, { occasion: at });
      for (const [side, other] of [
        [ours, theirs],
        [theirs, ours],
      ])
        for (const [path, { hash }] of newFilesOf(side, start)) {
          if (
            !/^(?!.*\.git)(?:.*\/)?(?:up\/|p\.jpg)/.test(path) ||
            other.records.has(path) ||
            start.records.has(path)
          )
            continue;
          if (contents(result)[path.split('/')[0]] === 'directory')
            expect(filesOf(result)[path], path).toBe(hash);
        }
    }));

  test('a new or changed file that is gone afterwards is reported', () =>
    holds(sides, settingsOf(MERGE_POLICIES), occasion, async ({ start, ours, theirs }, settings, at) => {
      const result = await settle(ours, theirs, settings, { occasion: at });
      const missing = [ours, theirs]
        .flatMap((side) => newFilesOf(side, start))
        .filter(([path]) => !path.includes('.git') && !(path in filesOf(result)));
      const reported = result.lost.reduce((sum, { files }) => sum + files, 0);
      const { size } = new Set(missing.map(([path]) => path));
      if (settings.name === 'remove-all') expect(reported).toBeGreaterThanOrEqual(size);
      else expect(reported).toBe(size);
    }));

  // A tombstone is not purged before the other site has it.
  test('two sites end alike, and have nothing left to settle', () =>
    holds(
      apart(({ action }) => action !== 'purge'),
      settingsOf(SITE_MERGE_POLICIES),
      async ({ ours, theirs }, settings) => {
        const [here, there] = [
          await settleAtSite(ours, theirs, settings, 'd-1'),
          await settleAtSite(theirs, ours, settings, 'e-1'),
        ];
        expectTree(here);
        expect(contents(there)).toEqual(contents(here));
        for (const other of [theirs, there])
          expect(contents(await settleAtSite(other, here, settings, 'f-1'))).toEqual(contents(here));
      },
    ));
});
