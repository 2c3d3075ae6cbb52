// Limits that each hold alone, driven together.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { LIMITS } from '../../dist/src/base/limits.js';
import { MAIN } from '../support/agents.js';
import { lowerLimits, newCluster, startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { Sites } from '../support/sites.js';

/** A test's own heavy moments must not look like a node's death. */
const PATIENT = { failureTimeout: '30s' };

const namesOf = (prefix, count, length = 0) =>
  Array.from({ length: count }, (_, index) => `${prefix}-${index}-`.padEnd(length, 'x'));
const filesOf = (paths, text) => Object.fromEntries(paths.map((path) => [path, text]));
const countIn = (node) => fs.readdirSync(node.dir).length;

/** As many as may expire, with the longest names. */
async function deployPreviews(node, prefix) {
  const names = namesOf(prefix, LIMITS.expiries, LIMITS.nameBytes);
  const build = node.cluster.build(filesOf(names, 'preview'));
  await succeed(node, 'deploy', ...names.map((name) => join(build, name)), '--expires', '2d');
}

async function listed(node, list) {
  const entries = [];
  for (let cursor = ''; cursor !== null;) {
    const page = await node.get(`/${list}?limit=1000${cursor && `&cursor=${cursor}`}`);
    entries.push(...page[list]);
    cursor = page.next;
  }
  return entries;
}

/** Runs a script 15 KiB down in `deep/`. JSON takes six bytes for each byte of that path. */
function farDown(node, script) {
  const descend = 'for level in $(seq 60); do mkdir -p "$1"; cd "$1"; done';
  execFileSync('bash', ['-c', `mkdir -p deep; cd deep; ${descend}; ${script}`, 'bash', '\x01'.repeat(250)], {
    cwd: node.dir,
  });
}

test('with the most expiries and ignore rules in every revision, a node catches up and another joins', async () => {
  const ignore = namesOf('/local', 1000, 1000);
  const [cluster, a, b] = await startCluster(2, { file: 'v0' }, { ...PATIENT, ignore });
  await b.stop();
  await deployPreviews(a, 'preview');
  for (let number = 1; number <= 10; number++) await a.put('file', `v${number}`);
  const c = cluster.add('c');
  await Promise.all([b.start(), c.start()]);
  await cluster.converged();
  for (const node of [b, c]) expect(await listed(node, 'revisions')).toEqual(await listed(a, 'revisions'));
  expect(await listed(c, 'revisions')).toHaveLength(12);
});

test('after a merge of two sides with the most expiries each, deploys and imports go on', async () => {
  const [cluster, a, b] = await startCluster(2, { file: 'v0' }, PATIENT);
  await b.stop();
  await deployPreviews(a, 'left');
  await a.stop();
  await b.start();
  await deployPreviews(b, 'right');
  await a.start();
  await cluster.inSync([a, b], () => [a, b].every((node) => countIn(node) === 2 * LIMITS.expiries + 1));

  expect(await a.put('file', 'v1')).toMatchObject({ state: 'healthy' });
  expect(JSON.stringify(await a.put('one-more', 'x', '?expires=1d'))).toContain('deployments can expire');
  const exported = join(cluster.root, 'export.tar');
  await succeed(a, 'export', exported);
  const [, other] = await startCluster(1, {}, PATIENT);
  await succeed(other, 'import', exported);
  const expiring = (await listed(other, 'deployments')).filter(({ expires }) => expires);
  expect(expiring).toHaveLength(2 * LIMITS.expiries);
});

test('a deploy of more names than fit a URL, which changes nothing, still waits for a slow node', async () => {
  const names = namesOf('app', 300, LIMITS.nameBytes);
  const [cluster, a, b] = await startCluster(2, { file: 'v0' }, PATIENT);
  const build = cluster.build(filesOf(names, 'x'));
  const command = ['deploy', ...names.map((name) => join(build, name))];
  await succeed(a, ...command);
  b.process.kill('SIGSTOP');
  const options = ['--url', a.url, '--secret-file', cluster.secretFile];
  const again = spawn(process.execPath, [MAIN, ...command, ...options]);
  cluster.cleanups.push(() => again.kill());
  // The first answer has come, and could not say how the stopped node stands.
  again.stdout.on('data', (text) => text.includes('Nothing changed') && b.process.kill('SIGCONT'));
  expect(await once(again, 'close')).toEqual([0, null]);
});

test('more previews than a revision names expire together, and history names each', async () => {
  const cluster = newCluster();
  const a = cluster.add('a');
  lowerLimits({ namedDeployments: 2 }, a);
  await a.start();
  const names = namesOf('preview', 5);
  for (const name of names) await a.put(name, 'x', '?expires=1d');
  await a.stop();
  const later = 'data:text/javascript,const{now}=Date;Date.now=()=>now()+2*86400000';
  await a.start({}, { ...a.options, nodeFlags: ['--import', later] });
  await a.holds({});
  const expiries = (await listed(a, 'revisions')).filter(({ cause }) => cause === 'expiry');
  expect(expiries.flatMap(({ deployments }) => deployments).sort()).toEqual(names);
});

test('the most problems, at the longest paths, reach the other nodes', async () => {
  const [, a, b] = await startCluster(2, { file: 'v0' }, PATIENT);
  farDown(a, `mkfifo $(seq -f pipe%g ${LIMITS.problemsPerNode})`);
  const problems = await until(async () => {
    const all = (await b.status()).problems.filter(({ code }) => code === 'unsupported-type');
    return all.length === LIMITS.problemsPerNode && all;
  });
  expect(problems[0].path).toMatch(/^deep\/.+\/…\/.+\/pipe\d+$/);
  expect(a.output + b.output).not.toContain('lost a peer');
});

test('conflicts at the longest paths cross between sites, spread to a new node, and are listed in pages', async () => {
  const sites = new Sites(newCluster, { lon: 1, nyc: 2 }, { ...PATIENT, policy: { conflictScope: 'file' } });
  const [lon1, nyc1, nyc2] = sites.nodes;
  await sites.send('lon', 'nyc', { gateways: [nyc1] });
  await sites.send('nyc', 'lon');
  const count = 60;
  const writeAll = async (node) => {
    await node.stop();
    farDown(node, `for file in $(seq ${count}); do echo ${node.name} > $file; done`);
    await node.start();
  };
  const isLevel = async (node) =>
    (await node.status()).sites.every(({ state, queue }) => state === 'online' && queue === 0);
  farDown(lon1, 'true');
  await Promise.all([lon1.start(), nyc1.start()]);
  await until(async () => nyc1.has('deep') && (await isLevel(lon1)));
  await nyc1.cluster.inSync();
  // One way at a time, so that nyc alone settles them, and then has them all to tell.
  for (const node of [lon1, nyc1]) await succeed(node, 'site', 'offline');
  for (const node of [lon1, nyc1]) await writeAll(node);
  await succeed(lon1, 'site', 'online');
  await until(async () => (await listed(nyc1, 'conflicts')).length === count, undefined, 500);
  await succeed(nyc1, 'site', 'online');
  await nyc2.start();
  for (const node of [lon1, nyc2])
    await until(async () => (await listed(node, 'conflicts')).length === count, undefined, 500);
  expect((await nyc2.get('/conflicts')).next).not.toBeNull();
  await until(async () => (await nyc2.decisions()).some(({ path }) => path.includes('/…/')));
});

test('an answer past the limit of a message is a listed problem, and the link stays up', async () => {
  const cluster = newCluster(PATIENT);
  const [a, b] = [cluster.add('a'), cluster.add('b')];
  farDown(a, 'true');
  await a.start();
  await a.stop();
  lowerLimits({ messageBytes: 2 * 1024 * 1024 }, a, b);
  await a.start();
  b.spawn();
  expect(await b.problem('sync-failed')).toMatchObject({
    node: 'b',
    message: expect.stringContaining('cannot send the answer to "records": it passes the limit of 2 MiB'),
  });
  expect(await a.problem('sync-failed')).toMatchObject({ node: 'b' });
  expect(a.output + b.output).not.toContain('lost a peer');
});

test('an edit whose long paths would not fit one offer is a listed problem, and holds up no other', async () => {
  const prepare = (...nodes) => lowerLimits({ messageBytes: 2 * 1024 * 1024 }, ...nodes);
  const [, a, b] = await startCluster(2, { file: 'v0' }, PATIENT, { prepare });
  await b.stop();
  farDown(b, 'true');
  b.write({ file: 'v1' });
  await b.start();
  expect(await b.problem('too-many-items')).toMatchObject({ path: 'deep' });
  await a.holds({ file: 'v1' });
});

test('a deploy past the limit of a message is refused, and the next one goes through', async () => {
  const prepare = (...nodes) => lowerLimits({ rowsPerMessage: 50 }, ...nodes);
  const [cluster, a, b] = await startCluster(2, { file: 'v0' }, PATIENT, { prepare });
  const build = cluster.build(filesOf(namesOf('app/file', 60), 'x'));
  expect(await b.cli('deploy', join(build, 'app'))).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('cannot send the request "order": it passes the limit of 50 rows'),
  });
  expect(await b.put('file', 'v1')).toMatchObject({ state: 'healthy' });
  expect(a.output + b.output).not.toContain('lost a peer');
});

test('an emptied node is refilled with more items than one change holds', async () => {
  const prepare = (...nodes) => lowerLimits({ itemsPerChange: 50 }, ...nodes);
  const files = filesOf(
    ['a', 'b', 'c'].flatMap((name) => namesOf(`${name}/file`, 40)),
    'x',
  );
  const [cluster, , b] = await startCluster(2, files, PATIENT, { prepare });
  await b.stop();
  fs.rmSync(b.dir, { recursive: true });
  await b.start();
  await cluster.converged(files);
});

test('a site recovers from a failed rollout of more deployments than it may hold back', async () => {
  const sites = new Sites(newCluster, { lon: 1, nyc: 1 });
  const [lon1, nyc1] = sites.nodes;
  lowerLimits({ siteGaps: 2 }, nyc1);
  nyc1.config = { healthCheck: { command: '! grep -rq broken webapps', timeout: '300ms', holdTime: 0 } };
  await sites.send('lon', 'nyc');
  lon1.write({ file: 'v0' });
  await sites.start();
  await nyc1.holds({ file: 'v0' });
  const good = filesOf(namesOf('good', 4), 'good');
  const build = lon1.cluster.build({ ...good, bad: 'broken' });
  await succeed(lon1, 'deploy', ...fs.readdirSync(build).map((name) => join(build, name)));
  await until(async () => (await listed(nyc1, 'revisions')).some(({ cause }) => cause === 'rollback'));
  await nyc1.holds({ file: 'v0', ...good });
});

test('a history of several pages goes into a store, and comes back from it whole', async () => {
  const cluster = newCluster();
  const a = cluster.add('a');
  lowerLimits({ historyBytesSent: 1000 }, a);
  await a.start();
  for (let number = 1; number <= 10; number++) await a.put('file', `v${number}`);
  await a.stop();
  await a.start({ stores: [{ type: 'directory', path: join(cluster.root, 'store') }] });
  await a.put('file', 'v11');
  await a.stop();
  for (const directory of [a.dir, a.stateDir]) fs.rmSync(directory, { recursive: true });
  await a.start();
  await a.holds({ file: 'v11' });
  await until(async () => (await listed(a, 'revisions')).length === 11);
  await succeed(a, 'rollback', '1');
  await a.holds({ file: 'v1' });
});
