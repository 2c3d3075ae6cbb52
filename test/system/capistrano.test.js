import fs from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { canMount, startCluster } from '../support/cluster.js';
import { writeTree } from '../support/files.js';
import { contentOf, link } from '../support/reader.js';
import { atPathsOf, expectOneRevision, expectRollback, inBothLayouts, sh } from '../support/tools.js';

const FILES = ['index.php', ...Array.from({ length: 20 }, (_, n) => `lib/${n % 4}/${n}.php`)];

const flipTo = (number) => `ln -s "$PWD/releases/${number}" releases/current; mv releases/current .`;

/** Capistrano's steps, with `keep_releases` at 2. */
function release(node, root, number) {
  const build = node.cluster.build(Object.fromEntries(FILES.map((path) => [path, `${number} ${path}`])));
  return sh(
    `mkdir -p releases/${number}
    tar cf - -C "${build}" index.php lib | tar xf - -C releases/${number}
    ln -s "$PWD/shared/uploads" releases/${number}/uploads
    ${flipTo(number)}
    rm -rf releases/${number - 2}
    echo "deployed ${number}" >> revisions.log`,
    node.path(root),
  );
}

const rollBack = (node, root, number) =>
  sh(
    `${flipTo(number - 1)}
    tar czf rolled-back-release-${number}.tar.gz releases/${number}
    rm -rf releases/${number}
    echo "rolled back to ${number - 1}" >> revisions.log`,
    node.path(root),
  );

test.runIf(canMount)('"current" names a whole release through a release and both kinds of rollback', () =>
  inBothLayouts(async (root) => {
    const config = { sharedPaths: [join('/', root, 'shared/uploads/')] };
    const prepare = async (first, second) => {
      atPathsOf(first, second);
      writeTree(first.path(root), { 'shared/uploads/logo.png': 'logo' });
      for (const number of [1, 2]) await release(first, root, number);
    };
    const [cluster, a, b] = await startCluster(2, undefined, config, { prepare });
    const current = link(join(root, 'current'), a.dir, [...FILES, 'uploads']);
    const state = () => ({
      current: basename(fs.readlinkSync(b.path(current.path))),
      releases: fs.readdirSync(b.path(join(root, 'releases'))),
    });
    const before = contentOf(a);

    await expectOneRevision(cluster, current, () => release(a, root, 3));
    expect(state()).toEqual({ current: '3', releases: ['2', '3'] });
    await expectRollback(cluster, current, before);
    expect(state()).toEqual({ current: '2', releases: ['1', '2'] });

    await expectOneRevision(cluster, current, () => rollBack(a, root, 2));
    expect(state()).toEqual({ current: '1', releases: ['1'] });
    await expectRollback(cluster, current, before);
  }),
);
