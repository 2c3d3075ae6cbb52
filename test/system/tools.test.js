import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { isRoot, newCluster, startCluster, unprivileged, until } from '../support/cluster.js';
import { readTree, writeTree } from '../support/files.js';
import { newRemote } from '../support/git.js';
import { contentOf, faultsSeen, page } from '../support/reader.js';
import { startSshd } from '../support/sshd.js';
import { expectOneRevision, expectRollback, inBothLayouts, sh } from '../support/tools.js';

/** The page sorts before what it names, so the tools write it first. */
const site = (version) => ({
  'index.html': `<script src="static/app.${version}.js"></script><link href="theme.${version}.css">`,
  [`static/app.${version}.js`]: version,
  [`theme.${version}.css`]: version,
  'media/caption.txt': version,
  'media/film.bin': version.padEnd(8).repeat(40_000) + version,
  ...Object.fromEntries(Array.from({ length: 12 }, (_, n) => [`lib/${n % 3}/${n}.php`, `${version} ${n}`])),
});
const [OLD, NEW] = [site('old'), site('newer')];
const OVERLAID = { ...OLD, ...NEW };

const startWith = (prepare) => startCluster(2, undefined, {}, { prepare });

function buildOf(cluster) {
  const build = join(cluster.build({}), 'build');
  writeTree(build, NEW);
  // A build is older than its upload, and some tools carry that over.
  for (const path of Object.keys(NEW)) fs.utimesSync(join(build, path), 1.7e9, 1.7e9);
  return build;
}

async function shipsAndGoesBack(cluster, pointer, write, check) {
  const before = contentOf(cluster.nodes[0]);
  await expectOneRevision(cluster, pointer, write);
  await check();
  await expectRollback(cluster, pointer, before);
}

test.each([
  ['rsync', 'rsync -a ./ "$TO"', OVERLAID],
  ['rsync --delete', 'rsync -a --delete ./ "$TO"', NEW],
  ['a slow rsync', 'rsync -a --delete --bwlimit=100 ./ "$TO"', NEW],
  ['a slow rsync --inplace', 'rsync -a --inplace --bwlimit=150 ./ "$TO"', OVERLAID],
  ['scp', 'scp -F "$SSH" -r ./* "a:$TO"', OVERLAID],
  [
    'sftp',
    `printf 'cd %s\\nput -R *\\nrm *.old.css\\nrm static/*.old.js\\n' "$TO" | sftp -F "$SSH" -b - a`,
    NEW,
  ],
  ['unzip', 'zip -qr ../site.zip . && unzip -qo ../site.zip -d "$TO"', OVERLAID],
])('what %s writes is one revision, which arrives whole and goes back whole', (_, script, files) =>
  inBothLayouts(async (root) => {
    const [cluster, a, b] = await startWith((first) => writeTree(first.path(root), OLD));
    const env = { TO: a.path(root), SSH: script.includes('$SSH') ? await startSshd(a) : '' };
    await shipsAndGoesBack(
      cluster,
      page(root, 'index.html'),
      () => sh(script, buildOf(cluster), env),
      () => expect(readTree(b.path(root))).toEqual(files),
    );
  }),
);

test('a git pull is one revision, and the checkout is clean on the other node before and after a rollback', () =>
  inBothLayouts(async (root) => {
    let remote, first;
    const [cluster, a, b] = await startWith((node) => {
      remote = newRemote(node.cluster);
      first = remote.commit(OLD);
      return sh(`git clone -q "file://${remote.directory}" ${root}`, node.dir);
    });
    remote.git('rm', '-rq', '.');
    const second = remote.commit(NEW);
    const state = () => sh('git rev-parse HEAD; git --no-optional-locks status -s; git fsck', b.path(root));
    await shipsAndGoesBack(
      cluster,
      page(root, 'index.html'),
      () => sh('git pull -q --ff-only', a.path(root)),
      async () => expect(await state()).toBe(`${second}\n`),
    );
    expect(await state()).toBe(`${first}\n`);
  }));

const PACKAGES = ['left', 'middle', 'right'];

/** An app whose dependencies are tarballs beside it. */
async function appOf(cluster, version, env) {
  const app = cluster.build({
    'vendor/': null,

    'package.json': JSON.stringify({
      name: 'app',
      dependencies: Object.fromEntries(PACKAGES.map((name) => [name, `file:vendor/${name}-${version}.tgz`])),
    }),
  });
  for (const name of PACKAGES) {
    const source = cluster.build({
      'package/package.json': JSON.stringify({ name, version, bin: { [name]: 'cli.js' } }),
      'package/cli.js': `#!/bin/sh\necho ${name} ${version}\n`,
      [`package/lib/${version}.js`]: version,
    });
    await sh(`tar czf "${app}/vendor/${name}-${version}.tgz" package`, source);
  }
  await sh('npm install', app, env);
  return app;
}

test('npm ci is one revision, and the other node is never without its packages', async () => {
  const builder = newCluster();
  const env = {
    npm_config_cache: builder.build({}),
    npm_config_offline: 'true',
    npm_config_audit: 'false',
    npm_config_update_notifier: 'false',
  };
  const [old, next] = await Promise.all(['1.0.0', '2.0.0'].map((version) => appOf(builder, version, env)));
  await inBothLayouts(async (root) => {
    // The new lock file is there already: npm may take over a second to start, which would end the burst.
    const [cluster, a, b] = await startWith((node) =>
      sh(
        `mkdir -p ${root}; cp -a "${old}"/* ${root}; cp -r "${next}"/package* "${next}/vendor" ${root}`,
        node.dir,
      ),
    );
    const installed = () => sh(PACKAGES.map((name) => `node_modules/.bin/${name}`).join(';'), b.path(root));
    const versions = (version) => PACKAGES.map((name) => `${name} ${version}\n`).join('');
    await shipsAndGoesBack(
      cluster,
      {
        path: join(root, 'package.json'),
        targets: () => PACKAGES.map((name) => join(root, 'node_modules/.bin', name)),
      },
      () => sh('npm ci', a.path(root), env),
      async () => expect(await installed()).toBe(versions('2.0.0')),
    );
    expect(await installed()).toBe(versions('1.0.0'));
  });
});

test.runIf(isRoot)(
  'a node that cannot take the new script keeps its old page, and all that it names',
  async () => {
    const [cluster, a, b] = await startWith((first, second) => {
      first.write(OLD);
      unprivileged(second);
    });
    const index = page('.', 'index.html');
    const { uid, gid } = fs.statSync(b.path('static'));
    fs.chownSync(b.path('static'), 0, 0);
    await sh(`rsync -a --delete ./ "${a.dir}"`, buildOf(cluster));
    await until(async () => (await b.status()).problems.some(({ path }) => path === 'index.html'));
    expect(b.read('index.html')).toBe(OLD['index.html']);
    expect(index.targets(b).filter((path) => !b.has(path))).toEqual([]);
    fs.chownSync(b.path('static'), uid, gid);
    await cluster.converged(NEW);
  },
);

test('the reader reports each kind of fault where rsync itself writes', async () => {
  const cluster = newCluster();
  const origin = cluster.add('a');
  origin.write(OLD);
  const faults = await faultsSeen(origin, page('.', 'index.html'), () =>
    sh(`rsync -a --bwlimit=300 ./ "${origin.dir}"`, buildOf(cluster)),
  );
  expect(faults).toEqual(
    expect.arrayContaining([
      'dangling: index.html to static/app.newer.js',
      'early: index.html before theme.newer.css',
      'mixed: media, at media/film.bin',
      expect.stringMatching(/^temporary: media\/\.film\.bin\./),
    ]),
  );
});
