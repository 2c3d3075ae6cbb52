// Debian's HAProxy, with the config that the manual gives.
import fs from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { onTestFailed } from 'vitest';
import { Daemon } from './daemon.js';
import { requirePackage, urlOf } from './servers.js';

const HAPROXY = '/usr/sbin/haproxy';
const MANUAL = fs.readFileSync(new URL('../../docs/load-balancer.md', import.meta.url), 'utf8');

/** The manual's first example in that language. */
export const exampleIn = (language) => MANUAL.split(`\`\`\`${language}\n`)[1].split('```')[0];

function replaced(config, replacements) {
  return replacements.reduce((result, [from, to]) => {
    if (!result.includes(from)) throw new Error(`the manual's config no longer has "${from}"`);
    return result.replace(from, to);
  }, config);
}

/** In front of the cluster's nodes, which are named as in the manual. Only addresses are changed. */
export async function startHaproxy(cluster) {
  requirePackage('haproxy', HAPROXY);
  const { root, subnet, nodes } = cluster;
  const [file, socket, address] = [
    join(root, 'haproxy.cfg'),
    join(root, 'admin.sock'),
    `${subnet}.200:18000`,
  ];
  const config = replaced(exampleIn('haproxy'), [
    ['/run/haproxy/admin.sock', socket],
    ['bind :80', `bind ${address}`],
    ['port 7421', `port ${new URL(nodes[0].url).port}`],
    ...nodes.map((node) => [`${node.name}:8080`, new URL(urlOf(node, '/')).host]),
  ]);
  fs.writeFileSync(file, config);

  /** The row of `show stat` for each server, by its name, and for the `BACKEND`. */
  async function stats() {
    const csv = await text(connect(socket).end('show stat\n'));
    const [columns, ...rows] = csv
      .slice('# '.length)
      .split('\n')
      .map((line) => line.split(','));
    const named = (row) => Object.fromEntries(columns.map((column, index) => [column, row[index]]));
    return Object.fromEntries(rows.filter(([proxy]) => proxy === 'shop').map((row) => [row[1], named(row)]));
  }

  const daemon = new Daemon(HAPROXY, ['-db', '-f', file], stats);
  cluster.cleanups.push(() => daemon.stop());
  onTestFailed(() => console.error(`--- HAProxy\n${daemon.output.slice(-6000)}`));
  await daemon.start();
  return {
    url: `http://${address}`,
    stats,
    /** For each time that it has taken a server out, how many it had left. */
    serversLeft: () =>
      Array.from(daemon.output.matchAll(/ is DOWN.* (\d+) active and/g), ([, count]) => Number(count)),
  };
}
