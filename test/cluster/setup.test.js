import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { TlsNetwork } from '../../dist/src/cluster/transport/tls-network.js';
import { MAIN } from '../support/agents.js';
import { issue } from '../support/certificates.js';
import {
  canLimitWatches,
  FEW_WATCHES,
  canMount,
  cli,
  isRoot,
  mountTmpfs,
  newCluster,
  run,
  startCluster,
  unprivileged,
  until,
} from '../support/cluster.js';
import { doctor, matching } from '../support/doctor.js';

function background(command, args, options) {
  const child = Object.assign(spawn(command, args, options), { text: '' });
  child.stdout.on('data', (chunk) => (child.text += chunk));
  child.exited = once(child, 'close').then(([code]) => code);
  onTestFinished(() => (child.kill('SIGKILL'), child.exited));
  return child;
}

const skewed = (ms) => [
  '--import',
  `data:text/javascript,const now = Date.now; Date.now = () => now() + ${ms}`,
];
const listing = (directory) => fs.readdirSync(directory, { recursive: true }).sort();

test('init sets up two servers by the commands that it prints, and overwrites nothing', async () => {
  const cluster = newCluster();
  const [a, b] = [cluster.add('a'), cluster.add('b')];
  const flagsOf = (node) => ['--name', node.name, '--listen', node.listen, '--http', `${node.host}:17421`];
  const dir = join(a.home, "it's: #web");
  const first = await cli(['init', ...flagsOf(a), '--dir', dir, '--cluster', '010'], { cwd: a.home });
  const [config, secret] = ['deploysync.yaml', 'secret'].map((name) => join(a.home, name));
  const texts = () => [config, secret].map((file) => fs.readFileSync(file, 'utf8'));
  const written = texts();
  expect([first.code, fs.statSync(secret).mode & 0o777]).toEqual([0, 0o600]);
  expect(first.stdout).not.toContain(written[1].trim());
  expect(fs.existsSync(new URL(/\$schema=(\S+)/.exec(written[0])[1]))).toBe(true);

  const before = listing(cluster.root);
  const [again, bad, inside, checked] = await Promise.all([
    cli(['init'], { cwd: a.home }),
    cli(['init', '--peers', 'web-2'], { cwd: b.home }),
    cli(['init', '--dir', '.', '--secret-file', '../s'], { cwd: b.home }),
    cli(['doctor', '--config', config]),
  ]);
  expect([again, bad, inside]).toMatchObject(
    matching('overwrites nothing', 'HOST:PORT', 'inside the content').map((stderr) => ({ code: 2, stderr })),
  );
  expect(checked).toMatchObject({ code: 0, stdout: expect.stringContaining('Nothing is wrong') });
  expect([texts(), listing(cluster.root)]).toEqual([written, before]);

  // Both are on one machine here, so the second gets its own directory and ports.
  fs.copyFileSync(secret, join(b.home, 'secret'));
  const printed = /^ {2}deploysync (init .*)$/m.exec(first.stdout)[1];
  const own = [...flagsOf(b), '--dir', b.dir, '--peers', a.listen];
  const second = await run('sh', ['-c', `"$0" '${MAIN}' ${printed} "$@"`, process.execPath, ...own], {
    cwd: b.home,
  });
  expect(second.stdout).toContain('uses the secret that is in secret');
  const agents = [a, b].map(({ home }) =>
    background(process.execPath, [MAIN, 'agent', '--config', join(home, 'deploysync.yaml')]),
  );
  b.write({ 'app.war': 'app' });
  await until(() => fs.readFileSync(join(dir, 'app.war'), 'utf8') === 'app');
  for (const agent of agents) agent.kill();
  expect(await Promise.all(agents.map(({ exited }) => exited))).toEqual([0, 0]);
});

test('doctor passes a sound cluster without a trace, and names each way a peer or port is wrong', async () => {
  const [cluster, a, b] = await startCluster(2, { 'app/x': 'x' });
  const [c, d, e, f] = ['c', 'd', 'e', 'f'].map((name) => cluster.add(name));
  const logs = [a.output, b.output];
  const names = () => listing(cluster.root).filter((name) => !/\.json$|\/state\//.test(name));
  const before = [names(), fs.readdirSync(a.stateDir)];
  const [running, joiner] = await Promise.all([doctor(a), doctor(c, { peers: [c.listen, a.listen] })]);
  expect([running, joiner]).toMatchObject([0, 0].map((code) => ({ code, problems: [] })));
  expect(running.fine).toMatch(/exchanged in one step.*running agent.*b \(.*same settings.*largest offset/s);
  expect(joiner.fine).toMatch(/is free.*peers: a .*peers: b /s);
  expect([a.output, b.output]).toEqual(logs);
  expect([names(), fs.readdirSync(a.stateDir)]).toEqual(before);

  const squatter = createServer().listen(17421, c.host);
  cluster.cleanups.push(() => void squatter.close());
  const newer = new TlsNetwork(cluster.secret);
  newer.accept(
    (link) => link.send({ head: { type: 'hello', protocol: 1, cluster: 'default' } }),
    () => {},
  );
  newer.server.listen(17420, f.host);
  cluster.cleanups.push(() => newer.close());
  const otherSecret = join(cluster.root, 'other');
  fs.writeFileSync(otherSecret, 'x'.repeat(40));
  const https = issue(cluster.root, 'web');
  const [differing, stranger, elsewhere, wrong] = await Promise.all([
    doctor(
      c,
      { name: 'b', peers: [b.listen, d.listen], ignore: ['*.log'], policy: { conflictScope: 'file' }, https },
      { nodeFlags: skewed(100 * 86_400_000) },
    ).then(({ problems, ...rest }) => ({
      ...rest,
      problems: problems.filter((text) => !/: (the clock of )?a /.test(text)),
    })),
    doctor(d, { peers: [a.listen], secretFile: otherSecret, https: { ...https, keyFile: otherSecret } }),
    doctor(e, {
      peers: [a.listen],
      cluster: 'test',
      site: { name: 'lon', remotes: [{ name: 'nyc', peers: [b.listen, `${b.host}:17421`, f.listen] }] },
    }),
    doctor(f, { policy: { type: './none.js' } }),
  ]);
  expect(differing).toMatchObject({
    code: 1,
    problems: matching(
      /ports: .*17421: address in use => stop the other/,
      /certificate: .* expired at .* => renew/,
      /has this node's name/,
      /has \(conflictScope: deployment\), and this node \(conflictScope: file\)/,
      /ignores \[\], and this node \["\*.log"\]/,
      /cannot reach .* connection refused => start its agent/,
      /the clock of b is 8640000 s behind this one => run NTP/,
    ),
  });
  expect(stranger.problems).toEqual(
    matching(/holds no private key/, /its secret differs => give every node/),
  );
  expect(elsewhere.problems).toEqual(
    matching(
      /of cluster "default", and this node of "test"/,
      /listed for site nyc, but is of no site/,
      /does not speak/,
      /protocol 1 .* => upgrade/,
    ),
  );
  expect(wrong).toMatchObject({ code: 2, problems: matching(/config: policy.type: cannot load/) });
});

test.runIf(isRoot)('doctor names what the agent may not read or write, and what others may', async () => {
  const cluster = newCluster();
  const a = cluster.add('a');
  a.write({ 'app/private': '' });
  unprivileged(a);
  fs.chownSync(a.path('app/private'), 0, 0);
  fs.chmodSync(a.path('app/private'), 0o600);
  fs.chmodSync(cluster.secretFile, 0o644);
  const { problems } = await doctor(a, { stateDir: join(cluster.root, 'state') }, a.options);
  expect(problems.slice(0, 2)).toEqual(
    matching(/cannot read or replace app\/private => .*chown/, /stateDir: user 65534 cannot make/),
  );
  fs.mkdirSync(a.stateDir);
  fs.writeFileSync(join(a.stateDir, 'index.mdb'), '', { mode: 0o600 });
  fs.chownSync(a.stateDir, 65534, 65534);
  const store = { type: 'directory', path: join(cluster.root, 'store') };
  expect((await doctor(a, { stores: [store] }, a.options)).problems).toEqual(
    expect.arrayContaining(
      matching(
        /stateDir: cannot use what is in it: permission denied => .*chown/,
        /stores: .*permission denied => mount it/,
      ),
    ),
  );
  fs.chmodSync(a.dir, 0o700);
  const forOwner = await doctor(a, { owner: '33', server: 'tomcat' });
  expect(forOwner.problems[0]).toMatch(/user 33 cannot write to/);
  expect(forOwner.problems.join() + forOwner.notes).toMatch(/secretFile: .* has mode 0644.* => chmod/);
});

test.runIf(canMount)(
  'doctor names mounts in the way of staging, a small disk and too few watches',
  async () => {
    const cluster = newCluster();
    const [a, b] = [cluster.add('a'), cluster.add('b')];
    mountTmpfs(cluster, a.stateDir, '5m');
    mountTmpfs(cluster, a.path('app/data'), '1m');
    mountTmpfs(cluster, b.dir, '1g');
    const limits = canLimitWatches();
    const [apart, mounted] = await Promise.all([
      doctor(a, {}, { wrap: limits ? FEW_WATCHES : [] }),
      doctor(b),
    ]);
    expect(apart.problems).toEqual(
      matching(
        /on another filesystem .* => .*beside dir/,
        /app\/data .* is a mount point.* => .*in-place/,
        /5.2 MB is free for stateDir/,
        ...(limits ? [/needs 3 of the 2 watches.* => .*max_user_watches/] : []),
      ),
    );
    expect(mounted).toMatchObject({ code: 0, notes: expect.stringContaining('webapps is a mount point') });
    expect([listing(a.stateDir), listing(b.dir)]).toEqual([[], []]);
  },
);

test('status --watch follows changes and a restart, piped or on a terminal, until Ctrl-C', async () => {
  const [, a] = await startCluster(1, { one: '' }, { site: { name: 'lon' } });
  const args = [MAIN, 'status', '--watch', '--url', a.url];
  const piped = background(process.execPath, args);
  const command = `exec ${[process.execPath, ...args].map((word) => `'${word}'`).join(' ')}`;
  const terminal = background('script', ['-qec', command, '/dev/null'], {
    env: { ...process.env, TERM: 'xterm' },
  });
  const bothShow = (pattern) => until(() => pattern.test(piped.text) && pattern.test(terminal.text));
  await bothShow(/Site +lon.*1 deployment/s);
  await a.stop();
  await bothShow(/cannot reach an agent/);
  a.write({ two: '' });
  await a.start();
  await bothShow(/cannot reach.*2 deployments/s);
  await a.cluster.inSync();
  const draws = () => terminal.text.split('\x1b[H').length;
  const afterDraws = (count, from = draws()) => until(() => draws() >= from + count);
  await afterDraws(2);
  const settled = piped.text;
  await afterDraws(2);
  piped.kill('SIGINT');
  terminal.stdin.write('\x03');
  expect(await Promise.all([piped.exited, terminal.exited])).toEqual([0, 0]);
  expect(piped.text).toBe(settled);
  expect(piped.text).not.toContain('\x1b');
});
