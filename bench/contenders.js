// Each contender syncs `source` to `target`: `join` brings the empty target in, and `change` makes a
// change to the named files in the source and resolves once the target has it on disk.
import { fork, spawn, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { run, until } from '../test/support/agents.js';
import { startSshd } from '../test/support/sshd.js';

const PATIENCE_MS = 1_200_000;

function startProcess(cluster, command, args, env) {
  const child = spawn(command, args, { stdio: 'ignore', detached: true, env: { ...process.env, ...env } });
  const exited = once(child, 'exit');
  cluster.cleanups.push(() => process.kill(-child.pid, 'SIGKILL') && exited);
}

/** Resolves when the agent next logs the message. Polling would take CPU from what is being timed. */
export function logs(node, message) {
  return new Promise((resolve, reject) => {
    const listener = (chunk) =>
      chunk.includes(`"msg":"${message}"`) && resolve(node.process.stdout.off('data', listener));
    node.process.stdout.on('data', listener);
    node.exited.then(() => reject(new Error(`${node.name} ended: ${node.output.slice(-1000)}`)));
  });
}

async function deploysync(cluster, fill, { count = 2, countBytes = false } = {}) {
  const [first, ...others] = Array.from({ length: count }, (_, index) => cluster.add(`n${index + 1}`));
  if (countBytes) await cluster.proxyAll();
  fill(first.dir);
  await logs(first.spawn(), 'ready');
  return {
    source: first.dir,
    targets: others.map(({ dir }) => dir),
    join: () => Promise.all(others.map((node) => logs(node.spawn(), 'ready'))),
    async change(make) {
      const applied = others.map((node) => logs(node, 'applied'));
      make();
      await Promise.all(applied);
    },
    settle: () => cluster.inSync(),
    wireBytes: () => cluster.nodes.reduce((sum, node) => sum + cluster.bytesSentBy(node), 0),
  };
}

function twoDirectories(cluster, fill) {
  const [source, target] = ['source', 'target'].map((name) => join(cluster.root, name));
  for (const directory of [source, target]) fs.mkdirSync(directory);
  fill(source);
  return [source, target];
}

function byRsync(source, target, destination, flags = []) {
  let wireBytes = 0;
  const sync = async () => {
    const args = ['-a', '--delete', '--stats', '--no-h', ...flags, `${source}/`, destination];
    const { code, stdout, stderr } = await run('rsync', args);
    if (code !== 0) throw new Error(stderr);
    await run('sync', ['-f', target]);
    for (const [, bytes] of stdout.matchAll(/Total bytes \w+: (\d+)/g)) wireBytes += Number(bytes);
  };
  return {
    source,
    targets: [target],
    join: sync,
    change: (make) => sync(make()),
    settle() {},
    wireBytes: () => wireBytes,
  };
}

async function rsync(cluster, fill) {
  const [source, target] = twoDirectories(cluster, fill);
  const [host, config] = [`${cluster.subnet}.1`, join(cluster.root, 'rsyncd.conf')];
  const owner = process.getuid() === 0 ? 'uid = 0\ngid = 0\n' : '';
  fs.writeFileSync(
    config,
    `use chroot = no\nreverse lookup = no\nmunge symlinks = no\n${owner}[target]\npath = ${target}\nread only = no\n`,
  );
  startProcess(cluster, 'rsync', [
    '--daemon',
    '--no-detach',
    `--address=${host}`,
    '--port=18873',
    `--config=${config}`,
  ]);
  await until(() => once(connect(18873, host).end(), 'connect'));
  return byRsync(source, target, `rsync://${host}:18873/target/`);
}

/** Each run logs in anew. */
async function ssh(cluster, fill) {
  const [source, target] = twoDirectories(cluster, fill);
  const config = await startSshd(cluster.add('server'));
  return byRsync(source, target, `server:${target}/`, ['-e', `ssh -F ${config}`]);
}

/** It is told what has changed, and sends those files whole. */
async function floor(cluster, fill) {
  const [source, target] = twoDirectories(cluster, fill);
  const key = randomBytes(32).toString('hex');
  const start = (role, directory) => {
    const args = [role, directory, `${cluster.subnet}.1`, key];
    const child = fork(new URL('floor-process.js', import.meta.url), args, {
      env: { PATH: process.env.PATH },
    });
    const exited = once(child, 'exit');
    cluster.cleanups.push(() => child.kill('SIGKILL') && exited);
    const failed = () => exited.then(() => Promise.reject(new Error(`the floor's ${role} process ended`)));
    return { child, answer: () => Promise.race([once(child, 'message'), failed()]) };
  };
  const sender = start('send', source);
  await sender.answer();
  let receiver;
  return {
    source,
    targets: [target],
    join: () => (receiver = start('receive', target)).answer(),
    change(make, ...names) {
      make();
      sender.child.send(names);
      return receiver.answer();
    },
    settle() {},
    wireBytes: () => NaN,
  };
}

function syncthingConfig(self, all) {
  const off = [
    'globalAnnounceEnabled',
    'localAnnounceEnabled',
    'relaysEnabled',
    'natEnabled',
    'startBrowser',
    'crashReportingEnabled',
    'setLowPriority',
  ];
  return `<configuration version="36">
    <folder id="f" path="${self.dir}" type="sendreceive" rescanIntervalS="3600" fsWatcherEnabled="true" fsWatcherDelayS="1">
      ${all.map(({ id }) => `<device id="${id}"/>`).join('')}
    </folder>
    ${all.map(({ id, host }) => `<device id="${id}"><address>tcp://${host}:22000</address></device>`).join('')}
    <gui enabled="true" tls="false"><address>${self.host}:18384</address><apikey>bench</apikey></gui>
    <options>
      <listenAddress>tcp://${self.host}:22000</listenAddress>
      ${off.map((name) => `<${name}>false</${name}>`).join('')}
      <urAccepted>-1</urAccepted><autoUpgradeIntervalH>0</autoUpgradeIntervalH><stunKeepaliveStartS>0</stunKeepaliveStartS>
    </options>
  </configuration>`;
}

async function syncthing(cluster, fill, { count = 2 } = {}) {
  const nodes = Array.from({ length: count }, (_, index) => {
    const [home, dir] = ['home', 'dir'].map((name) => join(cluster.root, `${name}${index}`));
    fs.mkdirSync(join(dir, '.stfolder'), { recursive: true });
    const { stdout, stderr } = spawnSync('syncthing', ['generate', `--home=${home}`, '--no-default-folder'], {
      encoding: 'utf8',
    });
    return {
      home,
      dir,
      host: `${cluster.subnet}.${index + 1}`,
      id: /Device ID: (\S+)/.exec(stdout + stderr)[1],
    };
  });
  const [first, ...others] = nodes;
  const ask = async ({ host }, path) =>
    (await fetch(`http://${host}:18384/rest/${path}`, { headers: { 'X-API-Key': 'bench' } })).json();
  const start = (node) => {
    fs.writeFileSync(join(node.home, 'config.xml'), syncthingConfig(node, nodes));
    startProcess(
      cluster,
      'syncthing',
      ['serve', `--home=${node.home}`, '--no-browser', '--no-restart', '--no-upgrade'],
      { STNOUPGRADE: '1' },
    );
  };
  const folder = (node) => ask(node, 'db/status?folder=f');
  const stamp = (node, name) => String(fs.statSync(join(node.dir, name), { throwIfNoEntry: false })?.mtimeMs);
  fill(first.dir);
  start(first);
  const { localFiles } = await until(
    async () => (await folder(first)).state === 'idle' && folder(first),
    PATIENCE_MS,
    200,
  );
  const complete = async (node) => {
    const status = await folder(node);
    return (
      status.state === 'idle' &&
      status.localFiles >= localFiles &&
      status.needTotalItems === 0 &&
      Object.values((await ask(node, 'system/connections')).connections).some((peer) => peer.connected)
    );
  };
  return {
    source: first.dir,
    targets: others.map(({ dir }) => dir),
    join: () => Promise.all(others.map((node) => until(() => complete(node), PATIENCE_MS, 200, start(node)))),
    async change(make, ...names) {
      make();
      const arrived = (name) => others.every((node) => stamp(node, name) === stamp(first, name));
      await until(() => names.every(arrived), PATIENCE_MS, 5);
    },
    settle: () => until(async () => (await Promise.all(others.map(complete))).every(Boolean)),
    async wireBytes() {
      const { total } = await ask(first, 'system/connections');
      return total.inBytesTotal + total.outBytesTotal;
    },
  };
}

export const contenders = {
  deploysync: { title: 'deploysync', start: deploysync, needs: [] },
  rsync: { title: 'rsync', start: rsync, needs: ['rsync'] },
  ssh: { title: 'rsync over SSH', start: ssh, needs: ['rsync', 'ssh', '/usr/sbin/sshd'] },
  syncthing: { title: 'Syncthing', start: syncthing, needs: ['syncthing'] },
  floor: { title: 'plain Node', start: floor, needs: [] },
};
