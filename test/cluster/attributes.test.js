import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, test } from 'vitest';
import { isRoot, newCluster, unprivileged, until } from '../support/cluster.js';

const hasTools = ['setfacl', 'setfattr'].every((tool) => spawnSync(tool, ['--version']).status === 0);
const [WEB_USER, WEB_GROUP] = [3301, 3302];
/** cap_net_bind_service, in the kernel's second format. */
const CAPABILITY = '0x0100000200040000000000000000000000000000';

const shell = (cwd, script) => execFileSync('sh', ['-euc', script], { cwd, encoding: 'utf8' });

/** Every entry's mode, owner, group and extended attributes, ACLs among them. */
const attributesBelow = (directory) =>
  shell(
    directory,
    `find . -mindepth 1 -name .deploysync -prune -o -print | sort | while read -r path; do
       stat -c '%n %a %u %g' "$path"; getfattr -h -d -m - -e hex "$path" | sort
     done`,
  );

const VERSION_1 = { 'site/a': '1', 'site/bin': '1', 'site/lib/b': '1', 'site/cache/c': '1', 'top.txt': '1' };
const CHANGES = {
  'site/a': '2',
  'site/bin': '2',
  'site/lib/b': '2',
  'site/lib/new/n': '2',
  'site/cache/n': '2',
};
const SET_UP = `
  mkdir site/uploads
  setfacl -m u:${WEB_USER}:rwx site/uploads site/cache
  setfacl -m u:${WEB_USER}:rw site/a top.txt
  setfacl -d -m u:${WEB_USER}:rx . site/lib
  chgrp ${WEB_GROUP} . site/lib site/a; chmod g+s . site/lib
  chown ${WEB_USER} site/lib/b
  setfattr -n user.note -v mine site site/a site/uploads top.txt
  setfattr -n security.selinux -v system_u:object_r:httpd_sys_content_t:s0 site/cache site/a
  setfattr -n security.capability -v ${CAPABILITY} site/bin`;

/** Writes the files as a program would that opens each where it is. */
function writeInPlace(directory, files) {
  for (const [path, text] of Object.entries(files)) {
    fs.mkdirSync(dirname(`${directory}/${path}`), { recursive: true, mode: 0o755 });
    fs.writeFileSync(`${directory}/${path}`, text, { mode: 0o644 });
  }
}

describe.skipIf(!isRoot || !hasTools)('attributes', () => {
  test.each(['swap', 'in-place'])(
    'with "apply: %s" they are as if the files had been written in place, and stay on their node',
    async (apply) => {
      const cluster = newCluster({ ignore: ['uploads/'], sharedPaths: ['site/cache/data/'], apply });
      const [a, b] = [cluster.add('a'), cluster.add('b')];
      // What staging would hand down must reach nothing.
      shell(b.home, `setfacl -d -m u:4000:rwx .; chgrp 4000 .; chmod g+s .`);
      a.write(VERSION_1);
      await a.start();
      await b.start();
      await cluster.converged(VERSION_1);
      const twin = cluster.build(VERSION_1);
      fs.chmodSync(twin, 0o755);
      for (const directory of [twin, b.dir]) shell(directory, SET_UP);
      // Only the setgid bit that a user has set is an edit.
      await until(() => fs.statSync(a.path('site/lib')).mode & 0o2000);
      const before = await cluster.inSync();

      const build = cluster.build({ ...VERSION_1, ...CHANGES, 'fresh/sub/f': '2' });
      expect((await a.cli('deploy', `${build}/site`, `${build}/fresh`)).code).toBe(0);
      await a.put('top.txt', '2');
      await a.put('new.txt', '2');
      a.write({ 'site/cache/data/d': '2' });
      await until(() => b.has('site/cache/data/d'));
      writeInPlace(twin, {
        ...CHANGES,
        'fresh/sub/f': '2',
        'top.txt': '2',
        'new.txt': '2',
        'site/cache/data/d': '2',
      });
      expect(attributesBelow(b.dir)).toBe(attributesBelow(twin));

      expect((await a.cli('rollback', String(before))).code).toBe(0);
      shell(twin, 'rm -r site/lib/new site/cache/n fresh new.txt');
      expect(attributesBelow(b.dir)).toBe(attributesBelow(twin));

      expect((await a.cli('undeploy', 'site', 'top.txt')).code).toBe(0);
      expect((await a.cli('rollback')).code).toBe(0);
      expect(attributesBelow(b.dir)).toBe(attributesBelow(twin));

      // An edit ships its bytes, and not the mask.
      b.write({ 'site/a': '3' });
      await until(() => a.read('site/a') === '3');
      expect((await b.cli('wait')).code).toBe(0);
      expect(shell(a.dir, 'stat -c %a site/a site/cache top.txt')).toBe('644\n755\n644\n');
      expect((await b.status()).problems).toEqual([]);
    },
  );

  test("an agent that is neither root nor in a directory's group keeps that group, and lists what it cannot", async () => {
    const cluster = newCluster();
    const a = cluster.add('a');
    a.write({ 'site/a': '1', 'site/lib/b': '1', 'site/fixed': '1' });
    unprivileged(a);
    shell(
      a.dir,
      `chgrp -R ${WEB_GROUP} .; chmod 2775 . site site/lib; setfattr -n user.note -v mine site/fixed`,
    );
    fs.chmodSync(a.path('site/fixed'), 0o444);
    await a.start();
    const founded = await cluster.inSync();
    const build = cluster.build({ 'site/a': '2', 'site/lib/b': '1', 'site/new/n': '2', 'site/fixed': '2' });
    shell(build, 'chmod 775 site site/lib; chmod 444 site/fixed');
    expect((await a.cli('deploy', `${build}/site`)).code).toBe(0);
    await a.put('top.txt', '2');
    expect(shell(a.dir, `find . ! -group ${WEB_GROUP} -o -type d ! -perm -2000`)).toBe('');
    expect(shell(a.dir, 'getfattr --only-values -n user.note site/fixed; stat -c " %a" site/fixed')).toBe(
      'mine 444\n',
    );
    expect((await a.status()).problems).toEqual([]);

    fs.chownSync(a.path('top.txt'), 65534, 4000);
    await a.put('top.txt', '3');
    expect(await a.problem('attributes-lost')).toMatchObject({
      path: 'top.txt',
      message: expect.stringContaining('group 4000'),
    });
    expect(await cluster.inSync()).toBe(founded + 3);
  });
});
