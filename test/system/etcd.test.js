import { execFileSync } from 'node:child_process';
import { generateKeyPairSync, randomInt } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { connect } from '../../dist/src/etcd/connect.js';
import { EtcdCoordinator } from '../../dist/src/etcd/etcd-coordinator.js';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { startEtcd } from '../support/etcd.js';
import { startProxy } from '../support/proxy.js';

async function etcdFor(cluster, count, options) {
  const etcd = await startEtcd(count, options);
  cluster.cleanups.push(() => etcd.close());
  return etcd;
}

const masterOf = async (cluster, asked) => {
  const master = await until(async () => (await asked.status()).master);
  return cluster.nodes.find(({ name }) => name === master);
};

/** Every commit that any agent has logged, in order of time. */
const commitsOf = ({ nodes }) =>
  nodes
    .flatMap(({ name, output }) =>
      output
        .split('\n')
        .filter((line) => line.includes('"msg":"committed"'))
        .map((line) => ({ ...JSON.parse(line), by: name })),
    )
    .sort((a, b) => new Date(a.time) - new Date(b.time));

test('no two masters commit, through a paused master, a dead etcd leader and a lost quorum', async () => {
  const cluster = newCluster();
  const etcd = await etcdFor(cluster, 3);
  cluster.config = { peers: [], coordinator: { type: 'etcd', endpoints: etcd.endpoints } };
  const nodes = ['a', 'b', 'c'].map((name) => cluster.add(name));
  const files = { first: 'the first content' };
  nodes[0].write(files);
  for (const node of nodes) await node.start();
  await cluster.converged(files);
  const write = (node, name) => node.write({ [name]: (files[name] = `written on ${node.name}`) });

  // The paused master has an edit and a deploy of its own waiting when it wakes.
  const paused = await masterOf(cluster, nodes[0]);
  const others = nodes.filter((node) => node !== paused);
  paused.process.kill('SIGSTOP');
  write(others[0], 'during the pause');
  await cluster.converged(files, others);
  write(paused, 'on the paused master');
  const deployed = paused.put('through the paused master', (files['through the paused master'] = 'deployed'));
  const commitsBefore = commitsOf(cluster).filter(({ by }) => by === paused.name).length;
  paused.process.kill('SIGCONT');
  expect((await deployed).state).toBe('healthy');
  await cluster.converged(files);
  expect(commitsOf(cluster).filter(({ by }) => by === paused.name)).toHaveLength(commitsBefore);

  const leader = await etcd.leader();
  await leader.stop('SIGKILL');
  write(nodes[1], "after the leader's death");
  await cluster.converged(files);

  const second = etcd.members.find(({ running }) => running);
  await second.stop('SIGKILL');
  for (const node of nodes)
    await until(
      async () =>
        (await node.status()).problems.filter(({ code }) => code === 'etcd-unreachable').length === 3,
    );
  const [before, commits] = [{ ...files }, commitsOf(cluster).length];
  write(nodes[0], 'without a quorum');
  expect((await nodes[1].put('refused', '')).error.code).toBe('no-master');
  expect([nodes[1].files(), commitsOf(cluster).length, (await nodes[2].request('/readyz')).status]).toEqual([
    before,
    commits,
    200,
  ]);
  expect(await nodes[0].status()).toMatchObject({ master: null, state: 'degraded' });
  await Promise.all([leader.start(), second.start()]);
  await cluster.converged(files);

  const numbers = commitsOf(cluster).map(({ revision }) => revision);
  expect(numbers).toEqual([...new Set(numbers)].sort((a, b) => a - b));
  const { revisions } = await nodes[2].get('/revisions');
  expect(revisions.map(({ number, parents }) => [number, parents.length <= 1])).toEqual(
    numbers.toReversed().map((number) => [number, true]),
  );
  const { stdout } = await etcd.ctl('get', '--prefix', '/');
  expect(stdout).toContain(`/deploysync/default/head\n{"id":"${revisions[0].id}"`);
  expect(stdout).not.toMatch(/first|written/);
});

test('a master that etcd has replaced is stopped by the fence, even before it has heard', async () => {
  const cluster = newCluster();
  const etcd = await etcdFor(cluster, 1);
  const proxy = await startProxy(etcd.members[0].address);
  const self = { name: 'a', instance: 'aa', address: '127.0.0.1:1' };
  const settings = { endpoints: [proxy.address], prefix: '/fence/', failureTimeoutMs: 30_000 };
  const coordinator = new EtcdCoordinator(settings, self, { report() {}, clear() {} });
  cluster.cleanups.push(
    () => proxy.close(),
    () => coordinator.stop(),
  );
  coordinator.start();
  const ballot = {
    self: { identity: self, announcement: { master: null, problems: [] } },
    peers: [],
    mayClaim: true,
    patient: false,
  };
  await until(() => coordinator.masterFor(ballot) === 'a');
  await coordinator.fence({ id: 'aa-1', number: 1 });

  // Synchronous, so that this process cannot hear of it before it asks.
  execFileSync('etcdctl', ['--endpoints', etcd.endpoints[0], 'del', '/fence/master'], {
    env: { ...process.env, ETCDCTL_API: '3', no_proxy: '*' },
  });
  expect(coordinator.unchallenged).toBe(true);
  await expect(coordinator.fence({ id: 'aa-2', number: 2 })).rejects.toThrow('elected another master');
  expect((await etcd.ctl('get', '/fence/head')).stdout).toContain('"number":1');
});

test('a node that was cut off from etcd holds its edits, and finds its way back past a compaction', async () => {
  const cluster = newCluster();
  const etcd = await etcdFor(cluster, 1);
  const proxy = await startProxy(etcd.members[0].address);
  cluster.cleanups.push(() => proxy.close());
  cluster.config = { peers: [], coordinator: { type: 'etcd', endpoints: etcd.endpoints } };
  const a = cluster.add('a', { coordinator: { type: 'etcd', endpoints: [proxy.address] } });
  const b = cluster.add('b');
  a.write({ app: 'one' });
  await a.start();
  await b.start();
  proxy.cut();
  await until(async () => (await b.status()).master === 'b');
  a.write({ held: 'on a' });
  b.write({ app: 'two' });
  await until(async () => (await b.status()).revision.number === 2);
  expect([(await a.problem('etcd-unreachable')).node, b.has('held')]).toEqual(['a', false]);
  expect(await b.put('more', '')).toMatchObject({
    state: 'incomplete',
    reason: expect.stringContaining('a: cannot use etcd'),
  });
  const { header } = JSON.parse((await etcd.ctl('get', 'x', '-w', 'json')).stdout);
  expect((await etcd.ctl('compaction', String(header.revision))).code).toBe(0);
  proxy.heal();
  await cluster.converged({ app: 'two', held: 'on a', more: '' });
});

test('a node that the others cannot reach does not keep them without a master', async () => {
  const cluster = newCluster();
  const etcd = await etcdFor(cluster, 1);
  cluster.config = {
    peers: [],
    failureTimeout: '1s',
    coordinator: { type: 'etcd', endpoints: etcd.endpoints },
  };
  const secretFile = join(cluster.build({ secret: 'x'.repeat(32) }), 'secret');
  await cluster.add('stranger', { secretFile }).start();
  const nodes = ['a', 'b'].map((name) => cluster.add(name));
  nodes[0].write({ app: 'one' });
  await Promise.all(nodes.map((node) => node.start()));
  await cluster.converged({ app: 'one' }, nodes);
});

test('an idle link between followers that has gone dead is noticed at the next change', async () => {
  const [cluster, a, b, c] = await startCluster(
    3,
    { app: 'one' },
    { failureTimeout: '1s' },
    {
      proxied: true,
      async prepare({ cluster: own }) {
        own.config.coordinator = { type: 'etcd', endpoints: (await etcdFor(own, 1)).endpoints };
      },
    },
  );
  for (const proxy of cluster.proxies) if (proxy.from !== a && proxy.to !== a) proxy.cut();
  a.write({ app: 'two' });
  await c.holds({ app: 'two' });
  await until(async () => (await b.status()).members.at(-1).state === 'unreachable');
});

test('a cluster moves to etcd and back, node by node, with its history', async () => {
  const [cluster, ...nodes] = await startCluster(3, { app: 'one' });
  const etcd = await etcdFor(cluster, 1);
  let count = 1;
  for (const coordinator of [{ type: 'etcd', endpoints: etcd.endpoints }, { type: 'built-in' }]) {
    for (const node of nodes.toReversed()) {
      await node.stop();
      await node.start({ coordinator });
      await cluster.inSync();
      expect((await nodes[0].put('app', `version ${++count}`)).state).toBe('healthy');
    }
    const keys =
      (await etcd.ctl('get', '--prefix', '/', '--keys-only')).stdout.match(/master|members/g) ?? [];
    expect([keys.length, (await nodes[0].status()).problems]).toEqual([
      coordinator.type === 'etcd' ? 4 : 0,
      [],
    ]);
  }
  expect((await nodes[1].get('/revisions')).revisions.map(({ number }) => number)).toEqual([
    7, 6, 5, 4, 3, 2, 1,
  ]);
  expect((await nodes[1].cli('rollback', '1')).code).toBe(0);
  await cluster.converged({ app: 'one' });
});

test('TLS with a client certificate, and a user; a wrong password is a listed problem', async () => {
  const cluster = newCluster();
  const [cert, key, passwordFile] = ['cert.pem', 'key.pem', 'password'].map((name) =>
    join(cluster.root, name),
  );
  const host = `127.${randomInt(1, 255)}.0.1`;
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /O=test -addext subjectAltName=IP:${host}`;
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'ignore' });
  const etcd = await etcdFor(cluster, 1, { tls: { host, ca: cert, cert, key } });
  for (const command of [
    'user add root:root-pass',
    'user add agent:etcd-s3cret',
    'role add agents',
    'role grant-permission agents --prefix=true readwrite /deploysync/',
    'user grant-role agent agents',
    'auth enable',
  ])
    expect([command, (await etcd.ctl(...command.split(' '))).code]).toEqual([command, 0]);
  const coordinator = {
    type: 'etcd',
    endpoints: etcd.endpoints,
    caFile: cert,
    certFile: cert,
    keyFile: key,
    user: 'agent',
    passwordFile,
  };
  const a = cluster.add('a', { coordinator });
  fs.writeFileSync(passwordFile, 'wrong-s3cret\n');
  a.spawn();
  await until(async () => /authentication failed/.test((await a.problem('etcd-unreachable')).message));
  await a.stop();
  fs.writeFileSync(passwordFile, 'etcd-s3cret\n');
  await a.start();
  expect((await a.put('app', 'one')).state).toBe('healthy');

  // Removing the user ends the old token, as its expiry would. What etcd then refuses is listed with its cause.
  const asRoot = (...args) => etcd.ctl('--user', 'root:root-pass', ...args);
  await asRoot('user', 'delete', 'agent');
  await asRoot('user', 'add', 'agent:etcd-s3cret');
  a.write({ app: 'two' });
  await until(async () => /permission denied/.test((await a.problem('etcd-unreachable')).message));
  await asRoot('user', 'grant-role', 'agent', 'agents');
  await until(async () => (await a.status()).revision.number === 2);
  expect(a.output).not.toContain('s3cret');
});

test.each(['simple', 'jwt'])(
  'agents keep their leases and their master while authentication with %s tokens goes on and off, and tokens end',
  async (kind) => {
    const cluster = newCluster();
    const key = join(cluster.root, 'key.pem');
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    fs.writeFileSync(key, privateKey.export({ format: 'pem', type: 'sec1' }));
    const token = kind === 'jwt' ? `jwt,priv-key=${key},sign-method=ES256,ttl=2s` : kind;
    const etcd = await etcdFor(cluster, 1, { more: { 'auth-token': token, 'bcrypt-cost': 4 } });
    const asRoot = async (command) => {
      const { code, stdout } = await etcd.ctl('--user', 'root:root-pass', ...command.split(' '));
      expect([command, code]).toEqual([command, 0]);
      return stdout;
    };
    const coordinator = { type: 'etcd', endpoints: etcd.endpoints, user: 'agent' };
    cluster.config = { peers: [], coordinator };
    const [a, b] = ['a', 'b'].map((name) => cluster.add(name));
    const env = { DEPLOYSYNC_COORDINATOR_PASSWORD: 'agent-pass' };
    for (const node of [a, b]) await node.start({}, { env });
    const election = async () =>
      JSON.parse(await asRoot('get --prefix /deploysync/ -w json'))
        .kvs.filter(({ lease }) => lease)
        .map((each) => [each.key, each.create_revision]);
    const before = await election();
    expect(before).toHaveLength(3);
    let number = 0;
    const deploy = async () =>
      expect(await b.put('app', String(++number))).toMatchObject({ state: 'healthy', revision: { number } });
    for (const commands of [
      ['user add root:root-pass', 'user add agent:agent-pass', 'user grant-role agent root'],
      ['auth enable'],
      ['role add another'],
      ['auth disable'],
      ['auth enable'],
    ]) {
      for (const command of commands) await asRoot(command);
      await deploy();
    }
    // A token that was given later than the agents' has expired once etcd refuses it.
    if (kind === 'jwt') {
      const { client, logIn } = connect(
        etcd.endpoints[0],
        { auth: { username: 'root', password: 'root-pass' } },
        2000,
      );
      cluster.cleanups.push(() => client.close());
      await logIn();
      await until(() =>
        client.kv.range({ key: Buffer.from('any') }).then(
          () => false,
          () => true,
        ),
      );
      await deploy();
    }
    expect(await election()).toEqual(before);
    expect(a.output + b.output).not.toContain('etcd-unreachable');

    // Only its watch tells the follower that the master has gone.
    await a.stop();
    await until(async () => (await b.status()).master === 'b');
    await deploy();
  },
);
