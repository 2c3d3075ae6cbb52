import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { newCluster, startCluster, unprivileged, until } from '../support/cluster.js';
import { tarOf } from '../support/tar.js';

// Hooks run in the config file's directory, which is each node's `home`.
const NOTE = 'echo "$(cat webapps/app)" >> seen';
/** Fails for a bad app. The check of a release does not end while the node has a file named hold. */
const CHECK =
  'while [ -e hold ] && [ -s "$DEPLOYSYNC_CHANGES_FILE" ]; do sleep 0.05; done; ! grep bad webapps/app';
const gated = (rollout = {}, more = {}) => ({
  hooks: { afterApply: NOTE },
  healthCheck: { command: CHECK, timeout: '30s', holdTime: 0, ...more },
  rollout: { batchSize: 1, ...rollout },
});
const QUICK = { timeout: '500ms' };

const linesOf = (node, name) =>
  fs.existsSync(join(node.home, name))
    ? fs.readFileSync(join(node.home, name), 'utf8').split('\n').slice(0, -1)
    : [];
/** What the node's server has been told of, the founding content aside. */
const seenBy = (node) => linesOf(node, 'seen').slice(node.name === 'a' ? 0 : 1);
const hold = (node) => fs.writeFileSync(join(node.home, 'hold'), '');
const letGo = (node) => fs.rmSync(join(node.home, 'hold'));
const history = async (node) =>
  (await node.get('/revisions')).revisions.map(({ number, state }) => `${number} ${state}`);

describe('hooks', () => {
  test('run once a revision, see the staged content, and get paths only as data', async () => {
    const hooks = {
      beforeApply:
        'echo "$(cat webapps/site/a) $(cat "$DEPLOYSYNC_STAGED_DIR"/site/a "$DEPLOYSYNC_STAGED_DIR"/site/same) $(ls "$DEPLOYSYNC_STAGED_DIR"/site | wc -l)" >> before',
      afterApply: [
        'echo "$DEPLOYSYNC_REVISION $(cat webapps/site/a) ${DEPLOYSYNC_TOKEN:-hidden}" >> after; cp "$DEPLOYSYNC_CHANGES_FILE" changes',
        { command: 'cat "$DEPLOYSYNC_CHANGES_FILE" >> conf', paths: ['*.conf'] },
      ],
    };
    const [cluster, a, b] = await startCluster(2, { 'site/a': '1', 'site/same': 's', 'site/gone': '' });
    await b.stop();
    await b.start({ hooks }, { env: { DEPLOYSYNC_TOKEN: 'private' } });
    const odd = '$(touch pwned); `touch pwned`\n';
    await a.cli(
      'deploy',
      join(cluster.build({ 'site/a': '2', 'site/same': 's', [`site/${odd}`]: '' }), 'site'),
    );
    expect(linesOf(b, 'before')).toEqual(['1 2s 4']);
    expect(linesOf(b, 'changes')).toEqual(['site/$(touch pwned); `touch pwned`\\n', 'site/a', 'site/gone']);

    // On the node where a file is dropped, the staged content is the live one.
    b.write({ 'site/x.conf': '' });
    await until(() => linesOf(b, 'conf').length > 0);
    await cluster.converged();
    await b.stop();
    await b.start();
    await cluster.converged();
    expect([linesOf(b, 'before'), linesOf(b, 'after'), linesOf(b, 'conf')]).toEqual([
      ['1 2s 4', '2 2s 5'],
      ['2 2 hidden', '3 2 hidden'],
      ['site/x.conf'],
    ]);
    expect(fs.existsSync(join(b.home, 'pwned'))).toBe(false);
    expect(await history(a)).toEqual(['3 healthy', '2 healthy', '1 healthy']);
  });

  test('a veto on one node keeps a revision off all, and its output is the reason', async () => {
    const [cluster, a, b, c] = await startCluster(
      3,
      { app: 'good' },
      { hooks: { afterApply: NOTE } },
      {
        prepare: (_a, _b, c) =>
          (c.config = {
            hooks: {
              beforeApply:
                'if grep -q bad "$DEPLOYSYNC_STAGED_DIR/app"; then echo line 3 is wrong >&2; exit 7; fi',
            },
          }),
      },
    );
    expect(await b.cli('deploy', join(cluster.build({ app: 'bad' }), 'app'))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(
        'revision 2 was rolled back: c: beforeApply exited with 7: line 3 is wrong',
      ),
    });
    await cluster.converged({ app: 'good' });
    expect([seenBy(a), seenBy(b), (await c.status()).problems]).toEqual([[], [], []]);
    expect(fs.readdirSync(join(a.stateDir, 'staging'))).toEqual([]);
  });

  test('one that hangs is ended with all that it started, and the way back cannot be vetoed', async () => {
    const hooks = {
      beforeApply: '! grep bad webapps/app',
      afterApply: 'if grep -q bad webapps/app; then echo reloading; sleep 600 & echo $! > pid; wait; fi',
      timeout: '2s',
    };
    const [cluster, a] = await startCluster(1, { app: 'good' }, { hooks });
    expect((await a.put('app', 'bad')).error.message).toContain(
      'a: afterApply did not end in 2000 ms: reloading',
    );
    await cluster.converged({ app: 'good' });
    const stat = `/proc/${linesOf(a, 'pid')[0]}/stat`;
    await until(() => !fs.existsSync(stat) || / Z /.test(fs.readFileSync(stat, 'utf8')));
  });

  test('one that writes to the staged content is a veto', async () => {
    const [cluster, a] = await startCluster(
      1,
      { app: 'good' },
      { hooks: { beforeApply: 'echo more >> "$DEPLOYSYNC_STAGED_DIR/app"' } },
    );
    expect((await a.put('app', 'new')).error.message).toContain('a hook may only read it');
    await cluster.converged({ app: 'good' });
  });

  test('afterApply is made up for if the agent was killed before it had ended', async () => {
    const [cluster, a] = await startCluster(
      1,
      { app: 'one' },
      { hooks: { afterApply: `if mkdir once; then kill -9 $PPID; else ${NOTE}; fi` } },
    );
    await a.put('app', 'two').catch(() => null);
    await a.exited;
    await a.start();
    await cluster.converged({ app: 'two' });
    expect(seenBy(a)).toEqual(['two']);
  });
});

describe('a rollout', () => {
  test('that fails reaches only its first batch, and all go back', async () => {
    const [cluster, a, b, c] = await startCluster(3, { app: 'good' }, gated({}, QUICK));
    const { ino } = fs.statSync(c.path('app'));
    const build = cluster.build({ app: 'bad', 'extra/file': '' });
    expect(await b.cli('deploy', join(build, 'app'), join(build, 'extra'))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(
        'revision 2 was rolled back: b: the health check did not pass in 500 ms: exited with 1: bad',
      ),
    });
    for (const node of [a, b, c]) expect(node.files()).toEqual({ app: 'good' });
    expect([a, b, c].map(seenBy)).toEqual([[], ['bad', 'good'], []]);
    expect(fs.statSync(c.path('app')).ino).toBe(ino);

    // The same for a file that is dropped in. Its bytes can be had back.
    c.write({ app: 'bad too' });
    await until(async () => (await history(a)).length === 5);
    await cluster.converged({ app: 'good' });
    expect([a, b, c].map(seenBy)).toEqual([[], ['bad', 'good'], ['bad too', 'good']]);
    expect(await history(a)).toEqual([
      '5 healthy',
      '4 rolled-back',
      '3 healthy',
      '2 rolled-back',
      '1 healthy',
    ]);
    expect(await (await a.request('/revisions/5/replaced')).text()).toContain('bad too');

    expect((await a.put('app', 'bad but wanted', '?check=false')).state).toBe('healthy');
    await cluster.converged({ app: 'bad but wanted' });
  });

  test('goes batch by batch, while other deployments wait for the budget and a joiner takes the last healthy revision', async () => {
    const [cluster, a, b, c] = await startCluster(3, { app: 'one', gone: 'gone' }, gated({ batchSize: 2 }));
    hold(b);
    const imported = a.request('/import', { method: 'POST', body: tarOf([{ path: 'app', text: 'two' }]) });
    await Promise.all([a, b].map((node) => node.holds({ app: 'two' })));
    const queued = a.put('later', 'by the API');
    c.write({ dropped: 'in a directory' });
    const d = await cluster.add('d').start();
    expect(d.files()).toEqual({ app: 'one', gone: 'gone' });
    expect(c.files()).toEqual({ app: 'one', gone: 'gone', dropped: 'in a directory' });
    expect(await d.status()).toMatchObject({
      rollout: { revision: 2, admitted: ['a', 'b'] },
    });
    expect((await c.request('/readyz')).status).toBe(200);
    expect((await d.cli('wait', '--local')).code).toBe(0);
    expect(await d.cli('wait', '--timeout', '100ms')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('still rolling out'),
    });

    letGo(b);
    expect([(await imported).status, (await queued).state]).toEqual([200, 'healthy']);
    await cluster.converged({ app: 'two', later: 'by the API', dropped: 'in a directory' });
  });

  test('goes on past maxFailures nodes, but the command says so', async () => {
    const [cluster, a, b] = await startCluster(
      3,
      { app: 'one' },
      gated({ maxFailures: 1 }, { command: '[ ! -e sick ] || grep one webapps/app', ...QUICK }),
    );
    fs.writeFileSync(join(b.home, 'sick'), '');
    expect(await a.put('app', 'two')).toMatchObject({
      state: 'incomplete',
      nodes: [{ state: 'healthy' }, { state: 'failed' }, { state: 'healthy' }],
    });
    await cluster.converged({ app: 'two' });
    expect(await a.problem('unhealthy')).toMatchObject({ node: 'b' });
    // It went back at once, and took the revision again once that stood.
    expect(seenBy(b)).toEqual(['two', 'one', 'two']);
    await b.stop();
    await b.start();
    await b.problem('unhealthy');
    expect((await a.put('app', 'two')).state).toBe('incomplete');
    fs.rmSync(join(b.home, 'sick'));
    await until(async () => (await a.put('app', 'two')).state === 'healthy');
  });

  test.each([
    ['good', 'two', 0, [['two'], ['two']]],
    ['bad', 'one', 1, [[], ['bad', 'one']]],
  ])("of a %s release survives the master's death", async (kind, outcome, code, seen) => {
    const [cluster, a, b, c] = await startCluster(
      3,
      { app: 'one' },
      { ...gated({}, { timeout: '3s' }), failureTimeout: '1s' },
    );
    const text = kind === 'bad' ? 'bad' : 'two';
    const deployed = c.cli('deploy', join(cluster.build({ app: text }), 'app'));
    await c.holds({ app: text });
    await a.stop('SIGKILL');
    expect((await deployed).code).toBe(code);
    expect([b, c].map(seenBy)).toEqual(seen);
    await a.start();
    await cluster.converged({ app: outcome });
    expect(seenBy(a)).not.toContain('bad');
  });

  test('waits for a first batch that restarts in its check', async () => {
    const [cluster, a, b] = await startCluster(2, { app: 'one' }, gated({}, { timeout: '3s' }));
    await b.put('app', 'bad', '?wait=false');
    await until(() => seenBy(b).length > 0);
    await b.stop();
    await b.start();
    await cluster.converged({ app: 'one' });
    expect(seenBy(a)).toEqual([]);
  });

  test('that no node can try is rolled back', async () => {
    const [, a] = await startCluster(1, { 'site/index': 'one', 'site/old': '' }, gated(), {
      prepare: unprivileged,
    });
    fs.chmodSync(a.dir, 0o555);
    expect(await a.put('site', tarOf([{ path: 'index', text: 'two' }]), '?extract')).toMatchObject({
      state: 'rolled-back',
      reason: expect.stringContaining('a: it could not try the revision'),
    });
  });

  test('reaches a node that vetoed the last revision, and a joiner whose hook failed at its start', async () => {
    const [cluster, a, b] = await startCluster(2, { app: 'one' }, gated({ maxFailures: 1 }));
    await b.stop();
    await b.start({ hooks: { beforeApply: '! grep two "$DEPLOYSYNC_STAGED_DIR/app"' } });
    expect((await a.put('app', 'two')).state).toBe('incomplete');
    hold(a);
    const deployed = a.put('app', 'three');
    await a.holds({ app: 'three' });
    await cluster.add('c').start({ hooks: { afterApply: '! mkdir once' } });
    letGo(a);
    expect((await deployed).state).toBe('healthy');
    await cluster.converged({ app: 'three' });
  });

  test('survives the death of every node', async () => {
    const [cluster, a, b] = await startCluster(
      2,
      { app: 'one' },
      { ...gated({}, { timeout: '3s' }), failureTimeout: '1s' },
    );
    await b.put('app', 'bad', '?wait=false');
    await until(() => seenBy(b).length > 0);
    await Promise.all([a, b].map((node) => node.stop('SIGKILL')));
    await b.start();
    await a.start();
    await cluster.converged({ app: 'one' });
    expect(seenBy(a)).toEqual([]);
  });

  test('that a merge takes over, and that fails, goes back to what its own side had passed', async () => {
    const config = { ...gated({}, { timeout: '6s' }), failureTimeout: '1s' };
    const [cluster, a, b, c] = await startCluster(3, { app: 'one' }, config, { proxied: true });
    await cluster.partition(c);
    await a.put('other', 'other');
    await c.put('app', 'two');
    hold(c);
    await c.put('app', 'bad', '?wait=false');
    await c.holds({ app: 'bad' });
    cluster.heal();
    await until(async () => (await a.get('/revisions')).revisions[0].cause === 'merge');
    letGo(c);
    await cluster.converged({ app: 'two', other: 'other' });
    expect([...seenBy(a), ...seenBy(b)]).not.toContain('bad');
  });

  test('that founds the cluster goes back to nothing', async () => {
    const [cluster, a] = await startCluster(2, undefined, gated({}, QUICK));
    expect((await a.put('app', 'bad')).state).toBe('rolled-back');
    await cluster.converged({});
    expect((await a.put('app', 'good')).state).toBe('healthy');
  });

  test('many failures in a row prune neither the last healthy revision nor the way past it', async () => {
    const config = {
      ...gated({}, { timeout: '10ms', command: undefined, url: 'http://127.0.0.1:1/' }),
      history: { revisions: 2, maxBytes: 0 },
    };
    const big = (word) =>
      `${word} ${'x'.repeat(1000)}${Array.from({ length: 200_000 }, Math.random).join('')}`;
    const [cluster, a] = await startCluster(2, { app: 'one' }, config);
    const two = big('two');
    await a.put('app', two, '?check=false');
    for (let round = 0; round < 5; round++)
      expect((await a.put('app', big('bad'))).state).toBe('rolled-back');
    await cluster.converged({ app: two });
    await until(async () => (await history(a)).join() === '12 healthy,11 rolled-back,2 healthy,1 healthy');
    expect((await a.cli('rollback', '--no-check')).code).toBe(0);
    await cluster.converged({ app: 'one' });
  });
});

describe('the old version, still answering,', () => {
  /** A server that goes on with what it has loaded for two more requests. */
  async function startSlowServer(healthCheck) {
    const cluster = newCluster();
    const a = cluster.add('a');
    const app = { loaded: 'one', probes: 0 };
    const server = createServer((_request, response) => {
      if (a.read('app') !== app.loaded && ++app.probes > 2) app.loaded = a.read('app');
      response.writeHead(app.loaded === 'bad' ? 500 : 200).end(`running ${app.loaded}`);
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    cluster.cleanups.push(() => server.close());
    a.write({ app: 'one' });
    await a.start({
      healthCheck: {
        url: `http://user:password@127.0.0.1:${server.address().port}/health`,
        timeout: '2s',
        ...healthCheck,
      },
    });
    return [a, app];
  }

  test('does not pass a broken release', async () => {
    const [a] = await startSlowServer();
    const { reason } = await a.put('app', 'bad');
    expect(reason).toMatch(/http:\/\/127.0.0.1:\d+\/health answered 500: running bad/);
  });

  test('is told from the new one by a versionFile', async () => {
    const [a, app] = await startSlowServer({ versionFile: 'app', timeout: '20s' });
    expect((await a.put('app', 'two')).state).toBe('healthy');
    expect(app.loaded).toBe('two');
  });
});

test('a copy that changes nothing waits for neither a canary nor a freeze', async () => {
  const [cluster, a, b] = await startCluster(2, { app: 'one' }, gated());
  expect(await a.put('app', 'two', '?canary=1')).toMatchObject({ waitingFor: 'promote' });
  expect((await a.cli('freeze')).code).toBe(0);
  const c = cluster.add('c');
  c.write({ app: 'of an old image', added: 'new' });
  await c.start();
  await c.holds({ app: 'one', added: 'new' });
  // As a loop of rsync does.
  b.write({ app: 'two' });
  b.write({ dropped: 'waits' });
  const queued = async () => (await a.status()).queued.map(({ id }) => id).sort();
  await until(async () => (await queued()).includes('edit:b:dropped'));
  expect(await queued()).toEqual(['edit:b:dropped', 'edit:c:added']);
  expect((await a.cli('unfreeze')).code).toBe(0);
  expect((await a.cli('rollout', 'promote')).code).toBe(0);
  await cluster.converged({ app: 'two', added: 'new', dropped: 'waits' });
});

test('an app that writes a cache into its own directory as it starts passes all the same', async () => {
  const config = {
    hooks: { afterApply: { command: 'echo warm > webapps/site/cache', paths: ['index'] } },
    healthCheck: { command: 'true', holdTime: '1s' },
  };
  const [, a] = await startCluster(1, { 'site/index': 'one' }, config);
  const answer = await a.put('site', tarOf([{ path: 'index', text: 'two' }]), '?extract');
  expect(answer).toMatchObject({ state: 'healthy', evidence: { passed: ['a'] } });
  await until(async () => (await history(a))[0] === '3 healthy');
  expect(a.read('site/index')).toBe('two');
});

test('a cluster that is restored from a store still has its canary to promote or abort', async () => {
  const [cluster, a] = await startCluster(1, { app: 'one' }, gated(), {
    prepare: ({ cluster: { config, root } }) =>
      (config.stores = [{ type: 'directory', path: join(root, 'store') }]),
  });
  await a.put('app', 'two', '?canary=1');
  await a.put('other', 'other');
  await a.stop();
  const restored = await cluster.add('restored').start();
  await until(
    async () => (await restored.status()).rollouts.find(({ revision }) => revision === 2)?.waitingFor,
  );
  expect((await restored.cli('rollout', 'abort', '2')).code).toBe(0);
  await cluster.converged({ app: 'one', other: 'other' });
});
