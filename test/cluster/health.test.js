import { describe, expect, test } from 'vitest';
import { until } from '../support/cluster.js';
import {
  checkOf,
  clearEvents,
  deploy,
  deployFile,
  events,
  fails,
  has,
  healthCheck,
  inService,
  latest,
  lower,
  member,
  PATIENT,
  prints,
  raise,
  reaches,
  revision,
  startServers,
  versions,
} from '../support/releases.js';

const turns = (viewer, node, health) => until(async () => (await member(viewer, node)).health === health);
const isLost = (viewer, node) => until(async () => (await member(viewer, node)).state === 'unreachable');
const withoutCheck = (...nodes) => nodes.forEach((node) => (node.config = { healthCheck: undefined }));

describe('evidence', () => {
  test('says who passed, who failed and who has no check', async () => {
    const [cluster, a, b, c] = await startServers(3, {}, { prepare: (a) => withoutCheck(a) });
    expect(await deploy(a, 'v2')).toMatchObject(prints('is healthy on 2 nodes, and unchecked on a.\n'));
    expect(events(cluster, 'afterApply')).toEqual(['b afterApply', 'c afterApply', 'a afterApply']);
    expect(await deploy(a, 'bad on c')).toMatchObject(
      fails(/revision 3 was rolled back: .*\bc\b.*HTTP 500 from app; now serving revision 2 on a, b, c\n/),
    );
    clearEvents(cluster);
    expect(await deploy(a, 'v3', '--no-check')).toMatchObject(prints('Revision 5 is on 3 nodes, unchecked.'));

    expect(events(cluster, 'drain')).toEqual([]);

    expect((await revision(c, 3)).evidence).toEqual({ passed: ['b'], failed: ['c'], unchecked: [] });
    const [, fifth, , third, second] = (await b.cli('history')).stdout.split('\n');
    expect([fifth, third, second]).toEqual([
      has(/ unchecked +- /),
      has(/ rolled-back +passed: b; failed: c /),
      has(/ healthy +passed: b, c; unchecked: a /),
    ]);
    await turns(b, c, 'healthy');
    expect(await b.cli('status')).toMatchObject(
      prints(/\na .* unchecked .*\nb .* healthy .*\nc .* healthy /),
    );
  });

  test('needs one pass, however many failures are tolerated', async () => {
    const [cluster, a] = await startServers(2, { rollout: { batchSize: 1, maxFailures: 5 } });
    expect(await deploy(a, 'bad')).toMatchObject(fails('revision 2 was rolled back'));
    expect(versions(cluster.nodes)).toEqual(['v1', 'v1']);
    expect(await deploy(a, 'bad on b')).toMatchObject(fails(/revision 4 stands, but .* b: .*HTTP 500/));
    expect((await latest(a)).evidence).toEqual({ passed: ['a'], failed: ['b'], unchecked: [] });
  });

  test('is waited for while the only node that checks is away', async () => {
    const [cluster, a, b, c] = await startServers(3, {}, { prepare: (a, b) => withoutCheck(a, b) });
    await c.stop();
    await isLost(a, c);
    expect(await deploy(b, 'v2')).toMatchObject(fails('only c can check this change'));
    for (const [number, text] of [
      [2, 'v2'],
      [3, 'bad'],
    ]) {
      a.write({ app: text });
      await until(async () => {
        const [rollout] = (await b.status()).rollouts;
        return rollout.revision === number && rollout.waitingFor === 'checker';
      });
    }
    expect(await b.cli('wait', '--timeout', '100ms')).toMatchObject(fails('a node that can check it'));
    expect((await revision(b, 2)).state).toBe('superseded');
    await c.start();
    await cluster.converged({ app: 'v1' });
    expect(events(cluster)).not.toContain('b afterApply');
  });

  test('of a failure counts after a failover', async () => {
    const config = { rollout: { batchSize: 1, maxFailures: 1 } };
    const prepare = (_a, _b, c) => (c.config = { healthCheck: healthCheck(PATIENT) });
    const [cluster, a, b, c, d] = await startServers(4, config, { prepare });
    for (const node of [b, d]) raise(node, 'afterApply-fails');
    raise(c, 'hold');
    await a.put('app', 'slow', '?wait=false');
    await reaches(c, 'checking');
    await a.stop('SIGKILL');
    lower(b, 'afterApply-fails');
    lower(c, 'hold');
    await until(async () => (await revision(c, 2)).state === 'rolled-back');
    expect((await revision(c, 2)).evidence).toMatchObject({ passed: ['a', 'c'], failed: ['b', 'd'] });
    lower(d, 'afterApply-fails');
    await cluster.converged({ app: 'v1' });
  });

  test('of a failure on one side of a partition undoes what the other side let stand', async () => {
    const [cluster, a, b, c] = await startServers(3, {}, { proxied: true });
    await deploy(a, 'bad on c', '--canary', '1');
    await until(async () => (await c.status()).rollouts[0].evidence.passed.length === 1);
    await cluster.partition(c);
    expect(await a.cli('rollout', 'promote')).toMatchObject(prints('healthy on 2 nodes'));
    expect(await c.cli('rollout', 'promote')).toMatchObject(fails('rolled back'));
    cluster.heal();
    await cluster.converged({ app: 'v1' });
    expect(await revision(b, 2)).toMatchObject({
      state: 'rolled-back',
      evidence: { passed: ['a', 'b'], failed: ['c'] },
    });
  });
});

describe('health', () => {
  test('is watched between releases and after a restart, and changes neither content nor state', async () => {
    const [cluster, a, b] = await startServers(2);
    raise(b, 'dead');
    expect(await a.problem('unhealthy')).toMatchObject({ node: 'b', message: has('server is down') });
    await turns(a, b, 'unhealthy');
    expect(await member(a, b)).toMatchObject({ state: 'in-sync', inService: false });
    expect([await inService(b), (await b.request('/readyz')).status]).toEqual([false, 200]);
    const warning = has(/b is unhealthy: .*server is down/);
    expect(await a.cli('wait')).toMatchObject({ code: 0, stderr: warning });
    expect(await a.cli('wait', '--strict')).toMatchObject({ code: 1, stderr: warning });

    await b.stop();
    await b.start();
    expect(await inService(b)).toBe(false);
    await turns(a, b, 'unhealthy');
    lower(b, 'dead');
    await until(() => inService(b));
    await turns(a, b, 'healthy');
    expect(await a.cli('wait', '--strict')).toMatchObject({ code: 0, stderr: '' });
    expect([(await latest(a)).number, events(cluster, 'afterApply')]).toEqual([1, []]);
  });

  test('with interval 0 is not watched, but is checked before a turn', async () => {
    const command = `echo "$DEPLOYSYNC_NODE check" >> ../events; ${checkOf('app')}`;
    const [cluster, a, b] = await startServers(2, { healthCheck: healthCheck({ command, interval: 0 }) });
    raise(b, 'dead');
    expect(await a.cli('wait', '--strict')).toMatchObject({ code: 0 });
    expect(await deploy(a, 'v2')).toMatchObject(prints('b is unhealthy'));
    expect(events(cluster).slice(0, 2)).toEqual(['a check', 'a beforeApply']);
  });

  test('is checked on a node that comes late, whose failure rolls nothing back', async () => {
    const [cluster, a, b] = await startServers(2);
    await b.stop();
    await isLost(a, b);
    expect(await deploy(a, 'bad on b')).toMatchObject(prints('Unreachable, and will catch up on return: b'));
    await b.start();
    expect(await a.problem('unhealthy')).toMatchObject({ node: 'b', message: has('HTTP 500') });
    await cluster.converged({ app: 'bad on b' });
    expect([await inService(b), (await latest(a)).number]).toEqual([false, 2]);
  });

  test('of a dead server does not keep wait waiting for the timeout of its check', async () => {
    const [, a, b] = await startServers(2, { healthCheck: healthCheck({ timeout: '1h' }) });
    raise(b, 'dead');
    await turns(a, b, 'unhealthy');
    a.write({ app: 'v2' });
    expect(await a.cli('wait')).toMatchObject({ code: 0, stderr: has('b is unhealthy') });
    expect([b.read('app'), await inService(b)]).toEqual(['v2', false]);
    lower(b, 'dead');
    await until(() => inService(b));
  });

  test('of a dead server blocks no release, and a fix reaches a cluster that is down', async () => {
    const [cluster, a, b] = await startServers(2);
    raise(a, 'dead');
    const deployed = await deploy(a, 'v2');
    expect(deployed).toMatchObject(prints(/a is unhealthy, but not from this change: .*server is down/));
    expect(deployed).toMatchObject(prints('Revision 2 is healthy on 1 node.'));
    expect(versions([a, b])).toEqual(['v2', 'v2']);
    expect(await deploy(a, 'bad')).toMatchObject(fails('was rolled back'));

    lower(a, 'dead');
    await deploy(a, 'bad', '--no-check');
    for (const node of cluster.nodes) await turns(a, node, 'unhealthy');
    expect(await deploy(a, 'fixed')).toMatchObject(prints('is healthy on 2 nodes.'));
    for (const node of cluster.nodes) await until(() => inService(node));
  });
});

test("a deployment's own check judges it alone, and only while it is deployed", async () => {
  const deployments = { shop: { command: `test -e webapps/shop && { ${checkOf('shop')}; }` } };
  const [cluster, a] = await startServers(2, { healthCheck: healthCheck({ deployments }) });
  expect(await deployFile(a, 'shop', 'bad')).toMatchObject(fails('HTTP 500 from shop'));
  expect(await deployFile(a, 'shop', 'bad', '--no-check')).toMatchObject({ code: 0 });
  expect(await a.problem('unhealthy')).toMatchObject({ path: 'shop' });
  expect(await deploy(a, 'v2')).toMatchObject({ code: 0 });
  expect((await latest(a)).evidence.passed).toEqual(['a', 'b']);
  expect(await deploy(a, 'bad')).toMatchObject(fails('HTTP 500 from app'));
  expect(await a.cli('undeploy', 'shop')).toMatchObject({ code: 0 });
  await until(async () => (await a.status()).problems.length === 0);
  for (const node of cluster.nodes) await until(() => inService(node));
});

test('wait --strict fails right after a dropped file that is rolled back or rejected', async () => {
  const prepare = (_a, _b, c) => (c.config = { localChanges: 'revert' });
  const [, a, b, c] = await startServers(3, {}, { prepare });
  b.write({ app: 'bad' });
  const warning = has(/the latest change on b, revision 2, was rolled back: .*HTTP 500 from app/);
  expect(await b.cli('wait', '--strict')).toMatchObject({ code: 1, stderr: warning });
  expect(await b.cli('wait')).toMatchObject({ code: 0, stderr: warning });
  expect(await a.cli('wait', '--strict')).toMatchObject({ code: 0, stderr: '' });
  b.write({ app: 'v2' });
  expect(await b.cli('wait', '--strict')).toMatchObject({ code: 0, stderr: '' });
  expect(c.read('app')).toBe('v2');
  c.write({ app: 'v3' });
  expect(await c.cli('wait', '--strict')).toMatchObject(fails('the latest change on c was rejected'));
});

test('a check that may have seen a newer dropped file is no pass for the revision', async () => {
  const [, a] = await startServers(1, { healthCheck: healthCheck(PATIENT), settleTime: '5s' }, { files: {} });
  await a.put('app', 'v1');
  raise(a, 'hold');
  const deploying = a.put('app', 'slow and bad');
  await reaches(a, 'checking');
  // That ends the check's wait, and it passes long before the edit has settled.
  a.write({ app: 'v2' });
  expect((await deploying).evidence.passed).toEqual([]);
  await until(async () => (await latest(a)).evidence.passed.length > 0);
  expect(a.read('app')).toBe('v2');
});

test('a rollout that loses a merge before any node has passed it is not called healthy', async () => {
  const [cluster, a, b] = await startServers(2, { healthCheck: healthCheck(PATIENT) }, { proxied: true });
  await cluster.partition(a);
  raise(b, 'hold');
  const { revision } = await b.put('app', 'slow', '?wait=false');
  await reaches(b, 'checking');
  for (const text of ['v2', 'v3']) await a.put('app', text);
  cluster.heal();
  for (const node of [a, b]) {
    const stateOf = async () =>
      (await node.get('/revisions')).revisions.find(({ id }) => id === revision.id).state;
    await until(async () => (await stateOf()) === 'superseded');
  }
  lower(b, 'hold');
  await cluster.converged({ app: 'v3' });
});
