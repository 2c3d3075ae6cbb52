// Real agent processes on loopback. The tests, the chaos script and the benchmark all use this.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { isDeepStrictEqual } from 'node:util';
import { apiToken } from '../../dist/src/cluster/transport/secret.js';
import { fingerprint, readTree, writeTree } from './files.js';
import { startProxy } from './proxy.js';

export const MAIN = fileURLToPath(new URL('../../dist/agents/cli/main.js', import.meta.url));
// Node takes a tenth of a second to start with extra CAs, and loopback needs none.
const environment = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^DEPLOYSYNC_|^NODE_EXTRA_CA_CERTS$/.test(name)),
);

/** Resolves to the first result of `check` that is truthy. One that throws is tried again. */
export async function until(check, timeoutMs = 45_000, pollMs = 25) {
  const deadline = performance.now() + timeoutMs;
  for (let failure; ; await sleep(pollMs)) {
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      failure = error;
    }
    if (performance.now() > deadline) throw new Error(`never came true: ${check}\n${failure?.message ?? ''}`);
  }
}

/** `onSpawn` gets the process, to read its output while it runs. */
export function run(command, args, { onSpawn, ...options } = {}) {
  return new Promise((resolve) => {
    const child = execFile(
      command,
      args,
      { ...options, env: { ...environment, ...options.env } },
      (error, stdout, stderr) => resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
    onSpawn?.(child);
  });
}

export const cli = (args, options) => run(process.execPath, [MAIN, ...args], options);

class Node {
  output = '';

  constructor(cluster, name, config) {
    // An address of its own, so that its ports are the same after a restart and free in the meantime.
    this.host = `${cluster.subnet}.${cluster.nodes.length + 1}`;
    Object.assign(this, {
      cluster,
      name,
      config,
      home: join(cluster.root, name),
      listen: `${this.host}:17420`,
      url: `http://${this.host}:17421`,
    });
    this.dir = join(this.home, 'webapps');
    this.stateDir = join(this.home, 'state');
    fs.mkdirSync(this.dir, { recursive: true });
  }

  get running() {
    return this.process?.exitCode === null && this.process.signalCode === null;
  }

  /** `wrap` is a command to run it under. `config` stays for later starts. */
  spawn(config = {}, { env = {}, wrap = [], nodeFlags = [], main = MAIN } = this.options ?? {}) {
    this.config = { ...this.config, ...config };
    const { cluster, name, dir, stateDir, listen } = this;
    const peers = cluster.nodes.filter((node) => node !== this).map((node) => node.listen);
    const file = join(this.home, 'config.json');
    const own = {
      name,
      dir,
      stateDir,
      listen,
      http: this.url.slice('http://'.length),
      peers,
      secretFile: cluster.secretFile,
    };
    fs.writeFileSync(file, JSON.stringify({ ...own, ...cluster.config, ...this.config }));
    const [command, ...args] = [...wrap, process.execPath, ...nodeFlags, main, 'agent', '--config', file];
    this.process = spawn(command, args, {
      env: { ...environment, ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    for (const stream of [this.process.stdout, this.process.stderr])
      stream.on('data', (chunk) => (this.output += chunk));
    this.exited = once(this.process, 'close').then(([code, signal]) => code ?? signal);
    return this;
  }

  async start(config, options) {
    this.spawn(config, options);
    await until(async () => !this.running || (await this.request('/readyz')).ok);
    if (!this.running) throw new Error(`${this.name} ended: ${this.output}`);
    return this;
  }

  async stop(signal = 'SIGTERM') {
    if (this.running) this.process.kill(signal);
    return this.exited;
  }

  request(path, options = {}) {
    const headers = { Authorization: `Bearer ${this.cluster.token}`, Connection: 'close' };
    return fetch(this.url + path, { headers, signal: AbortSignal.timeout(20_000), ...options });
  }

  get = async (path) => (await this.request(path)).json();
  status = () => this.get('/status');
  decisions = async () => (await this.get('/decisions?limit=1000')).decisions;
  kept = async () => (await this.get('/kept?limit=1000')).kept;
  problem = (code) =>
    until(async () => (await this.status()).problems.find((problem) => problem.code === code));
  cli = (...args) => cli([...args, '--url', this.url, '--secret-file', this.cluster.secretFile]);

  /** Starts a command. `stdout` and `stderr` grow while it runs, and `done` resolves as `cli` does. */
  follow(...args) {
    const command = { stdout: '', stderr: '' };
    const onSpawn = (child) => {
      for (const name of ['stdout', 'stderr']) child[name].on('data', (text) => (command[name] += text));
    };
    command.done = cli([...args, '--url', this.url, '--secret-file', this.cluster.secretFile], { onSpawn });
    return command;
  }

  /** Deploys one file, and resolves to the answer's body. */
  put = async (name, body, query = '') =>
    (await this.request(`/deployments/${name}${query}`, { method: 'PUT', body, signal: null })).json();

  /** Opens the event stream. `text` grows with what arrives. */
  async events() {
    const stream = { text: '' };
    const { body } = await this.request('/events', { signal: null });
    void (async () => {
      for await (const chunk of body) stream.text += Buffer.from(chunk);
    })().catch(() => {});
    return stream;
  }

  /** The text of every kept file, and the raw tar of every kept directory. */
  async keptTexts() {
    return Promise.all((await this.kept()).map(async ({ id }) => (await this.request(`/kept/${id}`)).text()));
  }

  path = (path) => join(this.dir, path);
  has = (path) => fs.lstatSync(this.path(path), { throwIfNoEntry: false }) !== undefined;
  read = (path) => fs.readFileSync(this.path(path), 'utf8');
  files = () => readTree(this.dir);
  write = (files) => writeTree(this.dir, files);
  remove = (path) => fs.rmSync(this.path(path), { recursive: true });
  holds = (files) => until(() => isDeepStrictEqual(this.files(), files));
}

/** The folder is named after the subnet, so that no two clusters on a machine have the same addresses. */
function claimSubnet() {
  for (;;) {
    const numbers = [randomInt(1, 255), randomInt(1, 255)];
    const root = join(tmpdir(), `deploysync-test-${numbers.join('-')}`);
    try {
      fs.mkdirSync(root, 0o700);
      return { root, subnet: `127.${numbers.join('.')}` };
    } catch (error) {
      if (error.code !== 'EEXIST') throw error;
    }
  }
}

export class Cluster {
  nodes = [];
  proxies = [];
  cleanups = [];

  constructor(config = {}, secret = randomBytes(32).toString('hex')) {
    this.config = config;
    Object.assign(this, claimSubnet());
    this.secret = secret;
    this.token = apiToken(this.secret);
    this.secretFile = join(this.root, 'secret');
    fs.writeFileSync(this.secretFile, this.secret);
  }

  add(name, config = {}) {
    const node = new Node(this, name, config);
    this.nodes.push(node);
    return node;
  }

  /** A new directory that holds `files`, outside every node. */
  build(files) {
    const directory = fs.mkdtempSync(join(this.root, 'build-'));
    writeTree(directory, files);
    return directory;
  }

  /** Routes every link through a proxy. The advertised addresses lead nowhere, so there is no other way. */
  async proxyAll() {
    for (const [index, from] of this.nodes.entries()) {
      const proxies = await Promise.all(
        this.nodes
          .filter((_, other) => other !== index)
          .map(async (to) => Object.assign(await startProxy(to.listen), { from, to })),
      );
      this.proxies.push(...proxies);
      from.config = {
        ...from.config,
        peers: proxies.map((proxy) => proxy.address),
        advertise: `${from.host}:1`,
      };
    }
  }

  /** Cuts `side` off from the others, and waits until each has lost them and has a master. */
  async partition(...side) {
    for (const proxy of this.proxies) if (side.includes(proxy.from) !== side.includes(proxy.to)) proxy.cut();
    for (const node of this.nodes.filter(({ running }) => running)) {
      const own = this.nodes
        .filter((other) => other.running && side.includes(other) === side.includes(node))
        .map(({ name }) => name);
      await until(async () => {
        const { master, members } = await node.status();
        return (
          own.includes(master) &&
          members.every(({ name, state }) => own.includes(name) || state === 'unreachable')
        );
      });
    }
  }

  heal() {
    for (const proxy of this.proxies) proxy.heal();
  }

  bytesSentBy(node) {
    return this.proxies.reduce(
      (sum, proxy) =>
        sum + (proxy.from === node ? proxy.bytesToTarget : proxy.to === node ? proxy.bytesFromTarget : 0),
      0,
    );
  }

  /** Waits until the nodes agree on master and revision, and are in sync. Resolves to the revision number. */
  async inSync(nodes = this.nodes.filter(({ running }) => running), also = () => true) {
    const { number } = await until(async () => {
      const all = await Promise.all(nodes.map((node) => node.status()));
      const [{ master, revision }] = all;
      const agreed = all.every(
        (status) =>
          status.state === 'in-sync' &&
          status.role !== 'joining' &&
          status.master === master &&
          status.revision?.id === revision?.id,
      );
      if (!agreed || master === null)
        throw new Error(
          JSON.stringify(
            all.map(({ node, state, master, revision, problems }) => [
              node,
              state,
              master,
              revision?.number,
              problems,
            ]),
          ),
        );
      return also() && { number: revision?.number };
    });
    return number;
  }

  /** In sync, with identical directories that hold `files` if those are given. */
  converged(files, nodes = this.nodes.filter(({ running }) => running)) {
    return this.inSync(nodes, () => {
      const [first, ...others] = nodes.map((node) => fingerprint(node.dir));
      if (
        others.every((other) => isDeepStrictEqual(other, first)) &&
        (!files || isDeepStrictEqual(nodes[0].files(), files))
      )
        return true;
      throw new Error(JSON.stringify(nodes.map((node) => node.files())).slice(0, 2000));
    });
  }

  async stop() {
    await Promise.all(this.nodes.map((node) => node.stop('SIGKILL')));
    for (const proxy of this.proxies) proxy.close();
    for (const cleanup of this.cleanups.splice(0).reverse()) await cleanup();
  }

  async close() {
    await this.stop();
    // Node's own removal gives up on paths past PATH_MAX and on read-only directories.
    execFileSync('chmod', ['-R', 'u+rwx', this.root]);
    execFileSync('rm', ['-rf', this.root]);
  }
}
