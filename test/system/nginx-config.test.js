import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { newCluster, until } from '../support/cluster.js';
import { deployed, succeed } from '../support/deploys.js';
import { doctor, matching } from '../support/doctor.js';
import { writeTree } from '../support/files.js';
import { allServe, served, servedBy, startNginx } from '../support/servers.js';

const site = (text, more = '') =>
  `server { include ../listen; include snippets/tls; root webapps/www; location = /hello { return 200 "${text}"; } ${more} }\n`;

/** Debian's own files, with the paths that they name moved into each node's folder. */
function copyDebiansConfig({ dir }) {
  fs.cpSync('/etc/nginx', dir, { recursive: true, filter: (path) => !path.includes('-enabled/') });
  const main = fs
    .readFileSync(join(dir, 'nginx.conf'), 'utf8')
    .replace(/\/etc\/nginx\/|\/var\/log\/nginx\/|\/run\//g, '')
    .replace('worker_processes auto', 'worker_processes 2');
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  writeTree(dir, {
    'nginx.conf': main,
    'conf.d/temporary.conf': temporary.map((name) => `${name}_temp_path ${name};`).join('\n'),
    'snippets/tls': 'ssl_certificate tls/site.pem; ssl_certificate_key tls/site.pem;',
    'sites-available/default': site('one'),
    'tls/site.pem': certificate('first'),
    'www/index.html': 'index',
  });
  fs.symlinkSync('../sites-available/default', join(dir, 'sites-enabled/default'));
}

function certificate(name) {
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -subj /CN=${name}`;
  return execFileSync('openssl', request.split(' '), { encoding: 'utf8', stdio: 'pipe' });
}

async function certifiedName({ host }) {
  const socket = connect({ host, port: 18443, rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  const { CN } = socket.getPeerCertificate().subject;
  socket.destroy();
  return CN;
}

async function startNodes(names, config) {
  const cluster = newCluster({ server: 'nginx', ...config });
  const nodes = [...names].map((name) => cluster.add(name));
  fs.chmodSync(cluster.root, 0o755);
  fs.chmodSync(cluster.secretFile, 0o600);
  copyDebiansConfig(nodes[0]);
  for (const node of nodes) {
    writeTree(node.home, {
      listen: `listen ${node.host}:18080; listen ${node.host}:18443 ssl;`,
      'nginx/bin/nginx': `#!/bin/sh\nexec /usr/sbin/nginx -p '${node.home}' -c '${node.dir}/nginx.conf' "$@"\n`,
    });
    fs.chmodSync(join(node.home, 'nginx/bin/nginx'), 0o755);
    node.options = { env: { PATH: `${node.home}/nginx/bin:${process.env.PATH}` } };
    await node.start();
    await succeed(node, 'wait', '--local');
    node.nginx = await startNginx(node);
  }
  /** Deploys a copy of one of the first node's entries, with these files changed. */
  const deploy = (name, files) => {
    const build = cluster.build({});
    fs.cpSync(nodes[0].path(name), join(build, name), { recursive: true, verbatimSymlinks: true });
    writeTree(build, files);
    return nodes[0].cli('deploy', join(build, name));
  };
  const deploySite = (...text) => deploy('sites-available', { 'sites-available/default': site(...text) });
  return { cluster, nodes, deploy, deploySite };
}

const workersOf = ({
  nginx: {
    process: { pid },
  },
}) => fs.readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim().split(' ');
const says = (text) => ({ code: 0, stdout: expect.stringMatching(text) });
const refuses = (text) => ({ code: 1, stderr: expect.stringMatching(text) });

test("whatever Debian's config reads is tested and reloaded, and only nginx's own yes is a pass", async () => {
  const { cluster, nodes, deploy, deploySite } = await startNodes('ab');
  const [a, b] = nodes;
  expect(await deploySite('two')).toMatchObject(says('is healthy on 2 nodes'));
  expect(await servedBy(nodes, '/hello')).toEqual(['two', 'two']);
  expect(await deploy('tls', { 'tls/site.pem': certificate('second') })).toMatchObject(says('healthy on 2'));
  expect(await Promise.all(nodes.map(certifiedName))).toEqual(['second', 'second']);

  await until(() => workersOf(b).length === 2);
  const workers = workersOf(b);
  expect(await deploy('www', { 'www/index.html': 'new', 'www/sample.conf': 'no config' })).toMatchObject(
    says('unchecked'),
  );
  expect([await servedBy(nodes, '/'), workersOf(b)]).toEqual([['new', 'new'], workers]);

  // Neither a deployed typo nor one that is made on a node gets onto the other's disk.
  const { ctimeMs } = fs.statSync(b.path('sites-available/default'));
  expect(await deploySite('three', 'retrun 200;')).toMatchObject(
    refuses(/rolled back.*unknown directive "retrun" in \S+webapps\/sites-available\/default:1/),
  );
  a.write({ 'sites-available/default': site('three', 'lisen 80;') });
  await until(async () => (await a.status()).lastChange?.reason?.includes('"lisen"'));
  await until(() => a.read('sites-available/default') === site('two'));
  expect(await a.cli('wait')).toMatchObject({ code: 0 });
  expect([fs.statSync(b.path('sites-available/default')).ctimeMs, workersOf(b)]).toEqual([ctimeMs, workers]);

  // "nginx -t" and "nginx -s reload" both succeed on a port that is in use.
  const squatter = createServer().listen(0, b.host);
  await once(squatter, 'listening');
  cluster.cleanups.push(() => squatter.close());
  expect(await deploySite('four', `listen ${b.host}:${squatter.address().port};`)).toMatchObject(
    refuses(/rolled back.*nginx has refused the new config: bind\(\) .*Address already in use/),
  );
  expect(await servedBy(nodes, '/hello')).toEqual(['two', 'two']);

  b.write({ 'sites-available/default': site('five') });
  await allServe(nodes, '/hello', 'five');
  await succeed(b, 'wait');
  expect(await a.cli('rollback')).toMatchObject(says('healthy on 2'));
  expect(await servedBy(nodes, '/hello')).toEqual(['two', 'two']);

  await deploySite('six', 'open_file_cache max=10; proxy_temp_path webapps/spool;');
  await until(() => workersOf(b).length === 2);
  for (let round = 0; round < 4; round++) await allServe(nodes, '/index.html', 'new');
  await deploy('www', { 'www/index.html': 'past the cache' });
  expect(await servedBy(nodes, '/index.html')).toEqual(['past the cache', 'past the cache']);
  expect([a.has('spool'), (await deployed(a)).includes('spool')]).toEqual([true, false]);

  // A binary upgrade, which only a daemon makes. The pid file becomes the new master's.
  await b.nginx.stop();
  const pidFile = join(b.home, 'nginx.pid');
  const pid = () => (fs.existsSync(pidFile) ? Number(fs.readFileSync(pidFile, 'utf8')) : 0);
  const masters = [];
  const nextMaster = async () => {
    await until(() => ![0, ...masters].includes(pid()));
    masters.push(pid());
    await until(() => workersOf({ nginx: { process: { pid: pid() } } }).length === 2);
  };
  try {
    execFileSync(join(b.home, 'nginx/bin/nginx'), { stdio: 'ignore' });
    await nextMaster();
    process.kill(masters[0], 'SIGUSR2');
    await nextMaster();
    expect(await deploySite('seven')).toMatchObject(
      says(/Unchecked on b: the old master of a binary upgrade/),
    );
  } finally {
    for (const master of masters) process.kill(master);
  }
});

test('a stopped nginx is unchecked, still stops a typo, and starts with what was undeployed meanwhile gone', async () => {
  const { cluster, nodes, deploySite } = await startNodes('a', { rollout: { batchSize: 1 } });
  const [a] = nodes;
  const extra = cluster.build({ 'extra/more': 'location = /more { return 200 more; }' });
  await deploySite('two', 'include extra/*;');
  expect(await a.cli('deploy', join(extra, 'extra'))).toMatchObject(says('healthy on 1'));
  expect(await served(a, '/more')).toBe('more');
  expect(await doctor(a, { server: 'nginx' }, a.options)).toMatchObject({
    problems: [],
    fine: expect.stringMatching(/server: \S+nginx.conf loads config from/),
  });
  expect((await doctor(a, { server: 'nginx' }, { env: { PATH: '/nowhere' } })).problems).toEqual(
    matching(/cannot run nginx: it is not on the PATH => .*hooks.afterApply/),
  );

  await a.nginx.stop();
  expect(await a.cli('undeploy', 'extra')).toMatchObject(
    says(/Unchecked on a: nginx is not running[^]*unchecked/),
  );
  expect(await deploySite('three', 'retrun 200;')).toMatchObject(refuses(/unknown directive "retrun"/));
  expect((await doctor(a, { server: 'nginx' }, a.options)).notes).toMatch(/nginx is not running/);
  await a.stop();
  await a.nginx.start();
  expect([await served(a, '/hello'), await served(a, '/more')]).toEqual(['two', 404]);

  // A hook of the user's own gets no credit for a reload that it has not made.
  await a.start({ hooks: { afterApply: { command: 'nginx -s reload', paths: ['extra/'] } } });
  expect(await deploySite('four', 'include extra/*;')).toMatchObject(
    says(/Unchecked on a: nginx still runs its old workers/),
  );
  expect(await a.cli('deploy', join(extra, 'extra'))).toMatchObject(says('healthy on 1'));
  expect([await served(a, '/hello'), (await a.status()).problems]).toEqual(['four', []]);
});
