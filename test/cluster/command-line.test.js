import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MAIN } from '../support/agents.js';
import { cli, newCluster, run, startCluster, until } from '../support/cluster.js';
import { fingerprint } from '../support/files.js';

const FILES = { 'site/index.html': 'one' };

describe('an agent that cannot start says why in one line, and touches nothing', () => {
  async function refusal(cluster, flags, config) {
    if (config !== undefined) fs.writeFileSync(join(cluster.root, 'config.yaml'), config);
    const before = Object.keys(fingerprint(cluster.root));
    const defaults = [
      '--listen',
      '127.0.0.1:0',
      '--http',
      '127.0.0.1:0',
      ...(config === undefined ? [] : ['--config', 'config.yaml']),
    ];
    const { code, stdout, stderr } = await cli(['agent', ...defaults, ...flags], { cwd: cluster.root });
    expect({ code, stdout, stderr }).toEqual({
      code: 2,
      stdout: '',
      stderr: expect.stringMatching(/^deploysync: .*\n$/),
    });
    expect(Object.keys(fingerprint(cluster.root))).toEqual(before);
    return stderr;
  }
  const SOUND = ['--dir', 'webapps', '--secret-file', 'secret'];

  test.each([
    ['no secret', ['--dir', 'webapps'], undefined, 'deploysync keygen'],
    [
      'a short secret',
      ['--dir', 'webapps', '--secret-file', 'config.yaml'],
      'name: a',
      /too short.*deploysync keygen/,
    ],
    ['no directory', ['--secret-file', 'secret'], undefined, 'dir is required'],
    ['an unknown key', SOUND, 'settletime: 1s', 'unknown key "settletime"; did you mean settleTime?'],
    [
      'a wrong value',
      SOUND,
      'policy: { allowJoinUpdates: maybe }',
      'policy.allowJoinUpdates must be true, false or null, not "maybe"',
    ],
    ['broken YAML', SOUND, 'ignore: [*.log]', 'in quotes'],
    ['an unknown flag', [...SOUND, '--secret', 'x'], undefined, 'unknown option'],
    [
      'a state directory inside the content',
      [...SOUND, '--state-dir', 'webapps/state'],
      undefined,
      'is inside the content directory',
    ],
    [
      'a file as the directory',
      ['--dir', 'secret', '--secret-file', 'secret'],
      undefined,
      'is not a directory',
    ],
    [
      'a missing policy module',
      [...SOUND, '--policy', './nothing.js'],
      undefined,
      'cannot load ./nothing.js',
    ],
  ])('%s', async (_what, flags, config, message) => {
    expect(await refusal(newCluster(), flags, config)).toMatch(message);
  });

  test('a port in use, or a second agent on the same directories', async () => {
    const [cluster, a] = await startCluster(1, FILES);
    expect(await refusal(cluster, [...SOUND, '--listen', a.listen])).toBe(
      `deploysync: cannot listen on ${a.listen}: address in use; stop the other program or set --listen\n`,
    );
    expect(await refusal(cluster, [...SOUND, '--http', a.url.slice(7)])).toContain('--http');
    expect(await refusal(cluster, [...SOUND, '--state-dir', a.stateDir])).toContain(
      'another agent is using the state directory',
    );
    expect(await refusal(cluster, [...SOUND, '--dir', a.dir, '--state-dir', 'other'])).toContain(
      'another agent is using the content directory',
    );
    await cluster.converged(FILES);
  });

  test('a state directory of a newer format', async () => {
    const [, a] = await startCluster(1, FILES);
    await a.stop();
    fs.writeFileSync(join(a.stateDir, 'format'), 'deploysync state 99\n');
    const before = fingerprint(a.home);
    a.output = '';
    expect(await a.spawn().exited).toBe(1);
    expect(a.output).toMatch(/^deploysync: .* has format 99, .* upgrade deploysync\n$/);
    expect({ ...fingerprint(a.home), 'config.json': null }).toEqual({ ...before, 'config.json': null });
  });
});

test('keygen prints a new secret each time', async () => {
  const [one, two] = await Promise.all([cli(['keygen']), cli(['keygen'])]);
  expect(one.stdout).toMatch(/^[0-9a-f]{64}\n$/);
  expect(one.stdout).not.toBe(two.stdout);
});

test('status prints a table, and with --json the body of its route', async () => {
  const [, , b] = await startCluster(2, FILES);
  const { stdout } = await b.cli('status');
  expect(stdout).toMatch(/^a +master +in-sync +1 /m);
  expect(stdout).toContain('1 deployment, 1 file, 3 B');
  const member = (name, role) => ({
    name,
    role,
    state: 'in-sync',
    health: 'unchecked',
    inService: true,
    step: null,
    maintenance: null,
    revision: 1,
    clockOffsetMs: expect.any(Number),
  });
  expect(JSON.parse((await b.cli('status', '--json')).stdout)).toEqual({
    cluster: 'default',
    rollout: null,
    rollouts: [],
    queued: [],
    freeze: null,
    lastChange: null,
    stores: [],
    site: null,
    sites: [],
    unansweredPeers: [],
    openConflicts: 0,
    sharedHistory: true,
    node: 'b',
    role: 'member',
    state: 'in-sync',
    master: 'a',
    revision: { id: expect.any(String), number: 1, time: expect.stringMatching(/^\d{4}-.*Z$/) },
    members: [member('a', 'master'), member('b', 'member')],
    content: { deployments: 1, files: 1, bytes: 3, tombstones: 0 },
    policy: { type: 'default', developerMode: false },
    problems: [],
  });
});

test('wait returns once an edit is on every node, and fails with the reason if it cannot be', async () => {
  const [, a, b] = await startCluster(2, FILES, { settleTime: '1s' });
  a.write({ 'site/index.html': 'two' });
  expect(await a.cli('wait')).toMatchObject({ code: 0, stdout: '2 nodes in sync at revision 2\n' });
  expect(b.read('site/index.html')).toBe('two');
  b.write({ 'shop.war': 'PK\x03\x04 and no more' });
  await a.problem('incomplete-archive');
  expect(await a.cli('wait', '--timeout', '200ms')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/b is degraded \(shop.war: it is a zip/),
  });
  expect(await a.cli('wait', '--timeout', 'soon')).toMatchObject({ code: 2 });
  await a.stop();
  expect(await a.cli('status')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('cannot reach an agent'),
  });
});

test("a file's name stays text in tables, and a kept file is restored with its mode", async () => {
  const [cluster, a] = await startCluster(1, FILES, { localChanges: 'revert' });
  fs.writeFileSync(a.path('x\x1b[2J\ny'), 'stray', { mode: 0o700 });
  const [{ id }] = await until(async () => (await a.kept()).length > 0 && a.kept());
  for (const command of ['decisions', 'kept'])
    expect((await a.cli(command)).stdout).toContain('x\\x1b[2J\\x0ay');
  const target = join(cluster.root, 'back');
  expect(await a.cli('kept', 'restore', id, '--to', target)).toMatchObject({ code: 0 });
  expect([fs.readFileSync(target, 'utf8'), fs.statSync(target).mode & 0o777]).toEqual(['stray', 0o700]);
  expect(await a.cli('kept', 'restore', 'nothing', '--to', `${target}2`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('kept nothing with that id'),
  });
});

test('logs are JSON in a pipe, and readable on a terminal', async () => {
  const [cluster, a] = await startCluster(1, FILES);
  await a.stop();
  expect(
    a.output
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toContainEqual(expect.objectContaining({ level: 'info', node: 'a', msg: 'committed', revision: 1 }));

  const screen = join(cluster.root, 'screen');
  const command = `echo $$ > pid; exec "${process.execPath}" "${MAIN}" agent --config a/config.json`;
  const running = run('script', ['-qfc', command, screen], {
    cwd: cluster.root,
    env: { NO_COLOR: '1', SHELL: '/bin/sh' },
  });
  await until(() =>
    /^\d\d:\d\d:\d\d info +this node is the master master=a/m.test(fs.readFileSync(screen, 'utf8')),
  );
  process.kill(Number(fs.readFileSync(join(cluster.root, 'pid'), 'utf8')));
  await running;
});

test('the demo checks each of its steps, and cleans up', async () => {
  const { root } = newCluster();
  const { code, stdout } = await cli(['demo'], { env: { TMPDIR: root } });
  expect({ code, checks: stdout.match(/✓/g)?.length }).toEqual({ code: 0, checks: 8 });
  expect(fs.readdirSync(root)).toEqual(['secret']);
});

test('status names the peers of a node that has met none, and --json lets no name steer the terminal', async () => {
  const cluster = newCluster();
  const [a, b] = ['a', 'b'].map((name) => cluster.add(name));
  a.write({ 'x\u009b\u202ey': 'one' });
  await a.start();
  for (const command of ['status', 'wait'])
    expect((await a.cli(command)).stdout).toContain(`no answer yet from ${b.listen}`);
  const { stdout } = await a.cli('deployments', '--json');
  expect(stdout).toContain('"x\\u009b\\u202ey"');
  await b.start();
  expect((await a.status()).unansweredPeers).toEqual([]);
});
