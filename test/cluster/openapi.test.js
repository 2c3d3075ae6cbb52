import { createHash } from 'node:crypto';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import fs from 'node:fs';
import { join } from 'node:path';
import { startAgent } from 'deploysync/agent';
import { expect, test } from 'vitest';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { Contract, operationsIn } from '../support/contract.js';
import { foundApart, rejoin, seesForeign } from '../support/histories.js';
import { scrape } from '../support/metrics.js';
import { remoteOf, Sites } from '../support/sites.js';
import { tarOf } from '../support/tar.js';

const sha256 = (text) => createHash('sha256').update(text).digest('hex');

/** Two sites that both change a file while they are cut off. */
async function exerciseSites(contract) {
  const sites = new Sites(newCluster, { lon: 1, nyc: 1 });
  const [lon, nyc] = sites.nodes;
  const call = (...args) => contract.call(lon, ...args);
  await sites.connectAll();
  await sites.start();
  await call('offlineSite', 200, { json: { name: 'nyc' } });
  await lon.put('shop', 'of london');
  await nyc.put('shop', 'of new york');
  await remoteOf(lon, 'nyc', ({ conflicts }) => conflicts.localWon > 0);
  expect((await call('listSites', 200)).sites).toMatchObject([{ state: 'offline', queue: 1 }]);
  expect((await call('listConflicts', 200)).conflicts).toMatchObject([{ occasion: 'site' }]);
  for (const id of ['onlineSite', 'pushSite', 'resetSite']) await call(id, 200);
  await until(async () => (await call('getStatus', 200)).sites[0].push?.state === 'done');
  await call('pushSite', 404, { name: 'nowhere' });

  await call('forgetSite', 400, { name: 'nyc' });
  await Promise.all([lon.stop(), nyc.stop()]);
  await lon.start({ site: { name: 'lon' }, policy: { type: 'immutable' } });
  expect((await call('forgetSite', 200, { name: 'nyc' })).sites).toEqual([]);
  await call('deploy', 403, { name: 'shop', body: 'x' });

  await lon.stop();
  lon.spawn({ policy: { type: 'default' }, partitionHandling: 'majority-only', clusterSize: 3 });
  await lon.problem('no-majority');
  await call('deploy', 503, { name: 'shop', body: 'x' });
}

/** An immutable node meets a mutable one that was founded earlier. */
async function exerciseAdoption(contract) {
  const cluster = newCluster();
  const [a, b] = ['a', 'b'].map((name) => cluster.add(name));
  await foundApart([a], { shop: 'of a' });
  await foundApart([b], { shop: 'of b' }, { policy: { type: 'immutable' } });
  await contract.call(b, 'adopt', 409);
  await rejoin(b);
  await seesForeign([b], [a]);
  await contract.call(b, 'getStatus', 200);
  await contract.call(b, 'adopt', 400, { json: { timeout: '2h' } });
  await contract.call(b, 'adopt', 200, { json: { node: 'a' } });
}

async function exerciseSteering(contract) {
  const [, a] = await startCluster(1, { app: 'one' });
  const call = (...args) => contract.call(a, ...args);
  await call('checkInService', 200);
  await call('deploy', 200, { name: 'app', dryRun: true, body: 'two' });
  for (const [id, body] of [
    ['promoteRollout', 'two'],
    ['abortRollout', 'three'],
  ]) {
    await call(id, 409);
    await call('deploy', 202, { name: 'app', canary: 1, body });
    expect((await call('listRollouts', 200)).rollouts).toMatchObject([{ waitingFor: 'promote' }]);
    await call('getStatus', 200);
    await call(id, 200);
  }
  await call('freeze', 200, { json: { for: '1h', message: 'holidays' } });
  await call('deploy', 423, { name: 'app', body: 'four' });
  await call('beginMaintenance', 404, { name: 'nobody' });
  await call('beginMaintenance', 200, { name: 'a' });
  await call('checkInService', 503);
  await call('getStatus', 200);
  await call('endMaintenance', 200, { name: 'a' });
  await call('unfreeze', 200);
}

test('every operation answers as the document says, in success and in failure', async () => {
  const apps = Object.fromEntries(Array.from({ length: 10 }, (_, index) => [`app${index}`, `${index}`]));
  const healthCheck = { command: '! grep -r bad webapps/site', timeout: '200ms', holdTime: 0 };
  const [cluster, a, b] = await startCluster(
    2,
    apps,
    { settleTime: 20, policy: { allowJoinAdditions: false, mergePolicy: 'manual' } },
    {
      prepare(first, second) {
        first.config = { healthCheck };
        second.write({ stray: 'rejected', 'strays/file': 'too' });
        first.cluster.config.stores = [{ type: 'directory', path: join(first.cluster.root, 'backup') }];
      },
    },
  );
  const contract = new Contract(await a.get('/openapi.json'));
  const call = (...args) => contract.call(b, ...args);
  const name = 'site';

  for (const id of ['checkHealth', 'checkReady', 'getOpenApi', 'getMetrics', 'streamEvents', 'checkToken'])
    await call(id, 200);

  const archive = tarOf([
    { path: 'index', text: 'good' },
    { path: 'link', type: 'SymbolicLink', linkpath: 'index' },
  ]);
  const { revision } = await call('deploy', 200, {
    name,
    extract: true,
    expires: '1h',
    message: 'hello',
    body: archive,
  });
  expect(await call('deploy', 409, { name, body: 'bad' })).toMatchObject({ state: 'rolled-back' });
  const made = await call('deploy', 202, { name: 'later', wait: false, body: 'x' });
  await until(
    async () => (await call('getRollout', 200, { revision: made.revision.id })).state === 'healthy',
  );
  await call('undeploy', 200, { name: 'later' });
  await call('rollback', 200, { json: { deployment: 'later' } });
  await call('undeployMany', 200, { deployments: 'later' });
  expect(await call('findLacking', 200, { json: { hashes: [sha256('good'), sha256('new')] } })).toEqual({
    lacking: [sha256('new')],
  });
  const upload = [
    { type: 'upload', format: 1 },
    { type: 'directory', path: 'empty', mode: 0o755 },
    { type: 'end' },
  ];
  await call('deployUpload', 200, { body: upload.map((line) => `${JSON.stringify(line)}\n`).join('') });
  await call('exportContent', 200);
  await call('importContent', 200, {
    body: await (await b.request(`/export?revision=${revision.number}`)).arrayBuffer(),
  });

  expect((await call('listDeployments', 200)).deployments).toContainEqual(
    expect.objectContaining({ name, expires: expect.any(String) }),
  );
  const { next } = await call('listRevisions', 200, { limit: 1 });
  expect((await call('listRevisions', 200, { cursor: next })).revisions.map(({ state }) => state)).toContain(
    'rolled-back',
  );
  const { changes } = await call('listChanges', 200, { revision: revision.id });
  expect(changes.map(({ after }) => after.type)).toEqual(['directory', 'file', 'symlink']);
  expect(await call('listChanges', 200, { revision: '1' })).toMatchObject({ from: null });
  await call('downloadReplaced', 200, { revision: String(revision.number + 1) });
  expect((await call('listDecisions', 200)).decisions).not.toEqual([]);
  const { kept } = await call('listKept', 200);
  expect(kept.map(({ type }) => type)).toEqual(expect.arrayContaining(['file', 'directory']));
  for (const { id } of kept) await call('downloadKept', 200, { id });

  for (const path of ['site', 'site/index', 'site/link', 'later', 'nothing'])
    await call('locate', 200, { path });
  await call('locate', 400, { path: '../outside' });
  await call('findUnscanned', 200);

  await call('approveRemovals', 409);
  for (const id of ['rejectRemovals', 'approveRemovals']) {
    await cluster.converged();
    for (const app of Object.keys(apps)) fs.rmSync(b.path(app), { force: true });
    await b.problem('removals-held');
    expect(await call('getStatus', 200)).toMatchObject({ stores: [{}], problems: [{}] });
    expect((await call('getGrid', 200)).held).toMatchObject([{ node: 'b' }]);
    await call(id, 200);
  }

  await cluster.converged();
  await b.stop();
  b.write({ 'site/index': 'of b' });
  await a.put(name, tarOf([{ path: 'index', text: 'of a' }]), '?extract');
  await b.start();
  const { path } = await until(
    async () => (await call('listConflicts', 200, { state: 'open' })).conflicts[0],
  );
  await cluster.converged();
  expect((await scrape(b)).open_conflicts).toBe(1);
  await call('acknowledgeConflicts', 200, { json: {} });
  await call('acknowledgeConflicts', 404, { json: { path: 'nothing' } });
  await call('resolveConflict', 200, { json: { path, use: 'b' } });
  await call('resolveConflict', 404, { json: { path, keepLive: true } });

  await call('deploy', 400, { name: '..x/y', body: 'x' });
  await call('deploy', 400, { name, body: 'x', valid: false, wiat: true });
  await call('listRevisions', 400, { limit: 0, valid: false });
  await call('rollback', 400, { body: '[]' });
  await call('rollback', 413, { body: ' '.repeat(2 ** 20 + 1) });
  await call('undeploy', 404, { name: 'nothing' });
  await call('getRollout', 404, { revision: '999' });
  await call('downloadKept', 404, { id: 'nothing' });
  await call('retireMember', 404, { name: 'nobody' });
  await call('retireMember', 409, { name: 'a' });
  for (const { operationId, security } of contract.operations)
    if (security.length > 0) await call(operationId, 401, { headers: {} });

  await call('verify', 200, { repair: false });

  await b.stop();
  await until(async () => (await contract.call(a, 'getStatus', 200)).members[1].state === 'unreachable');
  await contract.call(a, 'locate', 200, { path: name });
  await contract.call(a, 'getGrid', 200);
  await contract.call(a, 'retireMember', 200, { name: 'b' });

  await exerciseSites(contract);
  await exerciseAdoption(contract);
  await exerciseSteering(contract);
  expect([...contract.exercised].sort()).toEqual(
    contract.operations.map(({ operationId }) => operationId).sort(),
  );

  const status = await a.status();
  const schema = { $ref: '#/components/schemas/Status' };
  for (const wrong of [{ more: 1 }, { content: { ...status.content, more: 1 } }, { master: undefined }])
    expect(contract.faultsIn(schema, { ...status, ...wrong })).toHaveLength(1);
});

/** Every route of an express router, and of the routers in it. */
const mountedOn = ({ stack }) =>
  stack.flatMap(({ route, handle }) => {
    if (!route) return handle.stack ? mountedOn(handle) : [];
    const paths = [route.path].flat().map((path) => path.replace(/\{\/\*(\w+)\}|\/[:*](\w+)/g, '/{$1$2}'));
    return paths.flatMap((path) =>
      Object.keys(route.methods).map((method) => `${method.toUpperCase()} ${path}`),
    );
  });

test('the document has every route that is mounted, and off loopback asks for the token where the node does', async () => {
  const { root, secret, token, cleanups } = newCluster();
  const agent = await startAgent({
    dir: join(root, 'a'),
    secret,
    listen: '127.0.0.1:0',
    http: '0.0.0.0:0',
    logLevel: 'silent',
  });
  let served;
  const note = ({ request }) => (served = request);
  subscribe('http.server.request.start', note);
  cleanups.push(
    () => agent.stop(),
    () => unsubscribe('http.server.request.start', note),
  );
  const url = agent.url.replace('0.0.0.0', '127.0.0.1');

  const response = await fetch(`${url}/openapi.json`, { headers: { Authorization: `Bearer ${token}` } });
  const operations = operationsIn(await response.json());
  expect(operations.map(({ method, path }) => `${method} ${path}`).sort()).toEqual(
    mountedOn(served.app.router).sort(),
  );
  for (const { method, path, security } of operations) {
    const { status } = await fetch(url + path.replace(/\{\w+\}/g, '1'), { method });
    expect(status === 401, `${method} ${path}`).toBe(security.length > 0);
  }
});
