import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { keepWriting } from '../support/writers.js';

test('no two versions of a path share their mtime and size, however they come', async () => {
  const [cluster, a, b] = await startCluster(2, { other: 'x' });
  const versions = new Map();
  const build = (text) => {
    const directory = cluster.build({ 'site/index': text });
    fs.utimesSync(join(directory, 'site/index'), 1e9, 1e9);
    return join(directory, 'site');
  };
  const deploy = (text) => succeed(a, 'deploy', build(text));
  const copy = (text) => execFileSync('cp', ['-a', build(text), a.dir]);
  const steps = [
    ['v1', deploy],
    ['v2', copy],
    ['v3', deploy],
    ['v4', deploy],
    ['v3', () => succeed(a, 'rollback')],
    ['v5', deploy],
    ['v6', copy],
    ['v6', copy],
    ['v7', async (text) => (await succeed(a, 'undeploy', 'site'), deploy(text))],
  ];
  for (const [text, step] of steps) {
    await step(text);
    await cluster.converged({ other: 'x', 'site/index': text });
    const second = Math.floor(fs.statSync(b.path('site/index')).mtimeMs / 1000);
    expect(versions.get(second) ?? text).toBe(text);
    versions.set(second, text);
  }
  expect(versions.get(1e9)).toBe('v1');
});

test('an edit through one hard link ships every name, in one revision', async () => {
  const [cluster, a, b] = await startCluster(2, { 'shop/conf': 'one', 'blog/index': 'x' });
  fs.linkSync(a.path('shop/conf'), a.path('blog/conf'));
  await until(() => b.has('blog/conf'));
  for (const [index, name] of ['shop', 'blog'].entries()) {
    a.write({ [`${name}/conf`]: name });
    await b.holds({ 'shop/conf': name, 'blog/conf': name, 'blog/index': 'x' });
    expect(await cluster.converged()).toBe(index + 3);
  }
});

test('wait names a file that keeps changing, before that is a listed problem', async () => {
  const [, a, b] = await startCluster(2, { 'shop/conf': 'one' });
  keepWriting(10, (count) => b.write({ 'shop/counter': `${count}` }));
  const { code, stderr } = await a.cli('wait', '--timeout', '1s');
  expect([code, stderr]).toEqual([1, expect.stringContaining('shop/counter')]);
});

test('wait finds a write that raised no watch event, on any node', async () => {
  const [, a, b] = await startCluster(2, { 'shop/conf': 'one' }, { rescanInterval: '1h' });
  fs.linkSync(b.path('shop/conf'), join(b.home, 'outside'));
  await succeed(a, 'wait');
  fs.writeFileSync(join(b.home, 'outside'), 'two');
  await succeed(a, 'wait');
  expect(a.read('shop/conf')).toBe('two');
});
