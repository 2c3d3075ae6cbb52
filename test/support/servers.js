// Debian's app servers, each run in the foreground from a node's own folder, on that node's loopback address.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { onTestFailed } from 'vitest';
import { until } from './agents.js';
import { Daemon } from './daemon.js';
import { writeTree } from './files.js';

const PORT = 18080;
const NGINX = '/usr/sbin/nginx';

export const urlOf = (node, path) => `http://${node.host}:${PORT}${path}`;

/** The body of a 200 from the node's server, or else the status. Each request has its own connection. */
export function served(node, path) {
  return new Promise((resolve, reject) => {
    get(urlOf(node, path), { agent: false, signal: AbortSignal.timeout(30_000) }, (response) => {
      let body = '';
      response.on('data', (chunk) => (body += chunk)).on('error', reject);
      response.on('end', () => resolve(response.statusCode === 200 ? body : response.statusCode));
    }).on('error', reject);
  });
}

export const servedBy = (nodes, path) => Promise.all(nodes.map((node) => served(node, path)));
export const allServe = (nodes, path, answer) =>
  until(async () => (await servedBy(nodes, path)).every((each) => each === answer), 45_000, 100);

export function requirePackage(name, path) {
  if (!fs.existsSync(path)) throw new Error(`${path} is missing; install Debian's ${name}`);
}

async function startServer(node, command, args) {
  const server = new Daemon(command, args, () => served(node, '/').then(() => true), { cwd: node.home });
  node.cluster.cleanups.push(() => server.stop());
  onTestFailed(() => console.error(`--- ${node.name}'s server\n${server.output.slice(-4000)}`));
  return server.start();
}

/**
 * Has the node's nginx serve `site/` and include `conf/*.conf` of the content directory. The agent
 * finds an `nginx` first on its PATH that reaches this one, and never the machine's own.
 */
export function prepareNginx(node) {
  requirePackage('nginx', NGINX);
  const base = join(node.home, 'nginx');
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  writeTree(base, {
    'bin/nginx': `#!/bin/sh\nexec ${NGINX} -p '${base}' -c '${base}/nginx.conf' -e stderr "$@"\n`,
    'nginx.conf': `pid ${base}/pid; error_log stderr; user nobody nogroup; events {}
      http {
        access_log off; ${temporary.map((name) => `${name}_temp_path ${base}/${name};`).join(' ')}
        server { listen ${node.host}:${PORT}; root ${node.dir}/site; include ${node.dir}/conf/*.conf; }
      }`,
  });
  fs.chmodSync(join(base, 'bin/nginx'), 0o755);
  // The workers of an nginx that root starts are another user's.
  fs.chmodSync(node.cluster.root, 0o755);
  node.options = { env: { PATH: `${base}/bin:${process.env.PATH}` } };
}

export const startNginx = (node) =>
  startServer(node, join(node.home, 'nginx/bin/nginx'), ['-g', 'daemon off;']);

/** The path of a new archive that a real server can unpack. */
export function buildWar(cluster, name, files) {
  const path = join(cluster.build({}), 'archive.zip');
  execFileSync('zip', ['-qr', path, '.'], { cwd: cluster.build(files) });
  fs.renameSync(path, join(path, '..', name));
  return join(path, '..', name);
}

/** The files of an app that unpacks, but does not start. */
export const BROKEN_APP = {
  'WEB-INF/web.xml': '<web-app><listener><listener-class>no.Such</listener-class></listener></web-app>',
};
