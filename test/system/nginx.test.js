import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { isRoot, newCluster } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { allServe, prepareNginx, served, servedBy, startNginx, urlOf } from '../support/servers.js';

const release = (text) => ({ 'site/index.html': text, 'site/app.js': text, [`site/${text}.css`]: text });
const greeting = (text) => ({ 'conf/hello.conf': `location = /hello { return 200 "${text}"; }` });

async function startNodes(names, files, configOf = () => ({})) {
  const cluster = newCluster({ server: 'nginx', rollout: { batchSize: 1 } });
  const nodes = [...names].map((name) => cluster.add(name));
  nodes[0].write(files);
  for (const node of nodes) {
    prepareNginx(node);
    await startNginx(node);
    await node.start(configOf(node));
  }
  await cluster.converged(files);
  const build = (name, tree) => join(cluster.build(tree), name);
  return { cluster, nodes, build };
}

const checked = (node) => ({ healthCheck: { url: urlOf(node, '/'), timeout: '2s', holdTime: '500ms' } });

/** Asks every node without a break while `work` runs. Resolves to how each node's answers changed. */
async function underRequests(nodes, work) {
  let working = true;
  const asking = nodes.map(async (node) => {
    const answers = [];
    for (let last = false; !last; await sleep(2)) {
      last = !working;
      const answer = await served(node, '/').catch(({ message }) => message);
      if (answer !== answers.at(-1)) answers.push(answer);
    }
    return answers;
  });
  await work().finally(() => (working = false));
  return Promise.all(asking);
}

test('a broken release reaches only the first node, and a good one fails no request', async () => {
  const { nodes, build } = await startNodes('abc', release('one'), checked);
  const [a] = nodes;
  const broken = await underRequests(nodes, async () =>
    expect(await a.cli('deploy', build('site', { 'site/app.js': 'no index' }))).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/revision 2 was rolled back: a: .* answered 403/),
    }),
  );
  expect(broken).toEqual([['one', 403, 'one'], ['one'], ['one']]);

  const good = await underRequests(nodes, () => succeed(a, 'deploy', build('site', release('two'))));
  expect(good).toEqual(Array(3).fill(['one', 'two']));
});

test("good config is reloaded, and bad config is rolled back with nginx's message", async () => {
  const { cluster, nodes, build } = await startNodes(
    'abc',
    { ...release('one'), ...greeting('hi') },
    checked,
  );
  const [a] = nodes;
  const answers = await underRequests(nodes, async () => {
    await succeed(a, 'deploy', build('conf', greeting('hello')));
    await allServe(nodes, '/hello', 'hello');
    expect(await a.cli('deploy', build('conf', { 'conf/hello.conf': 'nonsense on;' }))).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(
        /rolled back: a: afterApply exited with 1: .*unknown directive "nonsense"/,
      ),
    });
  });
  expect(answers).toEqual(Array(3).fill(['one']));
  await cluster.converged({ ...release('one'), ...greeting('hello') });
  expect(await servedBy(nodes, '/hello')).toEqual(Array(3).fill('hello'));
  expect((await a.status()).problems).toEqual([]);
});

test('a beforeApply hook keeps bad config out of the directory', async () => {
  const command =
    'sed "s|$DEPLOYSYNC_DIR/|$DEPLOYSYNC_STAGED_DIR/|g" nginx/nginx.conf > nginx/staged.conf && nginx -t -c staged.conf';
  const { nodes, build } = await startNodes('a', greeting('hi'), () => ({
    hooks: { beforeApply: { command, paths: ['*.conf'] } },
  }));
  const [a] = nodes;
  const { ino } = fs.statSync(a.path('conf/hello.conf'));
  expect(await a.cli('deploy', build('conf', { 'conf/hello.conf': 'nonsense on;' }))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/beforeApply exited with 1: .*unknown directive "nonsense"/),
  });
  expect(fs.statSync(a.path('conf/hello.conf')).ino).toBe(ino);
  await succeed(a, 'deploy', build('conf', greeting('hello')));
  await allServe(nodes, '/hello', 'hello');
});

test('an nginx that starts after "wait --local" has the content and its config', async () => {
  const { cluster } = await startNodes('a', { ...release('one'), ...greeting('hi') }, checked);
  const b = cluster.add('b');
  prepareNginx(b);
  b.spawn(checked(b));
  await succeed(b, 'wait', '--local');
  await startNginx(b);
  expect([await served(b, '/'), await served(b, '/hello')]).toEqual(['one', 'hi']);
  await succeed(b, 'wait');
});

test.runIf(isRoot)(
  "a worker reads a private file only where the agent gives it to the worker's user",
  async () => {
    const owners = { a: {}, b: { owner: 'nobody', group: 'nogroup' } };
    const { nodes, build } = await startNodes('ab', release('one'), ({ name }) => owners[name]);
    const site = build('site', { ...release('one'), 'site/private/key': 'secret' });
    fs.chmodSync(join(site, 'private/key'), 0o600);
    fs.chmodSync(join(site, 'private'), 0o700);
    await succeed(nodes[0], 'deploy', site);
    expect(await servedBy(nodes, '/private/key')).toEqual([403, 'secret']);
    expect(fs.statSync(nodes[1].path('site/private/key'))).toMatchObject({
      uid: 65534,
      gid: 65534,
      mode: 0o100600,
    });
  },
);
