import { DefaultSynchronizationPolicy } from 'deploysync';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { systemClock } from '../../dist/src/base/clock.js';
import { arbitrate } from '../../dist/src/master/arbiter.js';
import { mergeDifference } from '../../dist/src/master/merge-differences.js';
import { Knowledge } from '../../dist/src/repository/index/knowledge.js';
import { abroad, atHome, preferredSide } from '../../dist/src/sites/origins.js';
import { siteDifferences } from '../../dist/src/sites/site-differences.js';
import { MERGE_POLICIES, SITE_MERGE_POLICIES } from '../../dist/src/sync-policy/merge-policy.js';
import { conflictScope, contents, edited, live, sides } from '../support/replicas.js';

/** A file's hash stands for its bytes. */
const bytes = {
  read: async ({ hash }) => Buffer.from(hash),
  write: async (_path, content) => ({ hash: String(content), size: content.length }),
};

const MODULES = {
  'a module that takes the other': { merge: (_path, _preferred, [other]) => other },
  'a module that joins the two': {
    merge: async (_path, preferred, [other], { read }) =>
      preferred.hash && other.hash
        ? { content: `${await read(preferred)}+${await read(other)}`, mode: 0o644 }
        : other,
  },
};

const replicaOf = ({ records, seen }) => ({
  knowledge: new Knowledge({ seen, gaps: [] }),
  get: (path) => records.get(path) ?? null,
  subtree: (root) =>
    [...records.values()].filter((item) => live(item) && `${item.relativePath}/`.startsWith(`${root}/`)),
});

async function settle(
  ours,
  theirs,
  differences,
  { name, conflictScope = 'deployment', ...options },
  hearing,
) {
  const policy = { ...MERGE_POLICIES, ...SITE_MERGE_POLICIES, ...MODULES }[name];
  const parts = {
    replica: replicaOf(ours),
    clock: systemClock,
    content: { fetch: async () => new Map() },
    policy: new DefaultSynchronizationPolicy(options),
    mergePolicy: { name, policy },
    conflictScope,
    bytes,
  };
  const verdict = await arbitrate(parts, differences, { now: 100, ...hearing });
  const records = new Map([...ours.records, ...verdict.changes].filter(([, item]) => item));
  return { ...verdict, records, seen: { ...theirs.seen, ...ours.seen, [hearing.version.split('-')[0]]: 1 } };
}

/** What the site `at` makes of all that the site `from` has. */
function receive([at, ours], [from, theirs], settings, term) {
  const sent = [...theirs.records].map(([path, item]) => [
    path,
    { ...item, originatingNode: atHome(abroad(item.originatingNode, from), at) },
  ]);
  const differences = ['app', 'site'].flatMap((deployment) =>
    siteDifferences(
      { deployment, whole: true, items: new Map(sent.filter(([path]) => path.split('/')[0] === deployment)) },
      replicaOf(ours),
      { site: from, knowledge: replicaOf(theirs).knowledge, ignores: () => false },
      100,
    ),
  );
  return settle(ours, theirs, differences, settings, {
    occasion: 'site',
    node: from,
    version: `${term}-1`,
    preferred: (contest) => preferredSide(contest, at),
  });
}

const write = (path, content, timestamp = 1) => ({ action: 'write', path, content, timestamp });
const remove = (path, timestamp = 1) => ({ action: 'remove', path, timestamp });
const base = edited({ records: new Map(), seen: {} }, 'c', [write('app', 'base')]);

describe.each([...Object.keys(SITE_MERGE_POLICIES), ...Object.keys(MODULES)])('between sites, %s', (name) => {
  // A tombstone stays until the other site has it, so neither purges one while they are apart.
  const unpurged = sides.filter(({ base, ours, theirs }) =>
    [ours, theirs].every(({ records, seen }, index) => {
      const own = [...records.values()].filter(({ version }) => version.startsWith('ab'[index]));
      return (
        [...base.records.keys()].every((path) => records.has(path)) &&
        (own.length > 0 || seen['ab'[index]] === 0)
      );
    }),
  );

  test('gives both the same tree whichever is local, and a second exchange changes nothing', async () => {
    let conflicts = 0;
    await fc.assert(
      fc.asyncProperty(
        unpurged,
        conflictScope,
        fc.boolean(),
        async ({ ours, theirs }, scope, developerMode) => {
          const settings = { name, conflictScope: scope, developerMode };
          const lon = await receive(['lon', ours], ['nyc', theirs], settings, 'd');
          const nyc = await receive(['nyc', theirs], ['lon', ours], settings, 'e');
          expect(contents(nyc)).toEqual(contents(lon));
          expect(nyc.conflicts.map(({ conflict }) => conflict.id).sort()).toEqual(
            lon.conflicts.map(({ conflict }) => conflict.id).sort(),
          );
          for (const path of Object.keys(contents(lon)).filter((each) => each.includes('/')))
            expect(contents(lon)[path.replace(/\/[^/]*$/, '')]).toBe('directory');
          for (const late of [nyc, theirs])
            expect(contents(await receive(['nyc', late], ['lon', lon], settings, 'f'))).toEqual(
              contents(lon),
            );
          conflicts += lon.conflicts.length;
        },
      ),
      { seed: 20_261_221, numRuns: 1000 },
    );
    expect(conflicts).toBeGreaterThan(200);
  });

  test('lets no expiry win', async () => {
    const expired = edited(base, 'a', [remove('app', 9)]);
    expired.records.set('app', { ...expired.records.get('app'), version: 'a-1~' });
    const changed = edited(base, 'b', [write('app', 'changed')]);
    for (const [expiring, other] of [
      ['lon', 'nyc'],
      ['nyc', 'lon'],
    ]) {
      expect(contents(await receive([expiring, expired], [other, changed], { name }, 'd'))).toEqual({
        app: 'changed',
      });
      expect(contents(await receive([other, changed], [expiring, expired], { name }, 'd'))).toEqual({
        app: 'changed',
      });
    }
  });
});

test.each([
  ['site-name', write('app', 'lon'), write('app', 'nyc', 9), { app: 'lon' }],
  ['site-name', remove('app'), write('app', 'nyc', 9), {}],
  ['prefer-non-null', remove('app'), write('app', 'nyc'), { app: 'nyc' }],
  ['prefer-non-null', write('app', 'lon'), write('app', 'nyc', 9), { app: 'lon' }],
  ['prefer-null', write('app', 'lon', 9), remove('app'), {}],
  ['prefer-null', write('app', 'lon'), write('app', 'nyc', 9), { app: 'lon' }],
  ['always-remove', write('app', 'lon'), write('app', 'nyc'), {}],
])('%s settles %j at lon and %j at nyc as %j', async (name, atLon, atNyc, expected) => {
  const result = await receive(
    ['nyc', edited(base, 'b', [atNyc])],
    ['lon', edited(base, 'a', [atLon])],
    { name },
    'd',
  );
  expect(contents(result)).toEqual(expected);
});

test.each([
  [{ name: 'newest' }, write('app', 'ours'), write('app', 'theirs', 9), { app: 'theirs' }, 'settled'],
  [{ name: 'preferred-always' }, write('app', 'ours'), write('app', 'theirs', 9), { app: 'ours' }, 'settled'],
  [{ name: 'preferred-always' }, remove('app'), write('app', 'theirs', 9), {}, 'settled'],
  [{ name: 'preferred-non-null' }, remove('app', 9), write('app', 'theirs'), { app: 'theirs' }, 'settled'],
  [
    { name: 'preferred-non-null' },
    write('app', 'ours'),
    write('app', 'theirs', 9),
    { app: 'ours' },
    'settled',
  ],
  [{ name: 'remove-all' }, write('app', 'ours'), write('app', 'theirs'), {}, 'settled'],
  [{ name: 'manual' }, write('app', 'ours'), write('app', 'theirs', 9), { app: 'ours' }, 'open'],
  [
    { name: 'manual', developerMode: true },
    write('app', 'ours'),
    write('app', 'theirs'),
    { app: 'theirs' },
    'settled',
  ],
  [
    { name: 'remove-all', allowMergeUpdates: true },
    write('app', 'ours'),
    write('app', 'theirs'),
    { app: 'theirs' },
    'settled',
  ],
  [
    { name: 'remove-all', allowMergeUpdates: false },
    write('app', 'ours'),
    write('app', 'theirs'),
    { app: 'ours' },
    'settled',
  ],
])(
  'in a merge, %j settles our %j and their %j as %j, and lists it as %s',
  async (settings, mine, others, expected, state) => {
    const [ours, theirs] = [edited(base, 'a', [mine]), edited(base, 'b', [others])];
    const known = { ourSeen: ours.seen, theirSeen: theirs.seen, theirNode: 'b', now: 100 };
    const difference = mergeDifference('app', ours.records.get('app'), theirs.records.get('app'), known);
    const result = await settle(ours, theirs, [difference], settings, {
      occasion: 'merge',
      node: 'b',
      version: 'd-1',
    });
    expect(contents(result)).toEqual(expected);
    expect(result.conflicts.map(({ conflict }) => conflict.state)).toEqual([state]);
  },
);
