import fs from 'node:fs';
import { expect, test } from 'vitest';
import { Cell } from '../../dist/src/repository/index/database.js';
import { openStateDirectory } from '../../dist/src/repository/state-directory.js';
import { newCluster, until } from '../support/cluster.js';
import { doctor, matching } from '../support/doctor.js';
import { dryRun } from '../support/dry-run.js';
import { foundApart, ownProblem, ownProblems, rejoin, seesForeign, stopAll } from '../support/histories.js';

const PRODUCTION = { app: 'production' };
const STAGING = { app: 'staging' };
const IMAGE = { app: 'image' };
const IMMUTABLE = { policy: { type: 'immutable' } };

function nodesOf(names, config) {
  const cluster = newCluster(config);
  return [cluster, ...[...names].map((name) => cluster.add(name))];
}

const codesOf = async (node) => (await ownProblems(node)).map(({ code }) => code);

test.each(['the image', 'production', 'an empty node'])(
  'a lone history gives way to a shared one that was founded later, when %s is the master',
  async (first) => {
    const [cluster, a, b, c, d] = nodesOf('abcd');
    await foundApart([a], IMAGE);
    await a.stop();
    await foundApart([b, c], PRODUCTION);
    await stopAll([b, c]);
    // With b alone, only its state directory says that its history is shared.
    const order = { 'the image': [a, b], production: [b, a], 'an empty node': [d, b, a] }[first];
    for (const node of order) {
      await rejoin(node);
      await until(async () => (await node.request('/readyz')).ok);
    }
    await cluster.converged(PRODUCTION);
    expect(await a.keptTexts()).toEqual(['image']);
    expect((await ownProblem(a, 'history-replaced')).message).toMatch(/several have shared.*deploysync kept/);
    expect(a.output).toMatch(/"level":(?:40|"warn").*history-replaced/);
    expect([await codesOf(b), await b.kept()]).toEqual([[], []]);
  },
);

test('a node that gives way by itself takes no other node of its history along', async () => {
  const [cluster, a, b, c, d, e] = nodesOf('abcde');
  await foundApart([a], PRODUCTION);
  await a.stop();
  const snapshot = cluster.build({});
  fs.cpSync(a.stateDir, snapshot, { recursive: true });
  await foundApart([a, b, c], PRODUCTION);
  await stopAll([a, b, c]);
  fs.rmSync(a.stateDir, { recursive: true });
  fs.cpSync(snapshot, a.stateDir, { recursive: true });
  await foundApart([d, e], STAGING);
  await rejoin(a);
  await cluster.converged(STAGING);

  await Promise.all([rejoin(b), rejoin(c)]);
  await seesForeign([b, c], [a, d, e]);
  expect([b.files(), c.files()]).toEqual([PRODUCTION, PRODUCTION]);
});

test('two shared histories work side by side, until adopt moves one whole side', async () => {
  const failureTimeout = 1500;
  const [cluster, a, b, x, y, z] = nodesOf('abxyz', { failureTimeout });
  await foundApart([x, y, z], STAGING);
  await foundApart([a, b], PRODUCTION);
  expect(await a.cli('adopt')).toMatchObject({ code: 1, stderr: expect.stringMatching(/nothing to adopt/) });
  await z.stop();
  await rejoin(y);
  await seesForeign([a, b], [x, y]);
  await seesForeign([x, y], [a, b]);
  const metAtMs = performance.now();
  expect((await ownProblem(a, 'foreign-history')).message).toMatch(/of x, y was founded.*deploysync adopt/);

  for (const [node, side] of [
    [b, [a, b]],
    [y, [x, y]],
  ]) {
    const { state, nodes } = await node.put('app', `new on ${node.name}`);
    const healthy = nodes.filter((each) => each.state !== 'unreachable').map(({ name }) => name);
    expect([state, healthy]).toEqual(['healthy', side.map(({ name }) => name)]);
    for (const each of side) expect(each.files()).toEqual({ app: `new on ${node.name}` });
  }
  expect(await a.cli('wait')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^deploysync: not in sync: the history of x, y/),
  });
  expect((await a.cli('status')).stdout).toMatch(/^x +\w+ +foreign /m);
  const located = (await a.cli('locate', 'app', '--json')).stdout;
  expect(new Set(located.match(/"[abxy]"/g))).toEqual(new Set(['"a"', '"b"']));
  await until(() => performance.now() - metAtMs > 4 * failureTimeout);
  for (const node of [a, b, x, y]) expect(await codesOf(node)).toEqual(['foreign-history']);

  expect((await y.request('/adopt', { method: 'POST', headers: {} })).status).toBe(401);
  expect(await y.cli('adopt', 'x')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/x is no node.*that of a, b/),
  });
  const { code, stdout } = await y.cli('adopt', '--json');
  expect([code, JSON.parse(stdout)]).toEqual([
    0,
    { from: ['a', 'b'], adopted: ['x', 'y'], unreachable: ['z'] },
  ]);
  for (const node of [x, y]) {
    expect([node.files(), await node.keptTexts()]).toEqual([{ app: 'new on b' }, ['new on y']]);
    expect((await ownProblem(node, 'history-replaced')).message).toContain('an operator ran adopt');
  }
  await cluster.converged({ app: 'new on b' });

  // z hears of the adoption from a node of the other side, and after that one's restart.
  await stopAll([a, b, x, y]);
  await z.start();
  await rejoin(a);
  await cluster.converged({ app: 'new on b' });
  expect(await z.keptTexts()).toEqual(['staging']);
});

test('adopt needs a name among several foreign histories, and says so if it has not finished', async () => {
  const [cluster, a, b, c, d, x, y] = nodesOf('abcdxy');
  await Promise.all([foundApart([a, b], PRODUCTION), foundApart([c, d], IMAGE), foundApart([x, y], STAGING)]);
  await stopAll([b, d, y]);
  await rejoin(x);
  await seesForeign([x], [a, c]);
  const refused = await x.request('/adopt', { method: 'POST' });
  expect([refused.status, (await refused.json()).error.code]).toEqual([409, 'ambiguous']);

  expect(await x.cli('adopt', 'a', '--timeout', '0s')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/not been taken yet by x; the adoption stands/),
  });
  await x.holds(PRODUCTION);
  await seesForeign([c], [a, x]);
  expect(await c.cli('adopt')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^c took the history of a, x/),
  });
  expect(c.files()).toEqual(PRODUCTION);
  await cluster.converged(PRODUCTION);
});

test('adopt on both sides at once never succeeds on both, and a tie is ended by running it again', async () => {
  const [cluster, a, b, x, y] = nodesOf('abxy');
  await Promise.all([foundApart([a, b], PRODUCTION), foundApart([x, y], STAGING)]);
  await rejoin(y);
  await seesForeign([a, b], [x, y]);
  await seesForeign([x, y], [a, b]);
  const answers = await Promise.all([b, y].map((node) => node.request('/adopt', { method: 'POST' })));
  const statuses = answers.map(({ status }) => status).join();
  expect(['200,409', '409,200', '409,409']).toContain(statuses);
  if (statuses === '409,409') {
    // Each may have heard of the other's order only after one of its nodes had moved.
    const left = [a, b, x, y].find((node) => node.read('app') === 'staging');
    if (left) await left.cli('adopt');
  }
  await cluster.converged(statuses === '200,409' ? STAGING : PRODUCTION);
});

test('with majority-only, foreign nodes count neither while they run nor once they are stopped', async () => {
  const [cluster, a, b, x, y] = nodesOf('abxy', { partitionHandling: 'majority-only' });
  for (const [side, files] of [
    [[a, b], PRODUCTION],
    [[x, y], STAGING],
  ]) {
    side[0].write(files);
    await Promise.all(side.map((node) => node.start({ peers: side.map(({ listen }) => listen) })));
    await cluster.converged(files, side);
    for (const node of side) await until(async () => (await node.status()).sharedHistory);
  }
  await rejoin(y);
  await seesForeign([a, b], [x, y]);
  expect((await a.put('app', 'second')).state).toBe('healthy');
  await stopAll([x, y, a, b]);
  await Promise.all([a.start(), b.start()]);
  expect((await a.put('app', 'third')).nodes.map(({ name }) => name)).toEqual(['a', 'b']);
  expect((await a.cli('wait')).stdout).toBe('2 nodes in sync at revision 3\n');
});

test('a lone immutable node gives way to mutable ones only by adopt', async () => {
  const [cluster, a, b, c] = nodesOf('abc');
  await Promise.all([foundApart([a, b], PRODUCTION), foundApart([c], IMAGE, IMMUTABLE)]);
  await rejoin(c);
  await seesForeign([c], [a, b]);
  await seesForeign([a, b], [c]);
  expect((await ownProblem(c, 'foreign-history')).message).toContain('an immutable node never gives way');
  expect(c.files()).toEqual(IMAGE);
  expect((await c.cli('adopt')).code).toBe(0);
  await cluster.converged(PRODUCTION);
  expect(await c.keptTexts()).toEqual(['image']);
});

test('a state directory that does not say whether its history is shared is judged by its roster', async () => {
  const [, a, b, i, x, y] = nodesOf('abixy');
  await foundApart([i], IMAGE);
  await Promise.all([foundApart([a, b], PRODUCTION), foundApart([x, y], STAGING)]);
  await stopAll([i, x, y]);
  for (const node of [i, x]) {
    const state = await openStateDirectory(node.stateDir);
    expect(new Cell(state.database, 'lineage', null).value).not.toBeNull();
    state.database.transaction(() => state.database.table('meta').delete('lineage'));
    await state.close();
  }
  await rejoin(i);
  await i.holds(PRODUCTION);
  await rejoin(x);
  await seesForeign([x], [a, b, i]);
  expect(x.files()).toEqual(STAGING);
});

test('a dry run and doctor foresee which history gives way', async () => {
  const [, a, b, i, x, y] = nodesOf('abixy');
  await foundApart([i], IMAGE);
  await Promise.all([foundApart([a, b], PRODUCTION), foundApart([x, y], STAGING)]);
  const foresee = async (node, member) => {
    const config = { peers: [member.listen] };
    return { ...(await dryRun(node, config)), ...(await doctor(node, config)) };
  };
  expect((await doctor(x, { peers: [a.listen] })).problems).toEqual(
    matching(/of a, b .*neither gives way.*adopt/),
  );
  await stopAll([x, y]);

  const foreign = await foresee(x, a);
  expect(foreign.stdout).toMatch(
    /Neither would give way[^]*other nodes: nothing would[^]*On x: nothing would/,
  );
  expect(foreign.problems).toEqual(matching(/neither gives way/));
  const takesOver = await foresee(x, i);
  expect(takesOver.stdout).toMatch(/would take THIS NODE'S content[^]*On the other nodes:\n.*\nreplace +app/);
  expect(takesOver.problems).toEqual(matching(/of i .*this node's replaces it/));
  await i.stop();
  const givesWay = await foresee(i, a);
  expect(givesWay.stdout).toMatch(
    /several have shared.\nIt would give its history up[^]*keep a copy of +app/,
  );
  expect([givesWay.problems, givesWay.notes]).toEqual([
    [],
    expect.stringMatching(/of a, b .*replaces it when they meet/),
  ]);
});
