import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { until } from '../support/cluster.js';
import {
  checkOf,
  clearEvents,
  deploy,
  events,
  fails,
  has,
  healthCheck,
  inService,
  lower,
  mostOut,
  NOTING_HOOKS,
  PATIENT,
  prints,
  raise,
  reaches,
  revision,
  startServers,
  versions,
} from '../support/releases.js';

const allServe = (cluster) =>
  until(async () => (await Promise.all(cluster.nodes.map(inService))).every(Boolean));
const eventsOf = (cluster, { name }) =>
  events(cluster).flatMap((line) => (line.startsWith(name) ? line.slice(2) : []));
/** The hooks, of which one waits while the node has the flag `hold`. */
const holding = (hook) => ({
  ...NOTING_HOOKS,
  [hook]: `${NOTING_HOOKS[hook]}; while [ -e hold ]; do sleep 0.05; done`,
});

describe('a turn', () => {
  test('leaves service before the switch and returns after the check, and deploy shows each step', async () => {
    const [cluster, a, b] = await startServers(2, {
      hooks: holding('drain'),
      healthCheck: healthCheck({ ...PATIENT, command: checkOf('app').replace('-e hold', '-e hold-check') }),
    });
    for (const flag of ['hold', 'hold-check']) raise(b, flag);
    const deploying = a.follow('deploy', join(cluster.build({ app: 'slow' }), 'app'));
    const shows = (line) => until(() => deploying.stdout.includes(line));
    await shows('  b  leaving service\n');
    expect([b.read('app'), await inService(b), await inService(a)]).toEqual(['v1', false, true]);
    expect([(await fetch(`${b.url}/in-service`)).status, (await b.request('/readyz')).status]).toEqual([
      503, 200,
    ]);
    lower(b, 'hold');
    await shows('  b  checking its health\n');
    expect([b.read('app'), await inService(b)]).toEqual(['slow', false]);
    lower(b, 'hold-check');
    expect(await deploying.done).toMatchObject(prints('  b  healthy\nRevision 2 is healthy on 2 nodes.\n'));
    const turn = ['beforeApply', 'drain', 'afterApply', 'restore'];
    expect(events(cluster)).toEqual(['a', 'b'].flatMap((name) => turn.map((hook) => `${name} ${hook}`)));
    expect(await inService(b)).toBe(true);
  });

  test('waits drainTime between drain and the switch', async () => {
    const hooks = { drain: 'touch drained', afterApply: 'touch switched' };
    const [, a] = await startServers(1, { hooks, rollout: { drainTime: '600ms' } });
    await a.put('app', 'v2');
    const timeOf = (name) => fs.statSync(join(a.home, name)).mtimeMs;
    // File times are as coarse as the kernel's tick.
    expect(timeOf('switched') - timeOf('drained')).toBeGreaterThan(580);
  });

  test('takes no node out after a veto, and restores one whose drain failed', async () => {
    const [cluster, a, b] = await startServers(2, { rollout: { batchSize: 'all' } });
    raise(b, 'beforeApply-fails');
    expect(await deploy(a, 'v2')).toMatchObject(fails('beforeApply says no'));
    expect(events(cluster, 'drain')).toEqual([]);
    lower(b, 'beforeApply-fails');
    raise(b, 'drain-fails');
    clearEvents(cluster);
    expect(await deploy(a, 'v3')).toMatchObject(fails('drain says no'));
    await allServe(cluster);
    expect(eventsOf(cluster, b)).toEqual(['beforeApply', 'restore']);
    expect(versions([a, b])).toEqual(['v1', 'v1']);
  });

  test('whose restore fails is a failure, and restore is tried until it works', async () => {
    const [cluster, a, b] = await startServers(2);
    raise(b, 'restore-fails');
    await a.put('app', 'v2', '?wait=false');
    await until(async () => (await revision(a, 2)).state === 'rolled-back');
    expect([(await revision(a, 2)).reason, await inService(b)]).toEqual([has('restore says no'), false]);
    lower(b, 'restore-fails');
    await cluster.converged({ app: 'v1' });
    await allServe(cluster);
    expect(eventsOf(cluster, b).at(-1)).toBe('restore');
  });

  test('that is aborted while it drains is restored, with nothing switched', async () => {
    const [cluster, a] = await startServers(2, { hooks: holding('drain') });
    raise(a, 'hold');
    await a.put('app', 'v2', '?wait=false');
    await until(() => events(cluster).includes('a drain'));
    expect(await a.cli('rollout', 'abort', '--no-wait')).toMatchObject(prints('Aborting revision 2'));
    lower(a, 'hold');
    await allServe(cluster);
    expect(events(cluster)).toEqual(['a beforeApply', 'a drain', 'a restore']);
    await cluster.converged({ app: 'v1' });
  });

  test.each([
    ['a', 'afterApply'],
    ['b', 'drain'],
  ])('is restored after %s is killed in %s', async (name, hook) => {
    const [cluster, a] = await startServers(2, { hooks: holding(hook) });
    const victim = cluster.nodes.find((node) => node.name === name);
    raise(victim, 'hold');
    await a.put('app', 'v2', '?wait=false');
    await until(() => eventsOf(cluster, victim).includes(hook));
    await victim.stop('SIGKILL');
    lower(victim, 'hold');
    await victim.start();
    await cluster.converged({ app: 'v2' });
    await allServe(cluster);
    expect(eventsOf(cluster, victim).at(-1)).toBe('restore');
  });
});

describe('the budget', () => {
  test('holds on the way back: the failed node first, and then one by one', async () => {
    const [cluster, a] = await startServers(3);
    expect(await deploy(a, 'bad on c')).toMatchObject(fails('now serving revision 1 on a, b, c'));
    const order = events(cluster, 'afterApply').map((line) => line[0]);
    expect([order.slice(0, 4), order.slice(4).sort()]).toEqual([[...'abcc'], [...'ab']]);
    expect(mostOut(cluster)).toBe(1);
    await allServe(cluster);
  });

  test('holds over two rollouts at once', async () => {
    const deployments = { blog: { command: checkOf('blog') } };
    const files = { app: 'v1', blog: 'v1' };
    const [cluster, a, , c] = await startServers(3, { healthCheck: healthCheck({ deployments }) }, { files });
    const outcomes = await Promise.all([a.put('app', 'v2'), c.put('blog', 'v2')]);
    expect(outcomes).toMatchObject([{ state: 'healthy' }, { state: 'healthy' }]);
    expect(mostOut(cluster)).toBe(1);
  });

  test('can be a share of the nodes, rounded down', async () => {
    const [cluster, a, b] = await startServers(4, {
      hooks: holding('afterApply'),
      rollout: { batchSize: '70%' },
    });
    for (const node of [a, b]) raise(node, 'hold');
    const deploying = deploy(a, 'v2');
    await until(() => events(cluster, 'afterApply').length === 2);
    expect(versions(cluster.nodes)).toEqual(['v2', 'v2', 'v1', 'v1']);
    for (const node of [a, b]) lower(node, 'hold');
    expect(await deploying).toMatchObject(prints('healthy on 4 nodes'));
    expect(mostOut(cluster)).toBe(2);
  });

  test('pauses a way back that harms a node, until that one recovers', async () => {
    // The old version no longer starts, as after a migration of the database.
    const command = 'if [ -e migrated ] && grep -q v1 webapps/app; then echo "old schema"; exit 1; fi';
    const [cluster, a, b, c] = await startServers(3, { healthCheck: healthCheck({ command }) });
    await deploy(a, 'v2', '--canary', '2');
    for (const node of [a, b]) raise(node, 'migrated');
    expect(await c.cli('rollout', 'abort')).toMatchObject(
      fails(/is aborted, but on the way back, .*old schema/),
    );
    const { node: name } = await c.problem('rollback-paused');
    const paused = cluster.nodes.find((node) => node.name === name);
    expect([paused.read('app'), await inService(paused)]).toEqual(['v2', true]);
    for (const node of [a, b]) lower(node, 'migrated');
    await cluster.converged({ app: 'v1' });
    await allServe(cluster);
  });
});

describe('after a turn,', () => {
  test('a canary whose server begins to fail is rolled back', async () => {
    const [cluster, a] = await startServers(2);
    expect(await deploy(a, 'v2', '--canary', '1')).toMatchObject({ code: 0 });
    raise(a, 'dead');
    await until(async () => (await revision(a, 2)).state === 'rolled-back');
    expect(await revision(a, 2)).toMatchObject({
      reason: has(/^a: it had passed, and then .*server is down/),
      evidence: { passed: [], failed: ['a'] },
    });
    lower(a, 'dead');
    await cluster.converged({ app: 'v1' });
  });

  test('a node that cannot be restored keeps its place, so trying again drains no other', async () => {
    const [cluster, a, b] = await startServers(2);
    for (const node of [a, b]) raise(node, 'restore-fails');
    expect(await deploy(a, 'v2')).toMatchObject(fails('a: it is out of service, as restore exited with 1'));
    expect(await deploy(b, 'v3')).toMatchObject(fails('restore says no'));
    expect(eventsOf(cluster, b)).toEqual([]);
    for (const node of [a, b]) lower(node, 'restore-fails');
    await allServe(cluster);
    expect(await deploy(b, 'v3')).toMatchObject({ code: 0 });
  });

  test('a rollback that is ordered while the nodes go back means that one', async () => {
    const [cluster, a, b] = await startServers(2, { hooks: holding('drain') });
    await deploy(a, 'v2');
    await deploy(a, 'v3', '--canary', '1');
    raise(a, 'hold');
    for (const node of [a, b]) {
      const answer = await node.request('/rollback?wait=false', { method: 'POST' });
      expect(await answer.json()).toMatchObject({ revision: { number: 4 } });
    }
    lower(a, 'hold');
    await cluster.converged({ app: 'v2' });
  });
});

describe('maintenance', () => {
  test('says so if drain fails, and tries it again', async () => {
    const [cluster, a, b] = await startServers(2);
    raise(b, 'drain-fails');
    expect(await a.cli('maintenance', 'on', 'b')).toMatchObject(
      fails('b is in maintenance, but may still get traffic'),
    );
    lower(b, 'drain-fails');
    expect(await a.cli('maintenance', 'on', 'b')).toMatchObject({ code: 0 });
    expect(eventsOf(cluster, b)).toEqual(['drain']);
  });

  test('of a node that is failing its turn holds up no later release', async () => {
    const [, a, b] = await startServers(2, { healthCheck: healthCheck(PATIENT) });
    raise(a, 'hold');
    await a.put('app', 'slow', '?wait=false');
    await reaches(a, 'checking');
    await b.cli('maintenance', 'on', 'a');
    await b.cli('rollout', 'abort', '--all');
    expect(await deploy(b, 'v3')).toMatchObject({ code: 0 });
    expect(versions([a, b])).toEqual(['slow', 'v3']);
  });
});

test('an edit that waits in a freeze loses to a later rollback, also across a restart', async () => {
  const [cluster, a, b] = await startServers(2);
  await deploy(a, 'v2');
  await a.cli('freeze');
  b.write({ app: 'edited' });
  await b.problem('change-waiting');
  await a.cli('rollback');
  await b.stop();
  await b.start();
  await a.cli('unfreeze');
  await cluster.converged({ app: 'v1' });
  expect(await b.keptTexts()).toEqual(['edited']);
});
