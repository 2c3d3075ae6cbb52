// The PHP site's recipe runs in php.test.js.
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { canMount, startCluster } from '../support/cluster.js';
import { succeed } from '../support/deploys.js';
import { writeTree } from '../support/files.js';
import { newRemote } from '../support/git.js';
import { recipe } from '../support/recipes.js';
import { requirePackage } from '../support/servers.js';
import { startSshd } from '../support/sshd.js';
import { atPathsOf, sh } from '../support/tools.js';

const site = (version) => ({ 'index.html': version, [`assets/${version}.js`]: version });

test('the recipe for a static site releases and goes back', async () => {
  const { config, commandsOn } = recipe('A static site');
  const [cluster, a, b] = await startCluster(2, site('one'), config);
  const project = cluster.build({});
  writeTree(join(project, 'public'), site('two'));
  const [release, wait, goBack] = commandsOn(a, project);
  await release();
  await wait();
  expect(b.files()).toEqual(site('two'));
  await goBack();
  expect([a.files(), b.files()]).toEqual([site('one'), site('one')]);
});

test('the recipe for a git checkout releases and goes back, also after a "git status"', async () => {
  const { config, commandsOn } = recipe('A git checkout');
  let remote;
  const prepare = (first) => {
    remote = newRemote(first.cluster);
    remote.commit(site('one'));
    return sh(`git clone -q "file://${remote.directory}" site`, first.dir);
  };
  const [cluster, a, b] = await startCluster(2, undefined, config, { prepare });
  const pages = () => [a, b].map((node) => node.read('site/index.html'));
  remote.commit(site('two'));
  const [release, wait, goBack] = commandsOn(b, cluster.root);
  await release();
  await wait();
  expect(pages()).toEqual(['two', 'two']);
  expect(await sh('git status -s', a.path('site'))).toBe('');
  await wait();
  await goBack();
  expect(pages()).toEqual(['one', 'one']);
  expect(await sh('git status -s', a.path('site'))).toBe('');
});

test.runIf(canMount)('the recipe for Capistrano releases and goes back, and keeps an upload', async () => {
  requirePackage('capistrano', '/usr/bin/cap');
  const { config, codeFor, commandsOn } = recipe("Capistrano's layout");
  const [cluster, a, b] = await startCluster(2, { 'robots.txt': '' }, config, { prepare: atPathsOf });
  const remote = newRemote(cluster);
  const project = cluster.build({
    Capfile: `require 'capistrano/setup'; require 'capistrano/deploy'
      require 'capistrano/scm/git'; install_plugin Capistrano::SCM::Git`,
    'config/deploy.rb': `set :application, 'shop'; set :repo_url, 'file://${remote.directory}'; set :branch, 'main'
      set :tmp_dir, '${cluster.build({})}'\n${codeFor(a, 'ruby')}`,
    'config/deploy/production.rb': `server 'a', roles: %w[app], ssh_options: { config: '${await startSshd(a)}' }`,
  });
  const [release, goBack] = commandsOn(a, project);
  async function servedAfter(command) {
    await command();
    await succeed(a, 'wait');
    const current = fs.readlinkSync(b.path('shop/current')).replace(a.dir, b.dir);
    return fs.readFileSync(join(current, 'index.html'), 'utf8');
  }

  remote.commit(site('one'));
  expect(await servedAfter(release)).toBe('one');
  b.write({ 'shop/shared/uploads/photo.jpg': 'photo' });
  remote.commit(site('two'));
  expect(await servedAfter(release)).toBe('two');
  expect(await servedAfter(goBack)).toBe('one');
  expect(a.read('shop/current/uploads/photo.jpg')).toBe('photo');
  expect([b.has('shop/repo'), b.has('shop/shared/log')]).toEqual([false, false]);
});
