import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { newCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { fingerprint } from '../support/files.js';
import { remoteOf } from '../support/sites.js';

const root = fileURLToPath(new URL('../fixtures', import.meta.url));
/** A rollback dates files anew where a server would not notice them otherwise. */
const undated = (entries) => JSON.stringify(entries).replace(/(file \d+) \d+/g, '$1');

describe.each(fs.readdirSync(root).filter((name) => name.startsWith('format-')))(
  'what was stored in %s',
  (name) => {
    const expected = JSON.parse(fs.readFileSync(join(root, name, 'expected.json'), 'utf8'));
    const unpack = (node, what) =>
      execFileSync('tar', ['xzmf', join(root, name, 'stored.tar.gz'), '-C', node.home, what]);

    test('opens whole as a state directory', async () => {
      const cluster = newCluster({
        policy: { mergePolicy: 'manual' },
        site: { name: 'lon', remotes: [{ name: 'nyc', peers: ['127.0.0.1:1'] }] },
      });
      const node = cluster.add('lon1');
      unpack(node, 'state');
      await node.start();
      await cluster.inSync();
      expect(fingerprint(node.dir)).toEqual(expected.last);
      for (const [route, answer] of Object.entries(expected.answers))
        expect(await node.get(`/${route}`)).toMatchObject(answer);
      expect(await node.keptTexts()).toEqual(['of lon1']);
      expect(await remoteOf(node, 'nyc', ({ queue }) => queue > 0)).toMatchObject({
        state: 'offline',
        queue: 3,
        tombstones: 2,
      });
      await succeed(node, 'verify');

      await succeed(node, 'conflicts', 'resolve', 'run.sh', '--use', 'lon1');
      expect(node.read('run.sh')).toBe('of lon1');
      await succeed(node, 'rollback', '1');
      expect(undated(fingerprint(node.dir))).toEqual(undated(expected.first));
    });

    test('restores a cluster as a directory store', async () => {
      const node = newCluster().add('new');
      unpack(node, 'store');
      await node.start({ stores: [{ type: 'directory', path: join(node.home, 'store') }] });
      await node.cluster.inSync();
      expect(fingerprint(node.dir)).toEqual(expected.last);
      await succeed(node, 'rollback', '1');
      expect(undated(fingerprint(node.dir))).toEqual(undated(expected.first));
    });

    test('imports as an export, with its expiry', async () => {
      const node = await newCluster().add('new').start();
      await succeed(node, 'import', join(root, name, 'export.tar.gz'));
      expect(fingerprint(node.dir)).toEqual(expected.exported);
      expect((await node.get('/deployments')).deployments).toContainEqual(
        expect.objectContaining({ name: 'preview.txt', expires: expect.any(String) }),
      );
    });
  },
);

describe.each(fs.readdirSync(root).filter((name) => name.startsWith('mid-rollout-')))(
  'the rollout in %s',
  (name) => {
    test.each([
      ['passes', 'true', 'two'],
      ['fails', '! grep two webapps/app', 'one'],
    ])('goes on, and %s', async (_verdict, command, outcome) => {
      const cluster = newCluster({
        hooks: { afterApply: 'cat webapps/app >> seen; while [ -e hold ]; do sleep 0.05; done' },
        healthCheck: { command, timeout: '500ms', holdTime: 0 },
        rollout: { batchSize: 1 },
        failureTimeout: '1s',
      });
      const [a, b] = [cluster.add('a'), cluster.add('b')];
      execFileSync('tar', ['xzmf', join(root, name), '-C', cluster.root]);
      // A node that is not there by the end of a rollout takes no part in it.
      fs.writeFileSync(join(a.home, 'hold'), '');
      a.spawn();
      await until(() => fs.existsSync(join(a.home, 'seen')));
      await b.start();
      fs.rmSync(join(a.home, 'hold'));
      await cluster.converged({ app: outcome });
      const { revisions } = await b.get('/revisions');
      expect(revisions.find(({ number }) => number === 2)).toMatchObject(
        outcome === 'two'
          ? { state: 'healthy', evidence: { passed: ['a', 'b'] } }
          : { state: 'rolled-back', evidence: { passed: [], failed: ['a'] } },
      );
      expect(fs.readFileSync(join(b.home, 'seen'), 'utf8')).toBe(outcome === 'two' ? 'onetwo' : 'one');
    });
  },
);
