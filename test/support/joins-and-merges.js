import { describe, expect, test } from 'vitest';
import { until } from './cluster.js';

const KINDS = ['Additions', 'Updates', 'Removals', 'Reincarnations'];
export const flags = (occasion, value) =>
  Object.fromEntries(KINDS.map((kind) => [`allow${occasion}${kind}`, value]));
export const summary = (decisions) =>
  decisions.map(({ occasion, kind, path, accepted }) => `${occasion} ${kind} ${path} ${accepted}`).sort();

/** Takes c away from a and b, by stopping it or by a partition. Resolves to the function that brings it back. */
async function separate(occasion, cluster, c) {
  if (occasion === 'join') await c.stop();
  else await cluster.partition(c);
  return async () => {
    if (occasion === 'join') return c.start();
    await cluster.inSync([c]);
    cluster.heal();
  };
}

/** The eight policy calls with real agents, for any coordinator. */
export function describeJoinsAndMerges(startCluster) {
  describe.each([
    ['join', 'Join'],
    ['merge', 'Merge'],
  ])('at a %s', (occasion, Occasion) => {
    /** c makes one change of each kind, each on top of what the cluster has. */
    async function soundChanges(policy) {
      const [cluster, a, b, c] = await startCluster(
        3,
        { updated: 'old', removed: 'old', back: 'old' },
        { policy },
        { proxied: true },
      );
      a.remove('back');
      await cluster.converged({ updated: 'old', removed: 'old' });
      const reunite = await separate(occasion, cluster, c);
      c.write({ added: 'added on c', updated: 'updated on c', back: 'back on c' });
      c.remove('removed');
      a.write({ other: 'a' });
      await b.holds({ updated: 'old', removed: 'old', other: 'a' });
      await reunite();
      return [cluster, b, c];
    }
    const fourCalls = (accepted) =>
      ['addition added', 'reincarnation back', 'removal removed', 'update updated'].map(
        (what) => `${occasion} ${what} ${accepted}`,
      );

    /** c holds an old copy of what the cluster has removed, and loses a conflict of each other kind. */
    async function unsoundChanges(policy) {
      const files = { added: 'old', updated: 'old', removed: 'old', back: 'old' };
      const prepare = (first) =>
        (first.config = { ...first.config, policy: { ...policy, removalTrackingTime: 0 } });
      const [cluster, a, b, c] = await startCluster(3, files, { policy }, { proxied: true, prepare });
      const reunite = await separate(occasion, cluster, c);
      a.remove('added');
      await until(async () => !b.has('added') && (await b.status()).content.tombstones === 0);
      // Only that one tombstone is to be purged.
      await a.stop();
      await a.start({ policy });
      c.write({ updated: 'updated on c' });
      c.remove('removed');
      if (occasion === 'merge')
        await until(async () => (await c.status()).content.deployments === 3 && (await cluster.inSync([c])));
      const editedAt = Date.now();
      await until(() => Date.now() > editedAt);
      a.write({ updated: 'updated on a', removed: 'updated on a' });
      a.remove('back');
      await b.holds({ updated: 'updated on a', removed: 'updated on a' });
      await reunite();
      return [cluster, b, c];
    }

    test('the rule accepts an addition, update, removal and reincarnation that were made on top', async () => {
      const [cluster, b, c] = await soundChanges({});
      await cluster.converged({
        added: 'added on c',
        updated: 'updated on c',
        back: 'back on c',
        other: 'a',
      });
      await until(async () => (await b.decisions()).length === 4);
      expect(summary(await b.decisions())).toEqual(fourCalls(true));
      expect(await c.kept()).toEqual([]);
    });

    test('a flag set to false rejects each of them, and the rejected bytes are kept', async () => {
      const [cluster, b, c] = await soundChanges(flags(Occasion, false));
      await cluster.converged({ updated: 'old', removed: 'old', other: 'a' });
      await until(async () => (await b.decisions()).length === 4);
      expect(summary(await b.decisions())).toEqual(fourCalls(false));
      expect((await b.decisions()).map(({ reason }) => reason).sort()).toEqual(
        KINDS.map((kind) => `policy.allow${Occasion}${kind} is false`).sort(),
      );
      expect((await c.keptTexts()).sort()).toEqual(['added on c', 'back on c', 'updated on c']);
    });

    test('the rule rejects old copies, even with the tombstone purged, and the earlier of two changes', async () => {
      const [cluster, b, c] = await unsoundChanges({});
      await cluster.converged({ updated: 'updated on a', removed: 'updated on a' });
      await until(async () => (await b.decisions()).length === 4);
      const decisions = await b.decisions();
      expect(summary(decisions)).toEqual(fourCalls(false));
      for (const { reason } of decisions)
        expect(reason).toMatch(new RegExp(`policy.allow${Occasion}\\w+: true would accept it`));
      expect((await c.keptTexts()).sort()).toEqual(['old', 'old', 'updated on c']);
    });

    test.each([
      ['a flag set to true', flags(Occasion, true), /^policy.allow\w+ is true$/],
      [
        'developer mode, even against the flags,',
        { ...flags(Occasion, false), developerMode: true },
        /developer mode/,
      ],
    ])('%s accepts what the rule would reject', async (_name, policy, reason) => {
      const [cluster, b] = await unsoundChanges(policy);
      await cluster.converged({ added: 'old', updated: 'updated on c', back: 'old' });
      await until(async () => (await b.decisions()).length === 4);
      for (const decision of await b.decisions())
        expect(decision).toMatchObject({
          occasion,
          node: 'c',
          accepted: true,
          reason: expect.stringMatching(reason),
        });
    });
  });
}
