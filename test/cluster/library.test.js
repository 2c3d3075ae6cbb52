import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { startAgent } from 'deploysync/agent';
import { scanRepository } from 'deploysync';
import { expect, test } from 'vitest';
import { newCluster, until } from '../support/cluster.js';
import { writeTree } from '../support/files.js';

test('two agents run in one process, report events, and can start again after they stop', async () => {
  const { root, secret, cleanups } = newCluster();
  const start = async (name, more) => {
    const agent = await startAgent({
      name,
      dir: join(root, name),
      secret,
      listen: '127.0.0.1:0',
      http: '127.0.0.1:0',
      logLevel: 'silent',
      ...more,
    });
    cleanups.push(() => agent.stop());
    await once(agent, 'ready');
    return agent;
  };
  const a = await start('a');
  const b = await start('b', { peers: [a.listen], settleTime: 20 });
  writeTree(join(root, 'b'), { file: 'x' });
  expect(await once(a, 'revision')).toMatchObject([{ number: 1, origin: 'b', message: 'added file' }]);
  await until(() => a.status().state === 'in-sync');
  expect(fs.readFileSync(join(root, 'a/file'), 'utf8')).toBe('x');
  const [[master]] = await Promise.all([once(b, 'master'), a.stop()]);
  expect(master).toBe('b');
  expect((await start('a', { peers: [b.listen] })).status()).toMatchObject({
    master: 'b',
    revision: { number: 1 },
  });
  await expect(startAgent({ dir: join(root, 'c'), secret: 'short' })).rejects.toThrow('deploysync keygen');
});

test('scanRepository lists items, and against an earlier scan makes tombstones', async () => {
  const dir = join(newCluster().root, 'content');
  writeTree(dir, { 'app/abc': 'abc', 'app/x.log': '', 'empty/': null, gone: '' });
  fs.symlinkSync('/etc', join(dir, 'link'));
  fs.chmodSync(join(dir, 'app/abc'), 0o640);
  fs.utimesSync(join(dir, 'app/abc'), 5, 5);
  const first = await scanRepository(dir, { ignore: ['*.log'], node: 'n' });
  expect([...first].map((item) => item.relativePath).sort()).toEqual([
    'app',
    'app/abc',
    'empty',
    'gone',
    'link',
  ]);
  expect(first.get('app/abc')).toEqual({
    relativePath: 'app/abc',
    directory: false,
    removed: false,
    timestamp: expect.any(Number),
    originatingNode: 'n',
    hash: 'ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad',
    size: 3,
    mode: 0o640,
    mtime: 5000,
  });
  expect(first.get('link')).toMatchObject({ directory: false, linkTarget: '/etc' });
  fs.rmSync(join(dir, 'gone'));
  const second = await scanRepository(dir, { ignore: ['*.log'], previous: first });
  expect([second.size, second.get('gone').removed]).toEqual([5, true]);
  expect(second.get('app/abc')).toBe(first.get('app/abc'));
  await expect(scanRepository(join(dir, 'nothing'))).rejects.toThrow(/cannot scan .*nothing: no such file/);
});
