import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Past } from '../../dist/src/deploy/past.js';
import { Replica } from '../../dist/src/repository/index/replica.js';
import { minorKindOf } from '../../dist/src/repository/shared-paths.js';
import { pruneHistory } from '../../dist/src/repository/store/retention.js';
import { memoryDatabase } from '../simulation/memory-database.js';

const NAMES = ['shop', 'blog', 'wiki'];

/** One node's records, changed as a master changes them. */
class Records {
  tables = {};
  number = 0;

  constructor(revisions) {
    this.revisions = revisions;
    this.restart();
  }

  restart() {
    this.replica = new Replica(memoryDatabase(this.tables), [], undefined, ['uploads/']);
    this.past = new Past({ replica: this.replica, peers: { serve() {}, all: () => [] } });
  }

  /** A file's content stands in for its hash; true makes a directory, and null removes. */
  commit(files, more = {}) {
    const { replica } = this;
    const { head } = replica;
    const id = `t-${++this.number}`;
    const itemOf = (relativePath, hash) => ({
      relativePath,
      directory: hash === true || (hash === null && replica.get(relativePath).directory),
      removed: hash === null,
      timestamp: 1,
      originatingNode: 'a',
      version: id,
      ...(typeof hash === 'string' && { hash, size: 1, mode: 0o644, mtime: 1 }),
    });
    const changes = new Map(Object.entries(files).map(([path, hash]) => [path, itemOf(path, hash)]));
    const revision = {
      id,
      number: this.number,
      parents: head ? [head.id] : [],
      previous: head && (more.undoes?.id === head.id ? head.previous : (head.undoes?.sameAs ?? head.id)),
      saw: { t: this.number },
      losers: [],
      gaps: [],
      founding: { id: 't-1', time: 0 },
      ignore: { ...replica.rules, version: 't-1' },
      cause: 'edit',
      minor: head && !more.cause ? minorKindOf(changes, replica) : undefined,
      deployments: [...new Set(Object.keys(files).map((path) => path.split('/')[0]))],
      ...more,
    };
    replica.advance(head?.id ?? null, [{ revision, changes }]);
    if (this.revisions) pruneHistory(replica, { revisions: this.revisions });
    return revision;
  }

  /** What a deployment's files would be after the way. */
  filesOf(name, way = new Map()) {
    const items = new Map([...this.replica.subtree(name).map((item) => [item.relativePath, item]), ...way]);
    return Object.fromEntries(
      [...items].flatMap(([path, item]) => (item?.hash && !item.removed ? [[path, item.hash]] : [])),
    );
  }

  wayTo = (id, name) => this.past.soundWayTo(id, { deployments: [name] }, true);
}

const codeOf = (files) => Object.fromEntries(Object.entries(files).filter(([path]) => /\/page/.test(path)));

const founding = Object.fromEntries(
  NAMES.flatMap((name) => [
    [name, true],
    [`${name}/uploads`, true],
    [`${name}/.git`, true],
    [`${name}/page0`, 'first'],
  ]),
);

const bursts = fc.array(
  fc.record({
    kind: fc.constantFrom('release', 'release', 'both', 'upload', 'status', 'fail', 'fail-slowly', 'restart'),
    name: fc.constantFrom(...NAMES),
    times: fc.constantFrom(1, 1, 2, 9),
  }),
  { maxLength: 25, size: 'max' },
);

test('after any flood each deployment reaches its last versions, and no way leads to a wrong tree', async () => {
  await fc.assert(
    fc.asyncProperty(bursts, fc.constantFrom(1, 3, 6, 10), async (plan, revisions) => {
      const records = new Records(revisions);
      const trees = new Map();
      const commit = (files, more) => {
        const revision = records.commit(files, more);
        trees.set(
          revision.id,
          Object.fromEntries(NAMES.map((name) => [name, codeOf(records.filesOf(name))])),
        );
        return revision;
      };
      commit(founding);
      const releases = Object.fromEntries(NAMES.map((name) => [name, ['t-1']]));
      const failures = new Set();
      for (const { kind, name, times } of plan)
        for (let round = 0; round < times; round++) {
          const word = `${records.number}`;
          const other = NAMES.find((each) => each !== name);
          const page = { [`${name}/page${records.number % 3}`]: word };
          const upload = { [`${other}/uploads/${word}`]: word };
          if (kind === 'restart') records.restart();
          else if (kind === 'upload') commit(upload);
          else if (kind === 'status') commit({ [`${name}/.git/index`]: word });
          else if (kind === 'release') releases[name].unshift(commit(page).id);
          else if (kind === 'both') releases[name].unshift(commit({ ...page, ...upload }).id);
          else {
            const back = { [`${name}/page0`]: records.replica.get(`${name}/page0`).hash };
            // The master holds retention off a rollout that is open.
            records.revisions = undefined;
            const { id, previous } = commit({ [`${name}/page0`]: 'bad' }, { cause: 'deploy' });
            failures.add(id);
            if (kind === 'fail-slowly') failures.add(commit(upload).id);
            records.revisions = revisions;
            commit(back, { cause: 'rollback', undoes: { id, sameAs: kind === 'fail' ? previous : null } });
          }
        }
      for (const name of NAMES) {
        for (const id of releases[name].slice(0, Math.min(6, revisions))) {
          expect(records.past.find(id.slice(2)).id).toBe(id);
          expect(codeOf(records.filesOf(name, await records.wayTo(id, name)))).toEqual(trees.get(id)[name]);
        }
        const earlier = [];
        for (const { target } of records.past.before([name])) {
          const tree = codeOf(records.filesOf(name, await records.wayTo(target, name)));
          if (!isDeepStrictEqual(tree, codeOf(records.filesOf(name))) && earlier.push(tree)) break;
        }
        expect(earlier).toEqual(releases[name].slice(1, 2).map((id) => trees.get(id)[name]));
        for (const { id } of records.replica.history.outlines()) {
          const way = await records.wayTo(id, name).catch(({ code }) => expect(code).toBe('not-here'));
          if (way instanceof Map && (!failures.has(id) || records.replica.history.undoing(id)))
            expect(codeOf(records.filesOf(name, way))).toEqual(trees.get(id)[name]);
        }
        const changed = await records.past.changedSince(releases[name][0].slice(2), [name]);
        expect(changed.deployment).toBeUndefined();
      }
      expect(records.replica.history.outlines().length).toBeLessThanOrEqual(
        2 * revisions + 4 + 6 * NAMES.length,
      );
    }),
    { numRuns: Number(process.env.RUNS ?? 100) },
  );
});

test('a deployment that is gone comes back with the uploads that it had when it went', async () => {
  const records = new Records(3);
  records.commit(founding);
  records.commit({ 'shop/uploads/old': 'old' });
  const { id } = records.commit({ 'shop/page0': 'second' });
  records.commit({ 'shop/uploads/old': null, 'shop/uploads/2': true, 'shop/uploads/2/new': 'new' });
  records.commit({ 'shop/page0': 'third' });
  const all = records.replica.subtree('shop').map(({ relativePath }) => [relativePath, null]);
  records.commit(Object.fromEntries(all), { cause: 'undeploy' });
  for (let round = 0; round < 10; round++) records.commit({ 'blog/page0': `${round}` });
  expect(records.filesOf('shop', await records.wayTo(id, 'shop'))).toEqual({
    'shop/page0': 'second',
    'shop/uploads/2/new': 'new',
  });
});

test('a revision that uploads have pushed out of history still serves as a condition', async () => {
  const records = new Records(3);
  records.commit(founding);
  const upload = () => records.commit({ [`shop/uploads/${records.number}`]: 'x' });
  const { number } = upload();
  for (let round = 0; round < 10; round++) upload();
  const changed = async (names) => (await records.past.changedSince(String(number), names)).deployment;
  expect(await changed(null)).toBeUndefined();
  records.commit({ 'blog/page0': 'second' });
  expect([await changed(['shop']), await changed(['blog'])]).toEqual([undefined, 'blog']);
  await expect(records.past.changedSince('99', null)).rejects.toMatchObject({ code: 'not-found' });
});
