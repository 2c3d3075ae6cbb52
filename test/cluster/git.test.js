import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { newCluster, run, until } from '../support/cluster.js';
import { doctor, matching } from '../support/doctor.js';
import { newRemote } from '../support/git.js';

function following(git, more = {}) {
  const cluster = newCluster();
  const remote = newRemote(cluster);
  cluster.config = { git: { url: remote.directory, pollInterval: '100ms', ...git }, ...more };
  return [cluster, remote, cluster.add('a'), cluster.add('b')];
}

const latest = async (node) => (await node.get('/revisions')).revisions[0];

test('an immutable cluster follows a subdirectory through commits, a force-push, a failover and an outage', async () => {
  const [cluster, remote, a, b] = following({ path: 'public' }, { policy: { type: 'immutable' } });
  const big = randomBytes(200_000).toString('hex');
  remote.commit({ 'public/site/index.html': 'one', 'public/site/big': big, 'public/run.sh': '', README: '' });
  fs.chmodSync(join(remote.directory, 'public/run.sh'), 0o755);
  fs.symlinkSync('index.html', join(remote.directory, 'public/site/link'));
  const first = remote.commit({});
  await a.start();
  await b.start();
  await cluster.converged({ 'site/index.html': 'one', 'site/big': big, 'run.sh': '' });
  expect([fs.statSync(b.path('run.sh')).mode & 0o777, fs.readlinkSync(b.path('site/link'))]).toEqual([
    0o755,
    'index.html',
  ]);
  expect(await latest(b)).toMatchObject({ number: 1, commit: first, message: `git ${first}: a change` });

  const { mtimeMs } = fs.statSync(b.path('site/big'));
  remote.git('rm', '-q', 'public/run.sh');
  remote.commit({ 'public/site/index.html': 'two' });
  await cluster.converged({ 'site/index.html': 'two', 'site/big': big });
  expect(fs.statSync(b.path('site/big')).mtimeMs).toBe(mtimeMs);
  remote.commit({ 'public/site/index.html': 'rewritten' }, '--amend');
  await cluster.converged({ 'site/index.html': 'rewritten', 'site/big': big });

  await a.stop('SIGKILL');
  fs.renameSync(remote.directory, `${remote.directory}.away`);
  expect((await b.problem('git-failed')).message).toMatch(
    /does not appear to be a git repository.*content stays/,
  );
  await cluster.converged({ 'site/index.html': 'rewritten', 'site/big': big });
  fs.renameSync(`${remote.directory}.away`, remote.directory);
  const last = remote.commit({ 'public/site/index.html': 'four' });
  await a.start();
  await cluster.converged({ 'site/index.html': 'four', 'site/big': big });
  expect([await latest(a), (await a.status()).problems]).toMatchObject([{ number: 4, commit: last }, []]);
});

test('a commit that was rolled back is not tried again, by the next master either', async () => {
  const healthCheck = { command: '! grep bad webapps/app', timeout: '500ms', holdTime: 0 };
  const [cluster, remote, a, b] = following({}, { healthCheck, rollout: { batchSize: 1 } });
  remote.commit({ app: 'one' });
  await a.start();
  await b.start();
  await cluster.converged({ app: 'one' });
  await a.put('preview', 'stays', '?expires=1h');
  remote.commit({ app: 'bad' });
  await until(async () => (await latest(b)).cause === 'rollback');
  await cluster.converged({ app: 'one', preview: 'stays' });
  await a.stop();
  // The copy that the new master fetches shows that it has looked at the bad commit.
  await until(() => fs.existsSync(join(b.stateDir, 'git/refs/deploysync/target')));
  remote.commit({ app: 'two' });
  await cluster.converged({ app: 'two', preview: 'stays' });
  expect((await latest(b)).number).toBe(5);
});

test.each(['tag', 'commit', 'short commit', 'branch with the name of a tag'])(
  'a %s is followed, whatever main does',
  async (kind) => {
    const [cluster, remote, a] = following();
    const commit = remote.commit({ app: 'one' });
    remote.git('tag', '-a', 'v1', '-m', 'v1');
    remote.git('branch', 'release');
    remote.commit({ app: 'two' });
    remote.git('tag', 'release');
    cluster.config.git.ref =
      { tag: 'v1', commit, 'branch with the name of a tag': 'release' }[kind] ?? commit.slice(0, 10);
    await a.start();
    await a.holds({ app: 'one' });
    expect((await latest(a)).commit).toBe(commit);
  },
);

test('credentials reach the remote, and neither log, status nor disk', async () => {
  const [cluster, remote, a] = following();
  remote.commit({ app: 'one' });
  remote.git('update-server-info');
  let open = false;
  const server = createServer(({ url, headers }, response) => {
    const file = join(remote.directory, '.git', url.replace(/^\/repo|\?.*/g, ''));
    if (headers.authorization !== `Basic ${btoa('deployer:s3cret/pass')}`)
      response.writeHead(401, { 'WWW-Authenticate': 'Basic realm="git"' }).end();
    else if (!open)
      response.writeHead(403, { 'Content-Type': 'text/plain' }).end('no access for s3cret/pass\n');
    else
      response
        .writeHead(fs.existsSync(file) ? 200 : 404)
        .end(fs.existsSync(file) ? fs.readFileSync(file) : '');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  cluster.cleanups.push(() => server.close());
  cluster.config.git.url = `http://deployer:s3cret%2Fpass@127.0.0.1:${server.address().port}/repo`;
  await a.start({ logLevel: 'debug' }, { env: { no_proxy: '*' } });
  const { message } = await a.problem('git-failed');
  open = true;
  await a.holds({ app: 'one' });
  expect(message).toMatch(/no access for \*\*\*.*403/);
  expect(message + a.output + JSON.stringify(await a.get('/revisions'))).not.toContain('s3cret');
  expect((await run('grep', ['-rl', 's3cret', a.stateDir])).stdout).toBe('');
});

test('a remote that never answers holds no process after a stop, and none shows its password', async () => {
  const [cluster, , a] = following();
  const server = createServer(() => {});
  await once(server.listen(0, '127.0.0.1'), 'listening');
  cluster.cleanups.push(() => server.close());
  const address = `127.0.0.1:${server.address().port}/repo`;
  cluster.config.git.url = `http://deployer:s3cret@${address}`;
  const asked = once(server, 'request');
  await a.start({}, { env: { no_proxy: '*' } });
  const [{ socket }] = await asked;
  const commands = (await run('ps', ['-eww', '-o', 'args'])).stdout
    .split('\n')
    .filter((line) => line.includes(address));
  expect(commands.length).toBeGreaterThan(0);
  expect(commands.join()).not.toContain('s3cret');
  await a.stop();
  await until(() => socket.destroyed);
});

test.each([
  { url: '--upload-pack=touch pwned' },
  { url: 'ext::sh -c "touch pwned"' },
  { url: 'ssh://-oProxyCommand=touch pwned/repo' },
  { ref: '--upload-pack=touch pwned' },
  { ref: 'main:refs/heads/other' },
  { path: '../outside' },
])('the config %j is refused', async (git) => {
  const [, , a] = following(git);
  expect(await a.spawn().exited).toBe(2);
  expect(a.output).toContain(`git.${Object.keys(git)[0]} must be`);
});

test('doctor asks the remote for the ref, makes no copy, and shows no password', async () => {
  const [cluster, remote, a, b] = following();
  const commit = remote.commit({ page: 'one' });
  const [c, d] = [cluster.add('c'), cluster.add('d')];
  const [branch, pinned, missing, away] = await Promise.all([
    doctor(a, { git: { url: remote.directory } }),
    doctor(b, { git: { url: remote.directory, ref: commit } }),
    doctor(c, { git: { url: remote.directory, ref: 'mian' } }),
    doctor(d, { git: { url: `http://user:hunter22@${d.host}:1/site.git` } }, { env: { no_proxy: '*' } }),
  ]);
  expect([branch, pinned]).toMatchObject(
    matching('git: the remote has main', 'git: the remote answers').map((fine) => ({ code: 0, fine })),
  );
  expect([...missing.problems, ...away.problems]).toEqual(
    matching(
      /no branch or tag mian => correct "git.ref"/,
      /cannot ask the remote: .*onnect.* => correct "git.url"/,
    ),
  );
  expect([JSON.stringify(away).includes('hunter22'), fs.existsSync(a.stateDir)]).toEqual([false, false]);
});
