import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { cli, isRoot, newCluster, startCluster, unprivileged, until } from '../support/cluster.js';
import { changedNames, deployed, succeed } from '../support/deploys.js';
import { doctor } from '../support/doctor.js';

const namesIn = (node) => fs.readdirSync(node.dir).sort();

/** Once a file that is dropped now has arrived, the agent has scanned what came before it. */
async function scanned(node, name) {
  node.write({ [name]: '' });
  await until(async () => (await deployed(node)).includes(name));
  await node.cluster.inSync();
}

/** Replaces a directory by a new, empty one, which has the old inode if the filesystem hands that out again. */
function remakeWithSameInode(path) {
  const { ino } = fs.statSync(path);
  fs.rmSync(path, { recursive: true });
  const made = [];
  do made.push(fs.mkdtempSync(path));
  while (fs.statSync(made.at(-1)).ino !== ino && made.length < 500);
  fs.renameSync(made.pop(), path);
  for (const spare of made) fs.rmdirSync(spare);
}

describe('WildFly', () => {
  test('markers stay on their node', async () => {
    const [, a, b] = await startCluster(2, undefined, { server: 'wildfly' });
    const suffixes = 'deployed failed isdeploying isundeploying undeployed pending dodeploy'.split(' ');
    const markers = suffixes.flatMap((suffix) => [`app.war.${suffix}`, `apps/app.esa.${suffix}`]);
    a.write(Object.fromEntries(markers.map((path) => [path, ''])));
    await scanned(a, 'note');
    expect([namesIn(b), fs.readdirSync(b.path('apps'))]).toEqual([['apps', 'note'], []]);
    expect(markers.filter((path) => !a.has(path))).toEqual([]);
  });

  test('no marker asks for an archive that has a .skipdeploy, or that the scanner does not reach', async () => {
    const [cluster, a] = await startCluster(1, undefined, { server: 'wildfly' });
    const files = {
      'app.war': '1',
      'app.war.skipdeploy': '',
      'site/WEB-INF/lib/a.jar': '1',
      'core/b.war': '1',
    };
    const build = cluster.build(files);
    await succeed(a, 'deploy', ...fs.readdirSync(build).map((name) => join(build, name)));
    expect(a.files()).toEqual(files);
  });
});

describe('Tomcat', () => {
  const TRACKER = 'META-INF/war-tracker';
  const startTomcatNode = (files) => startCluster(1, files, { server: 'tomcat' });

  /** As Tomcat does it: the tracker comes last, with the WAR's mtime. */
  function unpack(node, name) {
    node.write({ [`${name}/index.html`]: node.read(`${name}.war`) });
    const { mtime } = fs.statSync(node.path(`${name}.war`));
    fs.utimesSync(node.path(`${name}/index.html`), mtime, mtime);
    node.write({ [`${name}/${TRACKER}`]: '' });
    fs.utimesSync(node.path(`${name}/${TRACKER}`), mtime, mtime);
  }

  test('a directory stays on its node while it is being unpacked, and is kept whole if its WAR goes then', async () => {
    const [, a] = await startTomcatNode({ 'app.war': 'war' });
    a.write({ 'app/index.html': 'half unpacked' });
    await scanned(a, 'note');
    await succeed(a, 'undeploy', 'app.war');
    expect([a.has('app'), await deployed(a)]).toEqual([false, ['note']]);
    await until(() => namesIn(a).join() === 'note');
    expect(await a.keptTexts()).toEqual(['half unpacked']);
  });

  test('the directory of a WAR that was removed by hand while the agent was stopped goes too', async () => {
    const [, a] = await startTomcatNode({ 'app.war': 'war', note: '' });
    await a.stop();
    unpack(a, 'app');
    a.remove('app.war');
    await a.start();
    await until(() => namesIn(a).join() === 'note');
    expect([await deployed(a), await a.keptTexts()]).toEqual([['note'], []]);
  });

  test('an unpacked directory that came without its WAR is listed, and never removed', async () => {
    const [, a] = await startTomcatNode({ 'app/index.html': 'the only copy', [`app/${TRACKER}`]: '' });
    expect((await a.problem('left-over')).path).toBe('app');
    // It is in the way of content of that name, until it is removed.
    await a.put('app', 'content', '?wait=false');
    expect((await a.problem('cannot-apply')).message).toContain('the app server has unpacked an archive');
    expect(a.read('app/index.html')).toBe('the only copy');
    a.remove('app');
    await a.holds({ app: 'content' });
  });

  test('with no log, an old version that goes with its directory was cleaned up, and one that goes alone was removed', async () => {
    const wars = { 'app##1.war': 'one', 'app##2.war': 'two', 'app##3.war': 'three' };
    const [, a] = await startTomcatNode(wars);
    for (const name of ['app##1', 'app##2']) unpack(a, name);
    await scanned(a, 'first');
    a.remove('app##1.war');
    a.remove('app##1');
    a.remove('app##2.war');
    await scanned(a, 'second');
    expect(await deployed(a)).toEqual(['app##1.war', 'app##3.war', 'first', 'second']);
    expect(a.has('app##1.war')).toBe(false);
    await succeed(a, 'undeploy', 'app##3.war');
    expect(a.read('app##1.war')).toBe('one');
  });

  test('a directory that Tomcat replaces by an unpacked WAR leaves the content, with nothing of the WAR', async () => {
    const [, a] = await startTomcatNode({ 'app/index.html': 'plain' });
    await a.stop();
    a.write({ 'app.war': 'war' });
    remakeWithSameInode(a.path('app'));
    a.write({ 'app/unpacked.html': 'half unpacked' });
    await a.start();
    await scanned(a, 'note');
    expect(await deployed(a)).toEqual(['app.war', 'note']);
  });

  test('a copy of an unpacked directory that is deployed is content', async () => {
    const [cluster, a] = await startTomcatNode();
    const files = { 'app/index.html': 'copied', [`app/${TRACKER}`]: '' };
    await succeed(a, 'deploy', join(cluster.build(files), 'app'));
    await a.stop();
    await a.start();
    await scanned(a, 'note');
    expect(await changedNames(a)).toEqual([['app'], ['note']]);
    await cluster.converged({ ...files, note: '' });
  });

  test('a WAR is refused beside a directory of its name, and so is the name of the staging directory', async () => {
    const [, a] = await startTomcatNode({ 'app/index.html': '' });
    expect((await a.put('app.war', 'war')).error.message).toContain('cannot have both "app.war" and "app"');
    expect((await a.put('WEB-INF', '')).error.message).toContain('node-local');
  });

  test('a revision is not healthy before its WAR is unpacked, whatever the health check asks', async () => {
    const healthCheck = {
      command: '[ ! -s "$DEPLOYSYNC_CHANGES_FILE" ] || cat webapps/app/index.html >> seen',
      holdTime: 0,
    };
    const [, a] = await startTomcatNode({ 'app.war': 'one' });
    unpack(a, 'app');
    await a.stop();
    await a.start({ healthCheck });
    const deploying = a.put('app.war', 'two');
    await until(async () => (await a.get('/revisions/2/rollout')).nodes[0].state === 'checking');
    a.remove(`app/${TRACKER}`);
    // Time enough for a check that would not wait.
    expect((await a.cli('wait', '--timeout', '500ms')).code).toBe(1);
    unpack(a, 'app');
    expect((await deploying).state).toBe('healthy');
    expect(fs.readFileSync(join(a.home, 'seen'), 'utf8')).toBe('two');
  });
});

test('--server chooses the profile, and refuses one that does not exist', async () => {
  const cluster = newCluster();
  const a = cluster.add('a');
  a.write({ 'app.war': 'war', 'app.war.deployed': '' });
  await a.start({}, { wrap: ['sh', '-c', 'exec "$@" --server wildfly', 'sh'] });
  await cluster.inSync();
  expect(await deployed(a)).toEqual(['app.war']);
  expect(await cli(['agent', '--config', join(a.home, 'config.json'), '--server', 'iis'])).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/server.*tomcat.*wildfly.*jetty.*nginx/),
  });
});

describe('owner and group', () => {
  test.each([
    [{ owner: 'no-such-user' }, 'owner: this system knows no "no-such-user"'],
    [{ group: 'no-such-group' }, 'group: this system knows no "no-such-group"'],
    [{ owner: 'root' }, 'owner: only root can give files to root'],
    [{ group: '54321' }, "group: the agent's user is not in the group 54321"],
  ])('%o ends an agent that is not root', async (config, message) => {
    const a = newCluster().add('a');
    unprivileged(a);
    expect([await a.spawn(config).exited, a.output]).toEqual([2, expect.stringContaining(message)]);
  });

  test.runIf(isRoot)('hold for files, directories, links and markers, and make no edit', async () => {
    const [cluster, a] = await startCluster(1, undefined, { server: 'wildfly', owner: 'nobody' });
    const build = cluster.build({ 'app.war/below/file': '' });
    fs.symlinkSync('below', join(build, 'app.war/link'));
    await succeed(a, 'deploy', join(build, 'app.war'), '--no-check');
    await until(() => a.has('app.war.dodeploy'));
    await scanned(a, 'note');
    for (const path of ['app.war', 'app.war/below', 'app.war/below/file', 'app.war/link', 'app.war.dodeploy'])
      expect(fs.lstatSync(a.path(path)), path).toMatchObject({ uid: 65534, gid: 65534 });
    expect(await changedNames(a)).toEqual([['app.war'], ['note']]);
  });
});

test.runIf(isRoot)("doctor names what the server's user cannot read", async () => {
  const cluster = newCluster();
  const a = cluster.add('a');
  const config = { server: 'tomcat', owner: '33' };
  a.write({ 'shop.war': '' });
  fs.chmodSync(a.path('shop.war'), 0o600);
  fs.chmodSync(cluster.root, 0o700);
  expect((await doctor(a, config)).problems.join()).toContain(`user 33 cannot enter ${cluster.root},`);
  fs.chmodSync(cluster.root, 0o755);
  expect((await doctor(a, config)).problems.join()).toContain(`user 33 cannot read ${a.path('shop.war')} =>`);
});
