import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { submoduleUrl } from '../../dist/src/git/submodule-url.js';
import { newCluster, until } from '../support/cluster.js';
import { newRemote } from '../support/git.js';

const hashOf = (text) => createHash('sha256').update(text).digest('hex');
const pointerTo = (text) =>
  `version https://git-lfs.github.com/spec/v1\noid sha256:${hashOf(text)}\nsize ${text.length}\n`;
const refuses = (node, cause) => until(async () => cause.test((await node.problem('git-failed')).message));

/** Records a submodule as `git submodule add` does, with an empty directory for its checkout. */
function pin(remote, path, commit, url) {
  if (url) {
    remote.git('config', '-f', '.gitmodules', `submodule.${path}.path`, path);
    remote.git('config', '-f', '.gitmodules', `submodule.${path}.url`, url);
  }
  fs.mkdirSync(join(remote.directory, path), { recursive: true });
  remote.git('update-index', '--add', '--cacheinfo', `160000,${commit},${path}`);
}

test('LFS files and nested submodules ship as their content, or the commit is refused', async () => {
  const cluster = newCluster();
  const [remote, theme, icons] = ['remote', 'theme', 'icons'].map((name) => newRemote(cluster, name));
  cluster.config = {
    git: { url: remote.directory, path: 'public', pollInterval: '100ms' },
    ignore: ['local*'],
  };
  for (const each of [remote, theme]) {
    each.git('lfs', 'install', '--local');
    each.git('lfs', 'track', '*.bin');
  }
  const big = randomBytes(200_000).toString('hex');
  pin(theme, 'icons', icons.commit({ 'a.svg': 'icon' }), '../icons');
  pin(remote, 'public/site/theme', theme.commit({ 'font.bin': 'font' }), '../theme');
  theme.commit({ later: 'not pinned' });
  for (const path of ['elsewhere', 'public/local-module']) pin(remote, path, '1'.repeat(40));
  const lost = pointerTo('never pushed');
  remote.commit({ 'public/big.bin': big, 'outside.dat': lost, 'public/local.dat': lost });
  expect(remote.git('show', 'HEAD:public/big.bin')).toBe(pointerTo(big).trim());
  const a = await cluster.add('a').start();
  const files = () =>
    Object.fromEntries(Object.entries(a.files()).filter(([path]) => !path.includes('/.git')));
  const good = { 'big.bin': big, 'site/theme/font.bin': 'font', 'site/theme/icons/a.svg': 'icon' };
  await until(() => Object.keys(files()).length === 3);
  expect(files()).toEqual(good);

  remote.commit({ 'public/shop.war': lost });
  await refuses(a, /cannot get "shop.war" from Git LFS.*git lfs push/);
  remote.git('rm', '-q', 'public/shop.war');
  pin(remote, 'public/stray', '2'.repeat(40));
  remote.commit({});
  await refuses(a, /submodule "public\/stray": .gitmodules has no URL/);
  pin(remote, 'public/stray', '2'.repeat(40), '../icons');
  remote.commit({});
  await refuses(a, /submodule "public\/stray": its remote has no commit 2+; push/);
  expect(files()).toEqual(good);

  await a.stop();
  cluster.config.git.path = 'public/site/theme/icons';
  await a.start();
  await a.holds({ 'a.svg': 'icon' });
});

test("the URL's credentials open the LFS files and submodules of the same server, and stay secret", async () => {
  const cluster = newCluster();
  const [remote, theme] = ['remote', 'theme'].map((name) => newRemote(cluster, name));
  const objects = new Map([[hashOf('video'), 'wrong']]);
  const server = createServer(async (request, response) => {
    const [, name, rest] = /^\/(\w+)\.git\/([^?]*)/.exec(request.url);
    if (request.headers.authorization !== `Basic ${btoa('deployer:s3cret')}`)
      return response.writeHead(401, { 'WWW-Authenticate': 'Basic realm="git"' }).end();
    if (rest === 'info/lfs/objects/batch') {
      const answer = (await json(request)).objects.map((object) => ({
        ...object,
        actions: { download: { href: `http://${host}/${name}.git/${object.oid}` } },
      }));
      response.setHeader('Content-Type', 'application/vnd.git-lfs+json');
      return response.end(JSON.stringify({ objects: answer }));
    }
    const file = join(cluster.root, name, '.git', rest);
    const body = objects.get(rest) ?? (fs.existsSync(file) ? fs.readFileSync(file) : null);
    response.writeHead(body ? 200 : 404).end(body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  cluster.cleanups.push(() => server.close());
  const host = `127.0.0.1:${server.address().port}`;
  const publish = (each, files) => [each.commit(files), each.git('update-server-info')][0];
  const pinned = publish(theme, { 'style.css': 'css' });
  pin(remote, 'theme', pinned, `http://${host}/theme.git`);
  publish(remote, { 'clip.mp4': pointerTo('video') });
  cluster.config = {
    git: { url: `http://deployer:s3cret@${host}/remote.git`, pollInterval: '100ms' },
    ignore: ['.gitmodules'],
  };
  const a = await cluster.add('a').start();
  await until(() => a.output.includes('from Git LFS'));
  objects.set(hashOf('video'), 'video');
  await a.holds({ 'clip.mp4': 'video', 'theme/style.css': 'css' });

  pin(remote, 'theme', pinned, theme.directory);
  publish(remote, {});
  await refuses(a, /submodule "theme": its URL must be relative/);
  expect(a.output).not.toContain('s3cret');
});

test.each([
  ['https://u:p@host/org/site.git/', '../theme.git', 'https://u:p@host/org/theme.git'],
  ['https://u:p@host/site', 'https://other/theme', 'https://other/theme'],
  ['https://u:p@host/site', 'http://host/theme', 'http://host/theme'],
  ['git@host:org/site.git', '../../other/theme', 'git@host:other/theme'],
  ['file:///srv/site', './theme', 'file:///srv/site/theme'],
  ['https://u:p@host/site', '../../other/theme', /climbs/],
  ['https://host/site', 'file:///srv/private', /must be relative/],
  ['/srv/site', 'ext::true', /must be relative/],
  ['/srv/site', '-oOption:x', /malformed/],
])('a submodule of %s at %s', (parent, given, expected) => {
  if (expected instanceof RegExp) expect(() => submoduleUrl(parent, given)).toThrow(expected);
  else expect(submoduleUrl(parent, given)).toBe(expected);
});
