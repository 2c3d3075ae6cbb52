import { execFileSync } from 'node:child_process';
import { randomBytes, randomInt } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { Daemon } from './daemon.js';

const INSTALLED = '/usr/lib/postgresql';

/** A real PostgreSQL on loopback. It refuses to run as root, and so then runs as nobody. */
export async function startPostgres() {
  const bin = join(INSTALLED, fs.readdirSync(INSTALLED).sort().at(-1), 'bin');
  const root = fs.mkdtempSync(join(tmpdir(), 'deploysync-postgres-'));
  const user = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {};
  const options = { ...user, cwd: root };
  const host = `127.${randomInt(1, 255)}.${randomInt(1, 255)}.1`;
  fs.writeFileSync(join(root, 'password'), 'pg-s3cret');
  if (user.uid) execFileSync('chown', ['-R', '65534:65534', root]);
  execFileSync(
    join(bin, 'initdb'),
    [
      '-D',
      'data',
      '-U',
      'deploysync',
      '-A',
      'password',
      '--pwfile',
      'password',
      '--no-sync',
      '--locale',
      'C',
    ],
    options,
  );
  const urlOf = (database, address = `${host}:15432`) =>
    `postgres://deploysync:pg-s3cret@${address}/${database}`;
  const query = async (url, text) => {
    const client = new pg.Client(url).on('error', () => {});
    await client.connect();
    return (await client.query(text).finally(() => client.end())).rows;
  };
  const server = new Daemon(
    join(bin, 'postgres'),
    ['-D', 'data', '-h', host, '-p', '15432', '-k', root],
    () => query(urlOf('postgres'), 'SELECT'),
    options,
  );
  await server.start();
  return {
    server,
    bin,
    host,
    /** It holds the socket, and the server's files in `data`. */
    root,
    query,
    /** Resolves to the URL of an empty database. */
    async newDatabase() {
      const name = `test_${randomBytes(6).toString('hex')}`;
      await query(urlOf('postgres'), `CREATE DATABASE ${name}`);
      return urlOf(name);
    },
    /** As in a crash: it ends at once, and recovers at the next start. */
    crash: () => server.stop('SIGQUIT'),
    async close() {
      await server.stop('SIGQUIT');
      fs.rmSync(root, { recursive: true });
    },
  };
}
