import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { isRoot, newCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { readTree, writeTree } from '../support/files.js';
import { startPhp } from '../support/php.js';
import { recipe } from '../support/recipes.js';
import { served, servedBy, urlOf } from '../support/servers.js';
import { sh } from '../support/tools.js';

const RECIPE = recipe('A PHP site with uploads');
const UPLOAD_GAP_MS = 100;
const FIXED_MTIME = 1_700_000_000;

const code = (version) => ({
  'index.php': `<?php $lib = require __DIR__ . '/lib/version.php';
    echo "${version} $lib ", opcache_is_script_cached(__FILE__) ? 'cached' : 'uncached';`,
  'lib/version.php': `<?php return '${version}';`,
  'upload.php': `<?php $to = __DIR__ . '/uploads/' . $_POST['path'];
    @mkdir(dirname($to), 0755, true);
    if (!move_uploaded_file($_FILES['file']['tmp_name'], $to)) http_response_code(500);`,
});

/** Every version has the same sizes and mtimes, as a reproducible build does. */
function writeBuild(directory, version) {
  writeTree(directory, code(version));
  for (const path of Object.keys(code(version)))
    fs.utimesSync(join(directory, path), FIXED_MTIME, FIXED_MTIME);
}

/** Uploads to every node steadily until `stop`. Both nodes make each new directory at about the same time. */
function startUploads(nodes) {
  const [acknowledged, failures] = [{}, []];
  let stopped = false;
  const uploaders = nodes.map(async (node) => {
    for (let count = 0; !stopped; count++, await sleep(UPLOAD_GAP_MS)) {
      const path = `${Math.floor(count / 10)}/${node.name}-${count}.txt`;
      const text = path.repeat(200);
      const body = new globalThis.FormData();
      body.set('path', path);
      body.set('file', new globalThis.Blob([text]), 'photo.txt');
      const status = await fetch(urlOf(node, '/upload.php'), { method: 'POST', body }).then(
        (response) => response.text().then(() => response.status),
        ({ message }) => message,
      );
      if (status === 200) acknowledged[path] = text;
      else failures.push(`${path}: ${status}`);
    }
  });
  async function stop() {
    stopped = true;
    await Promise.all(uploaders);
  }
  onTestFinished(stop);
  return { acknowledged, failures, stop };
}

async function startShop() {
  const { owner, ...config } = RECIPE.config;
  const hooks = { afterApply: 'paste -s "$DEPLOYSYNC_CHANGES_FILE" >> hooks' };
  const cluster = newCluster({ ...config, ...(isRoot && { owner }), hooks });
  const nodes = [cluster.add('a'), cluster.add('b')];
  writeBuild(nodes[0].path('shop'), 'one');
  nodes[0].write({ 'shop/uploads/': null });
  if (isRoot) execFileSync('chown', ['-R', `${owner}:`, nodes[0].path('shop')]);
  for (const node of nodes) {
    await startPhp(node, RECIPE.codeFor(node, 'nginx'));
    await node.start();
  }
  await succeed(nodes[0], 'wait');
  for (const node of nodes) fs.writeFileSync(join(node.home, 'hooks'), '');
  return { cluster, nodes };
}

test('a PHP site takes uploads on both nodes through releases and rollbacks, and runs the right code', async () => {
  const { cluster, nodes } = await startShop();
  const [a, b] = nodes;
  const project = cluster.build({});
  const [deploy, , rsync] = RECIPE.commandsOn(a, project);
  const [, rollback] = RECIPE.commandsOn(b, project);
  const { acknowledged, failures, stop } = startUploads(nodes);

  const running = (version) => Array(2).fill(`${version} ${version} cached`);
  const onDisk = (version) =>
    until(() => nodes.every((node) => node.read('shop/lib/version.php').includes(version)));
  /** Lets new uploads from both nodes cross, so that the latest revision is an upload and not a release. */
  async function expectServing(version) {
    expect(await servedBy(nodes, '/')).toEqual(running(version));
    const known = Object.keys(acknowledged).length;
    const crossed = (from, to) =>
      Object.keys(acknowledged)
        .slice(known)
        .filter((path) => path.includes(`/${from.name}-`) && to.has(`shop/uploads/${path}`)).length;
    await until(() => crossed(a, b) >= 3 && crossed(b, a) >= 3);
  }

  await expectServing('one');
  writeBuild(join(project, 'build/shop'), 'two');
  await deploy();
  await expectServing('two');
  await rollback();
  await expectServing('one');

  writeBuild(join(project, 'build/shop'), 'six');
  await rsync();
  await onDisk('six');
  await expectServing('six');
  await rollback();
  await expectServing('one');

  // Here the fixed mtime reaches a's directory, so only its agent can tell opcache of the change.
  for (const version of ['ten', 'end']) {
    writeBuild(join(project, 'build/shop'), version);
    await sh(`rsync -ac --no-o --no-g build/shop/ "${a.path('shop')}"`, project);
    await onDisk(version);
    await expectServing(version);
  }

  await stop();
  await succeed(a, 'wait');
  await cluster.converged();
  expect(failures).toEqual([]);
  for (const node of nodes) {
    const uploads = readTree(node.path('shop/uploads'));
    expect(Object.keys(acknowledged).filter((path) => uploads[path] !== acknowledged[path])).toEqual([]);
    for (const path of ['0/a-0.txt', '0/b-0.txt'])
      expect(await served(node, `/uploads/${path}`)).toBe(acknowledged[path]);
    const hookRuns = fs.readFileSync(join(node.home, 'hooks'), 'utf8').trim().split('\n');
    expect(hookRuns).toEqual(Array(6).fill('shop/index.php\tshop/lib/version.php'));
    expect((await node.status()).problems).toEqual([]);
  }
});
