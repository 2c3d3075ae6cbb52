import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MAIN } from '../support/agents.js';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';

const commandOn = (node) => (words) =>
  `${process.execPath} ${MAIN} ${words} --url ${node.url} --secret-file ${node.cluster.secretFile}`;
const flagged = (node, name) => fs.existsSync(join(node.home, name));
const holding = (name) => `touch in-${name}; while [ ! -e end-${name} ]; do sleep 0.05; done`;

test('on a node that starts behind, "wait --local" holds a server back for the content, and never for its own hook', async () => {
  const cluster = newCluster({ rollout: { batchSize: 1 } });
  const [a, b] = ['a', 'b'].map((name) => cluster.add(name));
  a.write({ app: 'one' });
  for (const node of [a, b]) await node.start();
  await cluster.converged({ app: 'one' });
  await b.stop();
  await a.put('app', 'two');
  const wait = `env -i ${commandOn(b)('wait --local --timeout 10m')} >> said`;
  b.spawn({
    hooks: {
      beforeApply: `${wait}; ${holding('before')}`,
      drain: wait,
      afterApply: holding('after'),
      restore: wait,
    },
  });
  await until(() => flagged(b, 'in-before'));
  expect(await b.cli('wait', '--local', '--timeout', '200ms')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('has not caught up'),
  });

  // As under systemd, this one is no child of the hook.
  fs.writeFileSync(join(b.home, 'end-before'), '');
  await succeed(b, 'wait', '--local');
  expect(b.read('app')).toBe('two');
  fs.writeFileSync(join(b.home, 'end-after'), '');
  await until(async () => (await fetch(`${b.url}/in-service`)).ok);
  expect(fs.readFileSync(join(b.home, 'said'), 'utf8')).toMatch(
    /its beforeApply hook.*\n.*its drain hook.*\nb /,
  );
  expect((await b.status()).problems).toEqual([]);
});

test('a command that would wait for the hook that runs it returns at once, and says why', async () => {
  const [cluster, a] = await startCluster(
    1,
    { app: 'one' },
    { hooks: { afterApply: { command: '. ./script', paths: ['app'] } } },
  );
  const build = cluster.build({ app: 'from the hook', other: 'from the hook' });
  const noted = (words) => `${commandOn(a)(words)} >> said 2>&1; echo "status $?" >> said`;
  const script = ['wait', 'verify', 'maintenance on a', `deploy ${build}/app`, `deploy ${build}/other`].map(
    noted,
  );
  fs.writeFileSync(
    join(a.home, 'script'),
    [`(${commandOn(a)('wait')} && touch waited) &`, ...script].join('\n'),
  );
  expect(await a.put('app', 'two')).toMatchObject({ state: 'healthy' });
  await cluster.converged({ app: 'two', other: 'from the hook' });
  await until(() => flagged(a, 'waited'));
  const refused = expect.stringMatching(/would wait for the afterApply hook of a.*\nstatus 1/);
  expect(fs.readFileSync(join(a.home, 'said'), 'utf8').split(/(?<=status \d\n)/)).toEqual([
    ...Array(4).fill(refused),
    expect.stringMatching(/Not waiting for the outcome.*\nstatus 0/),
  ]);
});
