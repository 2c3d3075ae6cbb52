import { hostname, userInfo } from 'node:os';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { cli, newCluster, startCluster, until } from '../support/cluster.js';
import { newRemote } from '../support/git.js';
import {
  checkOf,
  deploy,
  deployFile,
  events,
  fails,
  has,
  healthCheck,
  inService,
  json,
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
import { remoteOf, Sites } from '../support/sites.js';

const ME = `${userInfo().username}@${hostname()}`;
const queued = (node, count) =>
  until(async () => {
    const status = await node.status();
    return status.queued.length === count && status.queued;
  });

describe('a canary', () => {
  test('waits until it is promoted, and every command says how', async () => {
    const [cluster, a, b, c] = await startServers(3);
    const started = await deploy(b, 'v2', '--canary', '1');
    expect(started).toMatchObject(prints('Revision 2 has passed on b, and waits as a canary.'));
    expect(started.stdout).toMatch(/deploysync rollout promote 2\n.*deploysync rollout abort 2\n$/);
    expect(versions([a, b, c])).toEqual(['v1', 'v2', 'v1']);

    const cure = 'revision 2 waits as a canary; run "deploysync rollout promote 2"';
    await until(async () => (await c.status()).rollouts[0].waitingFor === 'promote');
    expect(await c.cli('status')).toMatchObject(prints(`Rollout   app (passed: b): ${cure}`));
    expect(await c.cli('rollout', 'status')).toMatchObject(prints(/a +waiting for its turn\nb +passed\n/));
    expect(await c.cli('wait', '--timeout', '100ms')).toMatchObject(fails(cure));
    expect(await json(c, 'rollout', 'status')).toMatchObject({
      rollouts: [{ revision: 2, canary: 1, waitingFor: 'promote', deployments: ['app'] }],
    });

    expect(await c.cli('rollout', 'promote')).toMatchObject(prints('Revision 2 is healthy on 3 nodes.'));
    expect(versions(cluster.nodes)).toEqual(['v2', 'v2', 'v2']);
    expect(await c.cli('rollout')).toMatchObject(prints('No rollout is under way.'));
    expect(await c.cli('rollout', 'promote')).toMatchObject(fails('there is no canary to promote'));
    expect(await c.cli('rollout', 'abort', '2')).toMatchObject(fails('neither rolling out nor queued'));
  });

  test('that fails is rolled back, as is one that fails after its promotion', async () => {
    const [cluster, a] = await startServers(2);
    expect(await deploy(a, 'bad', '--canary', '1')).toMatchObject(fails('revision 2 was rolled back'));
    expect(events(cluster).filter((line) => line.startsWith('b'))).toEqual([]);
    const waiting = await deploy(a, 'bad on b', '--canary', '1', '--json');
    expect([waiting.code, JSON.parse(waiting.stdout).waitingFor]).toEqual([0, 'promote']);
    expect(await a.cli('rollout', 'promote', '4')).toMatchObject(
      fails(/rolled back: .*b.*HTTP 500 from app/),
    );
    expect(versions(cluster.nodes)).toEqual(['v1', 'v1']);
  });

  test('outlasts a failover and a restart of every node, and can then be aborted', async () => {
    const [cluster, a, b, c] = await startServers(3);
    await deploy(b, 'v2', '--canary', '1');
    const waits = (node) => until(async () => (await node.status()).rollouts[0].waitingFor === 'promote');
    await a.stop('SIGKILL');
    await until(async () => ['b', 'c'].includes((await c.status()).master));
    await waits(c);
    await Promise.all([b.stop('SIGKILL'), c.stop()]);
    await Promise.all(cluster.nodes.map((node) => node.start()));
    await Promise.all(cluster.nodes.map(waits));
    expect(versions(cluster.nodes)).toEqual(['v1', 'v2', 'v1']);

    const aborted = await c.cli('rollout', 'abort', '-m', 'slow checkout');
    expect(aborted).toMatchObject(prints('Revision 2 is rolled back; now serving revision 1.'));
    expect(versions(cluster.nodes)).toEqual(['v1', 'v1', 'v1']);
    expect(await revision(c, 2)).toMatchObject({
      state: 'rolled-back',
      reason: has(`${ME} aborted it: slow checkout`),
    });
  });

  test('holds back no other app, no join, no export and no rollback of another app', async () => {
    const files = { app: 'v1', blog: 'v1' };
    const [cluster, a, b] = await startServers(2, {}, { files });
    await deploy(a, 'v2', '--canary', '1');
    expect(await deployFile(b, 'blog', 'v2')).toMatchObject(prints('Revision 3 is healthy on 2 nodes.'));
    b.write({ wiki: 'dropped' });
    await until(async () => a.has('wiki') && (await revision(a, 4)).state === 'healthy');

    const tar = await (await a.request('/export')).text();
    expect(tar.match(/(?<=\0)(v\d|dropped)(?=\0)/g)).toEqual(['v1', 'v2', 'dropped']);
    expect(await a.cli('rollback', '--deployment', 'blog')).toMatchObject({ code: 0 });
    const c = await cluster.add('c').start();
    await c.holds({ ...files, wiki: 'dropped' });
    expect(versions(cluster.nodes)).toEqual(['v2', 'v1', 'v1']);

    expect(await c.cli('rollout', 'promote', '2')).toMatchObject(prints('healthy on 3 nodes'));
    await cluster.converged({ app: 'v2', blog: 'v1', wiki: 'dropped' });
  });

  test('that was aborted comes back with no later rollback, and its abort names a dead server', async () => {
    const [cluster, a, b] = await startServers(2, {}, { files: { app: 'v1', blog: 'v1' } });
    await a.put('app', 'v2', '?canary=1');
    await b.put('blog', 'v2');
    raise(b, 'dead');
    await until(async () => !(await inService(b)));
    expect((await a.status()).rollouts).toMatchObject([{ revision: 2, waitingFor: 'promote' }]);
    expect(await b.cli('rollout', 'abort')).toMatchObject(prints('b is unhealthy'));
    lower(b, 'dead');
    await b.put('blog', 'v3');
    for (const target of [[], ['3']]) {
      expect(await b.cli('rollback', ...target)).toMatchObject({ code: 0 });
      await cluster.converged({ app: 'v1', blog: 'v2' });
    }
  });

  test('in a cluster with no checks is called unchecked', async () => {
    const [cluster, a] = await startCluster(2, { app: 'v1' });
    const outputs = [
      await deploy(a, 'v2', '--canary', '1'),
      await a.cli('rollout', 'status'),
      await a.cli('rollout', 'promote'),
      await a.cli('history'),
      await a.cli('status'),
      await a.cli('undeploy', 'app', '--canary', '1'),
      await a.cli('rollout', 'abort'),
    ];
    expect(outputs.filter(({ code, stdout }) => code !== 0 || stdout.includes('healthy'))).toEqual([]);
    expect(outputs.slice(0, -1)).toMatchObject(Array(6).fill(prints('unchecked')));
    await cluster.converged({ app: 'v2' });
  });
});

describe('an operator', () => {
  test('aborts a rollout in the middle of a check, or rolls it back, without waiting for that', async () => {
    const [cluster, a, b] = await startServers(3, { healthCheck: healthCheck(PATIENT) });
    raise(b, 'hold');
    for (const order of [['rollout', 'abort'], ['rollback']]) {
      const deploying = deploy(a, 'slow');
      await reaches(b, 'checking');
      expect(await a.cli(...order, '-m', 'wrong build')).toMatchObject({ code: 0 });
      expect(await deploying).toMatchObject(fails(/rolled back: .*wrong build; now serving revision/));
      expect(versions(cluster.nodes)).toEqual(['v1', 'v1', 'v1']);
      await cluster.inSync();
    }
    expect(events(cluster)).not.toContain('c drain');
  });

  test('sees why a change is queued, and can drop it', async () => {
    const [cluster, a, b] = await startServers(2);
    await deploy(a, 'v2', '--canary', '1');
    const dropped = deploy(b, 'v3');
    const [{ id }] = await queued(b, 1);
    b.write({ app: 'edited' });
    await queued(a, 2);
    expect(await a.cli('status')).toMatchObject(prints(`Queued    ${id}, from b, of app: revision 2 waits`));
    expect(await a.cli('rollout', 'status')).toMatchObject(prints(/edit:b:app +b +app +its edit/));

    expect(await a.cli('rollout', 'abort', id)).toMatchObject(prints(`Dropped the queued change ${id}`));
    expect(await dropped).toMatchObject(fails(`the change was not made: ${ME} aborted it`));
    expect(await json(a, 'rollout', 'abort', 'edit:b:app')).toEqual({ rollouts: [], queued: ['edit:b:app'] });
    await b.holds({ app: 'v1' });
    expect(await b.keptTexts()).toEqual(['edited']);

    const next = b.follow('deploy', join(cluster.build({ app: 'v4' }), 'app'));
    await until(() => next.stderr !== '');
    expect(next.stderr).toMatch(/^Waiting: revision 2 waits .*"deploysync rollout abort deploy:\w+" drops/);
    await a.cli('rollout', 'promote');
    expect(await next.done).toMatchObject(prints('Revision 3 is healthy on 2 nodes.'));
  });

  test('has to name one of several rollouts, or abort all', async () => {
    const deployments = { app: { command: checkOf('app') }, blog: { command: checkOf('blog') } };
    const config = { healthCheck: healthCheck({ command: undefined, deployments }) };
    const [cluster, a] = await startServers(2, config, { files: { app: 'v1', blog: 'v1' } });
    await deploy(a, 'v2', '--canary', '1');
    await deployFile(a, 'blog', 'v2', '--canary', '1');
    const waiting = deploy(a, 'v3');
    await queued(a, 1);
    for (const order of ['promote', 'abort'])
      expect(await a.cli('rollout', order)).toMatchObject(fails('name one: 2 or 3'));
    expect(await json(a, 'rollout', 'abort', '--all')).toMatchObject({
      rollouts: [{ state: 'rolled-back' }, { state: 'rolled-back' }],
      queued: [has('deploy:')],
    });
    expect((await waiting).code).toBe(1);
    await cluster.converged({ app: 'v1', blog: 'v1' });
  });
});

describe('a freeze', () => {
  test('refuses deploys before the upload, has edits wait, and lets rollbacks through', async () => {
    const [cluster, a, b] = await startServers(2);
    await deploy(a, 'v2');
    const backup = join(cluster.root, 'backup.tar');
    await a.cli('export', backup);
    expect(await a.cli('freeze', '-m', 'sale \x1b[2J')).toMatchObject(prints('The cluster is frozen until'));
    const refusal = fails(`${ME} has frozen the cluster: sale \\x1b[2J; run "deploysync unfreeze"`);
    expect(await deploy(b, 'v3')).toMatchObject({ ...refusal, stdout: '' });
    expect(await b.cli('undeploy', 'app')).toMatchObject(refusal);
    expect(await b.cli('import', backup)).toMatchObject(refusal);
    expect((await b.request('/deployments/app', { method: 'PUT', body: 'v3' })).status).toBe(423);
    expect(await b.cli('status')).toMatchObject(prints(`, by ${ME}: sale \\x1b[2J\n`));

    b.write({ blog: 'dropped' });
    await queued(a, 1);
    expect(await b.cli('wait', '--strict')).toMatchObject(
      fails(/on b is held: blog: .*has frozen the cluster/),
    );
    expect(await a.cli('rollback')).toMatchObject(prints('Revision 3 is healthy on 2 nodes.'));
    expect(await deploy(a, 'hotfix', '--ignore-freeze')).toMatchObject(prints('healthy on 2 nodes'));
    expect(a.files()).toEqual({ app: 'hotfix' });

    expect(await json(b, 'unfreeze')).toEqual({ freeze: null, unreachable: [] });
    await cluster.converged({ app: 'hotfix', blog: 'dropped' });
  });

  test('has a git commit, an expiry and an update from another site wait', async () => {
    const sites = new Sites(newCluster, { lon: 1, nyc: 1 });
    await sites.send('nyc', 'lon');
    const [lon, nyc] = sites.nodes;
    const remote = newRemote(lon.cluster);
    remote.commit({ app: 'v1' });
    lon.config = { git: { url: remote.directory, pollInterval: '100ms' } };
    await sites.start();
    await lon.holds({ app: 'v1' });
    await lon.cli('freeze');
    await lon.put('preview', 'pr', '?expires=1ms&ignoreFreeze');
    remote.commit({ app: 'v2' });
    await nyc.put('news', 'of nyc');
    const causes = async () => (await lon.status()).queued.map(({ cause }) => cause);
    await until(async () => (await causes()).includes('git') && (await causes()).includes('site'));
    expect(lon.files()).toEqual({ app: 'v1', preview: 'pr' });
    await lon.cli('unfreeze');
    await until(() => lon.read('app') === 'v2' && !lon.has('preview'));
    await remoteOf(nyc, 'lon', ({ queue }) => queue === 0);
  });

  test('reaches a node that was away, outlasts a failover and restarts, and can end by itself', async () => {
    const [cluster, a, b, c] = await startCluster(3, { app: 'v1' });
    await c.stop();
    await until(async () => (await member(a, c)).state === 'unreachable');
    expect(await a.cli('freeze')).toMatchObject(prints('will hear of it on return: c'));
    await Promise.all([a.stop('SIGKILL'), b.stop('SIGKILL')]);
    await b.start();
    c.write({ app: 'edited while away' });
    await c.spawn();
    await until(async () => (await c.status()).freeze);
    expect(await deploy(c, 'v2')).toMatchObject(fails('has frozen the cluster'));
    await queued(b, 1);
    expect(b.read('app')).toBe('v1');

    expect((await json(b, 'freeze', '--for', '1s')).freeze).toMatchObject({ by: ME, until: has('T') });
    await cluster.converged({ app: 'edited while away' });
    expect((await c.status()).freeze).toBe(null);
  });
});

describe('a node in maintenance', () => {
  test('leaves service, is neither changed nor heard, and catches up afterwards', async () => {
    const [cluster, a, b, c] = await startServers(3);
    expect(await a.cli('maintenance', 'on', 'c', '-m', 'new disk')).toMatchObject(prints('out of service'));
    expect([events(cluster), await inService(c)]).toEqual([['c drain'], false]);
    raise(c, 'dead');
    c.write({ notes: 'mine' });
    const deployed = await deploy(b, 'v2');
    expect(deployed).toMatchObject(prints('In maintenance, and will catch up afterwards: c\n'));
    expect(deployed).toMatchObject(prints('Revision 2 is healthy on 2 nodes.'));
    expect(await a.cli('wait', '--strict')).toMatchObject(
      prints('2 nodes in sync at revision 2; in maintenance: c'),
    );
    expect(await c.cli('wait', '--strict')).toMatchObject(fails('c is in maintenance, so changes'));
    expect(await a.cli('status')).toMatchObject(prints(/c is in maintenance since .*: new disk\n/));
    expect([a.files(), c.files()]).toEqual([{ app: 'v2' }, { app: 'v1', notes: 'mine' }]);

    lower(c, 'dead');
    expect(await b.cli('maintenance', 'off', 'c')).toMatchObject({ code: 0 });
    expect(await b.cli('wait', '--strict')).toMatchObject(prints('3 nodes in sync'));
    expect(c.read('app')).toBe('v2');
    await until(() => inService(c));
    expect(events(cluster).findLast((line) => line.startsWith('c'))).toBe('c restore');
    expect(await a.cli('maintenance', 'on', 'nobody')).toMatchObject(
      fails('there is no node named "nobody"'),
    );
  });

  test('stays there as the master, through its restart and a failover', async () => {
    const [cluster, a, b, c] = await startServers(3);
    expect((await json(b, 'maintenance', 'on', 'a')).maintenance).toMatchObject({ by: ME });
    expect(await deploy(a, 'v2')).toMatchObject(prints('healthy on 2 nodes'));
    await a.stop('SIGKILL');
    expect(await deploy(c, 'v3')).toMatchObject(prints('healthy on 2 nodes'));
    await a.start();
    expect(await deploy(b, 'v4')).toMatchObject(prints('healthy on 2 nodes'));
    expect([a.read('app'), await inService(a)]).toEqual(['v1', false]);
    expect(events(cluster)).not.toContain('a restore');
    await a.cli('maintenance', 'off', 'a');
    await cluster.converged({ app: 'v4' });
    await until(() => inService(a));
  });
});

test('--dry-run says what would change, where and in what order, and changes nothing', async () => {
  const files = { 'site/a': '1', 'site/gone': '' };
  const prepare = (a) => (a.config = { healthCheck: undefined });
  const [cluster, a, b] = await startServers(4, { rollout: { batchSize: 2 } }, { files, prepare });
  await a.cli('maintenance', 'on', 'd');
  const site = join(cluster.build({ 'site/a': '2', 'site/new\n': '' }), 'site');
  expect((await b.cli('deploy', site, '--dry-run', '--canary', '1')).stdout.split('\n').slice(1)).toEqual([
    'Dry run: this would add 1, change 1 and remove 1 path.',
    '',
    'CHANGE   PATH',
    'changed  site/a',
    'removed  site/gone',
    'added    site/new\\x0a',
    '',
    'Batch 1: b',
    'Then it would wait for "deploysync rollout promote".',
    'Batch 2: c, a',
    'It would be unchecked on a.',
    'd would take it later, as it is in maintenance.',
    '',
  ]);
  expect(await json(a, 'undeploy', 'site', '--dry-run')).toMatchObject({ counts: { removed: 3 } });
  expect(await a.cli('deploy', a.path('site'), '--dry-run')).toMatchObject(prints('nothing would change'));
  expect([(await latest(a)).number, events(cluster), b.files()]).toEqual([1, ['d drain'], files]);
});

test('--if-revision refuses to overwrite a later change, and history shows that change', async () => {
  const [, a, b] = await startCluster(2, { app: 'v1' });
  await deployFile(a, 'blog', 'v1');
  expect(await deploy(b, 'v2', '--if-revision', '1')).toMatchObject({ code: 0 });
  const refusal = fails('"app" has changed since revision 2');
  expect(await deploy(b, 'v3', '--if-revision', '2')).toMatchObject(refusal);
  expect(await b.cli('undeploy', 'app', '--if-revision', '2')).toMatchObject(refusal);
  expect(await b.cli('rollback', '--deployment', 'app', '--if-revision', '2')).toMatchObject(refusal);
  expect(b.read('app')).toBe('v2');
  const { revisions } = await json(b, 'history', '--deployment', 'app');
  expect(revisions.map(({ number }) => number)).toEqual([3, 1]);
  expect(await b.cli('rollback', '--if-revision', revisions[0].id)).toMatchObject({ code: 0 });
  expect(await b.cli('history', '--deployment', 'wiki')).toMatchObject(prints('No revision'));
});

test.each([
  [['deploy', 'app', '--canary', '0'], '--canary must be a number of nodes'],
  [['undeploy', 'app', '--canary', '1', '--no-check'], 'cannot be combined with --canary'],
  [['deploy', 'app', '--if-revision', ''], '--if-revision must be the number or id'],
  [['freeze', '--for', 'ever'], '--for must be'],
  [['rollout', 'abort', '2', '--all'], 'not both'],
  [['rollout', 'promot'], 'too many arguments'],
  [['maintenance', 'on'], "missing required argument 'node'"],
  [['wait', '--strict', '--local'], 'cannot be used with'],
])('%j is wrong usage', async (args, message) => {
  expect(await cli(args)).toMatchObject(fails(message, 2));
});
