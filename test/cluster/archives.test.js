import { execSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCluster, until } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { fingerprint } from '../support/files.js';
import { craftZip } from '../support/zip.js';

test('what zip and tar write is deployed as it was packed, by the command and over HTTP', async () => {
  const [cluster, a] = await startCluster(1, { first: '' });
  const build = cluster.build({
    'site/ü/index.html': 'hello',
    'site/big': randomBytes(600_000),
    'site/empty/': null,
  });
  const made = {
    'plain.zip': 'zip -qry $OUT .',
    'wide.war': 'zip -qry -fz $OUT .',
    'streamed.zip': 'zip -qry - . | cat > $OUT',
    'launched.jar': 'zip -qry ../in.zip . && (echo "#!/bin/sh"; cat ../in.zip) > $OUT && zip -qA $OUT',
    'xz.tar.xz': 'tar cJf $OUT .',
    'zstd.tzst': 'tar --zstd -cf $OUT .',
  };
  const cwd = join(build, 'site');
  execSync('ln -s big link && chmod 750 big && touch -d @1600000001 big', { cwd });
  for (const [file, command] of Object.entries(made)) {
    execSync(command.replaceAll('$OUT', `../${file}`), { cwd });
    const [name] = file.split('.');
    if (/\.(?:war|xz)$/.test(file)) await succeed(a, 'deploy', '--extract', join(build, file));
    else await a.put(name, fs.readFileSync(join(build, file)), '?extract=true');
    expect(fingerprint(a.path(name))).toEqual(fingerprint(cwd));
  }
  execSync('zip -qr -P secret ../locked.zip . && zip -qr -s 64k ../split.zip .', { cwd });
  for (const [file, cause] of [
    ['locked.zip', 'is encrypted'],
    ['split.zip', 'split zip'],
  ])
    expect(await a.cli('deploy', '--extract', join(build, file))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(cause),
    });
  expect(fs.readdirSync(join(a.stateDir, 'packs')).filter((name) => !name.endsWith('.pack'))).toEqual([]);
});

test('a cut-off or emptied archive waits, and a placeholder, a fixture or an ignored one does not', async () => {
  const jar = Buffer.concat([
    Buffer.from('#!/bin/sh\n'),
    craftZip([{ path: 'A', text: randomBytes(300_000) }]),
  ]);
  const cut = jar.subarray(0, 200_000);
  const [cluster, a, b] = await startCluster(2, { first: '' }, { ignore: ['tmp/'] });
  const finished = {
    'app/lib/none.jar': '',
    'app/test/cut.zip': cut,
    'app/tmp/cut.zip': cut,
    'app/page': 'one',
  };
  await succeed(a, 'deploy', join(cluster.build(finished), 'app'), '--as', 'other');
  expect(await a.cli('deploy', join(cluster.build({ 'other/lib/cut.jar': cut }), 'other'))).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('"other/lib/cut.jar" is a zip archive without its end'),
  });
  a.write({ ...finished, 'app/lib/real.jar': jar });
  await until(() =>
    ['page', 'lib/none.jar', 'lib/real.jar'].every((path) => fs.existsSync(b.path(`app/${path}`))),
  );

  a.write({ 'app/lib/real.jar': '' });
  expect((await a.problem('incomplete-archive')).message).toContain('emptied');
  a.write({ 'app/lib/real.jar': cut });
  await until(async () => (await a.problem('incomplete-archive')).message.includes('without its end'));
  expect(fs.statSync(b.path('app/lib/real.jar')).size).toBe(jar.length);

  // As `cp -p` leaves a placeholder.
  a.write({ 'app/lib/real.jar': '' });
  fs.utimesSync(a.path('app/lib/real.jar'), 1.6e9, 1.6e9);
  await until(() => fs.statSync(b.path('app/lib/real.jar')).size === 0);
});
