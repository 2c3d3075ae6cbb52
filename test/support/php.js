import fs from 'node:fs';
import { join } from 'node:path';
import { onTestFailed } from 'vitest';
import { isRoot } from './cluster.js';
import { Daemon } from './daemon.js';
import { writeTree } from './files.js';
import { prepareNginx, requirePackage, startNginx } from './servers.js';

/** Starts Debian's PHP-FPM, with its own php.ini, behind an nginx whose `server` block holds `directives`. */
export async function startPhp(node, directives) {
  const name = fs.readdirSync('/usr/sbin').find((each) => each.startsWith('php-fpm'));
  const program = join('/usr/sbin', name ?? 'php-fpm');
  requirePackage('php-fpm', program);
  const base = join(node.home, 'php');
  const socket = join(base, 'socket');
  writeTree(base, {
    'fpm.conf': [
      ...['[global]', `error_log = ${base}/log`, '[www]', `listen = ${socket}`, 'listen.mode = 0666'],
      ...['pm = static', 'pm.max_children = 2', ...(isRoot ? ['user = www-data', 'group = www-data'] : [])],
    ].join('\n'),
  });
  prepareNginx(node);
  const conf = join(node.home, 'nginx/nginx.conf');
  const own = directives.replace(/unix:[^;]+/, `unix:${socket}`);
  fs.writeFileSync(
    conf,
    fs.readFileSync(conf, 'utf8').replace(/root .*\.conf;/, () => own),
  );
  // Otherwise opcache passes over files that are under 2 s old, and a quick test would never meet stale code.
  const args = ['-F', '-y', join(base, 'fpm.conf'), '-d', 'opcache.file_update_protection=0'];
  const fpm = new Daemon(program, args, () => fs.existsSync(socket));
  node.cluster.cleanups.push(() => fpm.stop());
  onTestFailed(() => console.error(`--- ${node.name}'s PHP-FPM\n${fpm.output}`));
  await fpm.start();
  await startNginx(node);
}
