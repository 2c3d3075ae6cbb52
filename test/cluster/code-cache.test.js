import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MAIN, run } from '../support/agents.js';
import { newCluster } from '../support/cluster.js';

test('a command leaves compiled code for the next, which uses none that is damaged, stale or out of reach', async () => {
  const [{ root }, checkout] = [newCluster(), join(MAIN, '../../../..')];
  fs.cpSync(join(checkout, 'dist'), join(root, 'dist'), {
    recursive: true,
    filter: (file) => !/\.(?:cache|d\.ts)$/.test(file),
  });
  fs.copyFileSync(join(checkout, 'package.json'), join(root, 'package.json'));
  const help = async () =>
    (await run(process.execPath, [join(root, 'dist/agents/cli/main.js'), '--help'])).stdout;
  const bundle = join(root, 'dist/bundle');

  const first = await help();
  expect(first).toContain('print a new cluster secret');
  const cache = join(
    bundle,
    fs.readdirSync(bundle).find((name) => /^program\.cjs\.\d+\.cache$/.test(name)),
  );
  const { mtimeMs, size } = fs.statSync(cache);
  expect(await help()).toBe(first);
  expect(fs.statSync(cache).mtimeMs).toBe(mtimeMs);

  const damaged = fs.readFileSync(cache).fill(7, size >> 1);
  fs.writeFileSync(cache, damaged);
  expect(await help()).toBe(first);
  expect(fs.readFileSync(cache).equals(damaged)).toBe(false);

  // Of the same length, which is all that V8 compares.
  const program = join(bundle, 'program.cjs');
  fs.writeFileSync(program, fs.readFileSync(program, 'utf8').replace('a new cluster', 'a NEW cluster'));
  expect(await help()).toContain('print a NEW cluster secret');

  fs.rmSync(cache);
  fs.mkdirSync(cache);
  expect(await help()).toContain('print a NEW cluster secret');
});
