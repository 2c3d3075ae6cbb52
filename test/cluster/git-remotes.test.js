import { execFile } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { gitSchema } from '../../dist/agents/config/git-schema.js';
import { gitEnvironment } from '../../dist/src/git/git-environment.js';
import { GitRepository } from '../../dist/src/git/git-repository.js';
import { newCluster, run } from '../support/cluster.js';
import { newRemote } from '../support/git.js';

const HELPER = '!f() { echo username=deployer; echo password=s3cret; }; f';
const counted = (key, value) => ({ GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: key, GIT_CONFIG_VALUE_0: value });

/** Serves `/smart/NAME` by git's own backend and `/dumb/NAME` as files, to two logins. */
async function serve(cluster) {
  const logins = ['deployer:s3cret', 'a-token:'].map((login) => `Basic ${btoa(login)}`);
  const server = createServer((request, response) => {
    const { method, headers } = request;
    const [, kind, path, query = ''] = /^\/(\w+)([^?]*)\??(.*)/.exec(request.url);
    if (!logins.includes(headers.authorization))
      return response.writeHead(401, { 'WWW-Authenticate': 'Basic realm="git"' }).end();
    const file = join(cluster.root, path);
    if (kind === 'dumb')
      return fs.existsSync(file) ? response.end(fs.readFileSync(file)) : response.writeHead(404).end();
    const env = {
      PATH: process.env.PATH,
      GIT_HTTP_EXPORT_ALL: '1',
      GIT_PROJECT_ROOT: cluster.root,
      GIT_PROTOCOL: headers['git-protocol'],
      PATH_INFO: path,
      QUERY_STRING: query,
      REQUEST_METHOD: method,
      CONTENT_TYPE: headers['content-type'],
    };
    const backend = execFile('git', ['http-backend'], { env, encoding: 'buffer' }, (_, output) => {
      response.setHeader('Content-Type', /Content-Type: (.*)/.exec(output)?.[1] ?? 'text/plain');
      response.end(output.subarray(output.indexOf('\r\n\r\n') + 4));
    });
    request.pipe(backend.stdin.on('error', () => {}));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  cluster.cleanups.push(() => server.close());
  return `127.0.0.1:${server.address().port}`;
}

test.each(['sha1', 'sha256'])(
  'every %s remote that git clones is followed to the same commit',
  async (format) => {
    const cluster = newCluster();
    const { root } = cluster;
    const remote = newRemote(cluster, 'remote', `--object-format=${format}`);
    remote.commit({ app: 'one' });
    const commit = remote.commit({ app: 'two' });
    remote.git('update-server-info');
    remote.git('bundle', 'create', '-q', '../site.bundle', '--all');
    remote.git('clone', '-q', '--bare', '--depth=1', `file://${remote.directory}`, '../shallow');
    const host = await serve(cluster);
    const file = (name, text) => (
      fs.writeFileSync(join(root, name), text, { mode: 0o755 }),
      join(root, name)
    );
    const ssh = file('ssh', '#!/bin/sh\nfor last; do :; done\n[ "$1" = -G ] || exec sh -c "$last"\n');
    const askpass = file('askpass', '#!/bin/sh\ncase $1 in User*) echo deployer ;; *) echo s3cret ;; esac\n');
    const global = file('global', `[credential]\nhelper = "${HELPER}"\n[log]\nshowSignature = true\n`);
    file('git-remote-vault', '#!/bin/sh\nexec git remote-ext "$1" "%S ${2#vault:}"\n');
    const smart = `${host}/smart/remote`;
    const helped = counted('credential.helper', HELPER);
    const transports = [
      [`file://${root}/shallow`],
      [`${root}/site.bundle`],
      [`http://${smart}`, helped],
      [`http://deployer:s3cret@${host}/dumb/remote/.git`],
      [
        remote.directory,
        { GIT_DEFAULT_HASH: 'sha256', GIT_CONFIG: global, EDITOR: 'vi', GIT_PAGER: 'less' },
        commit.slice(0, 10),
      ],
      [`git@localhost:${remote.directory}`, { GIT_SSH_COMMAND: ssh }, commit],
    ];
    const spellings = [
      [`http://deployer@${smart}`, helped],
      [
        `http://deployer@${smart}`,
        counted(
          'credential.helper',
          `store --file=${file('store', `http://other:wrong@${host}\nhttp://deployer:s3cret@${host}\n`)}`,
        ),
      ],
      [`http://deployer@${smart}`, counted(`credential.http://deployer@${host}.helper`, HELPER)],
      [`http://deployer@${smart}`, { GIT_ASKPASS: askpass }],
      [`http://a-token@${smart}`],
      [`http://a-token@${smart}`, counted('credential.helper', '!f() { echo password=wrong; }; f')],
      [`http://${smart}`, { GIT_CONFIG_GLOBAL: global }],
      [`http://${smart}`, { GIT_CONFIG_PARAMETERS: `'credential.helper'='${HELPER}'` }],
      [`http://${smart}`, counted('http.extraHeader', `Authorization: Basic ${btoa('a-token:')}`)],
      ['work:remote', counted(`url.${root}/.insteadOf`, 'work:')],
      ['http://me@127.0.0.1:1/remote', counted(`url.${root}/.insteadOf`, 'http://me@127.0.0.1:1/')],
      [`git@[::1]:${remote.directory}`, { GIT_SSH: ssh }],
      [`git+ssh://localhost${remote.directory}`, counted('core.sshCommand', ssh)],
      [`vault::${remote.directory}`, { PATH: `${root}:${process.env.PATH}` }],
    ];
    onTestFinished(() => vi.unstubAllEnvs());
    for (const [index, [url, more, ref = 'main']] of [
      ...transports,
      ...(format === 'sha1' ? spellings : []),
    ].entries()) {
      const env = { HOME: root, no_proxy: '*', GIT_TERMINAL_PROMPT: '0', ...more };
      const plain = await run('git', ['ls-remote', url, 'main'], { env });
      vi.unstubAllEnvs();
      for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
      const copy = new GitRepository(
        join(root, `copy-${index}`),
        gitSchema.parse({ url }).url,
        new AbortController().signal,
      );
      const ours = await copy.resolve(ref).catch((error) => copy.describe(error));
      vi.unstubAllEnvs();
      expect
        .soft([url, more, plain.stdout.split('\t')[0] || plain.stderr, ours])
        .toEqual([url, more, commit, { commit, subject: 'a change' }]);
    }
  },
);

test('a copy of a SHA-1 remote gives way when the remote is converted, and a shallow one may move on', async () => {
  const cluster = newCluster();
  const [old, converted] = ['sha1', 'sha256'].map((name) =>
    newRemote(cluster, name, `--object-format=${name}`),
  );
  const mirror = join(cluster.root, 'mirror');
  const copy = new GitRepository(join(cluster.root, 'copy'), mirror, new AbortController().signal);
  for (const remote of [old, old, converted]) {
    remote.commit({});
    const commit = remote.commit({ app: 'text' });
    fs.rmSync(mirror, { recursive: true, force: true });
    remote.git('clone', '-q', '--depth=1', `file://${remote.directory}`, mirror);
    expect((await copy.resolve('main')).commit).toBe(commit);
    expect(await copy.list(commit, '')).toMatchObject([{ path: 'app' }]);
  }
});

test("git gets the account's home where the environment has none, as under systemd", async () => {
  onTestFinished(() => vi.unstubAllEnvs());
  vi.stubEnv('HOME', undefined);
  const { stdout } = await run('getent', ['passwd', String(process.getuid())]);
  expect(gitEnvironment('/copy').HOME).toBe(stdout.split(':')[5]);
});
