import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { PostgresPool } from '../../dist/src/stores/postgres-pool.js';
import { postgresSettingsOf } from '../../dist/src/stores/postgres-settings.js';
import { newCluster, run, until } from '../support/cluster.js';
import { doctor } from '../support/doctor.js';
import { startPostgres } from '../support/postgres.js';

const SESSION = `SELECT concat_ws(' ', current_user, current_database(),
  CASE WHEN ssl THEN version WHEN inet_client_addr() IS NULL THEN 'socket' ELSE 'plain' END, client_dn,
  current_setting('search_path'), current_setting('application_name')) AS session
  FROM pg_stat_ssl WHERE pid = pg_backend_pid()`;
const LOGINS = `local all all trust
hostssl all tls_only all scram-sha-256
hostnossl all plain_only all scram-sha-256
hostssl all by_cert all cert
host all trusted all trust
host all deploysync,odd all scram-sha-256
`;

let postgres, silent;
const path = (name) => join(postgres.root, name);
function write(name, text, mode = 0o600) {
  fs.mkdirSync(join(path(name), '..'), { recursive: true });
  fs.writeFileSync(path(name), text, { mode });
}

beforeAll(async () => {
  postgres = await startPostgres();
  const openssl = (command) =>
    execFileSync('openssl', command.split(' '), { cwd: postgres.root, stdio: 'ignore' });
  const make = (name, more = '') =>
    openssl(
      `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}.crt${more}`,
    );
  for (const name of ['ca', 'other']) make(name);
  make('server', ' -CA ca.crt -CAkey ca.key -addext subjectAltName=DNS:db.test');
  make('by_cert', ' -CA ca.crt -CAkey ca.key');
  openssl('pkey -in by_cert.key -aes128 -passout pass:open -out locked.key');
  openssl('pkey -in by_cert.key -outform der -out der.key');
  write('ca.cnf', '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1\n');
  write('index', '');
  for (const step of ['-gencrl -out empty.crl', '-revoke server.crt', '-gencrl -out revoked.crl'])
    openssl(`ca -config ca.cnf -cert ca.crt -keyfile ca.key ${step}`);
  const { uid, gid } = fs.statSync(path('data'));
  fs.chownSync(path('server.key'), uid, gid);
  const copy = (from, to) => write(to, fs.readFileSync(path(from)));
  copy('ca.crt', 'trusting/.postgresql/root.crt');
  copy('by_cert.crt', 'trusting/.postgresql/postgresql.crt');
  copy('by_cert.key', 'trusting/.postgresql/postgresql.key');
  copy('other.crt', 'misled/.postgresql/root.crt');
  const passwords = `# a comment\n*:1:*:*:wrong\n*:*:*:odd:a\\:b@c/d+e ?#%\\\\\n${postgres.host}:15432:postgres:deploysync:pg-s3cret\n`;
  write('trusting/.pgpass', passwords);
  write('misled/.pgpass', passwords, 0o644);
  write(
    'trusting/.pg_service.conf',
    `[other]\nport=1\n[shop]\nhost=${postgres.host}\nport=15432\nuser=trusted\ndbname=postgres\n`,
  );
  const url = `postgres://deploysync:pg-s3cret@${postgres.host}:15432/postgres`;
  const roles = ['tls_only', 'plain_only', 'by_cert', 'trusted'].map(
    (name) => `CREATE ROLE ${name} LOGIN PASSWORD 'p?#+w'`,
  );
  await postgres.query(url, [...roles, "CREATE ROLE odd LOGIN PASSWORD 'a:b@c/d+e ?#%\\'"].join(';'));
  await postgres.query(url, 'CREATE DATABASE "a/b c"');
  fs.writeFileSync(path('data/pg_hba.conf'), LOGINS);
  fs.appendFileSync(
    path('data/postgresql.conf'),
    "ssl=on\nssl_cert_file='../server.crt'\nssl_key_file='../server.key'\nssl_ca_file='../ca.crt'\n",
  );
  await postgres.query(url, 'SELECT pg_reload_conf()');
  await until(async () => (await postgres.query(url, 'SHOW ssl'))[0].ssl === 'on');
  silent = createServer((socket) => socket.on('error', () => {}).resume());
  await once(silent.listen(0, '127.0.0.1'), 'listening');
});

afterAll(() => (silent?.close(), postgres?.close()));

/** SERVER is the host and port, LOGIN a user with its password, NAMED the name in the certificate, and ~ the server's directory. */
const filled = (text) =>
  text
    .replace('NAMED', `LOGIN@db.test:15432/postgres?hostaddr=ADDRESS`)
    .replace('USUAL', 'LOGIN@SERVER/postgres')
    .replace('LOGIN', 'deploysync:pg-s3cret')
    .replaceAll('SERVER', 'ADDRESS:15432')
    .replaceAll('ADDRESS', postgres.host)
    .replace('SILENT', `127.0.0.1:${silent.address().port}`)
    .replace('SOCKET', encodeURIComponent(postgres.root))
    .replaceAll('~', postgres.root);
const urlOf = (text) => `postgresql://${filled(text)}`;
const environmentOf = (more) =>
  Object.fromEntries(
    Object.entries({ HOME: '~/none', PGAPPNAME: 'app', ...more }).map(([name, value]) => [
      name,
      filled(value),
    ]),
  );

async function ours(text, more) {
  let pool;
  try {
    pool = new PostgresPool(postgresSettingsOf(urlOf(text), environmentOf(more)));
    const client = await pool.connect();
    return (await client.query(SESSION).finally(() => client.release())).rows[0].session;
  } catch (error) {
    return `refused: ${error.message}`;
  } finally {
    pool?.close();
  }
}

const [trusting, misled] = [{ HOME: '~/trusting' }, { HOME: '~/misled' }];
const CERTIFICATE = 'by_cert@SERVER/postgres?sslcert=~/by_cert.crt';

// Each has a part of the session or of the refusal that both must come to.
test.each([
  ['USUAL', 'TLSv1.3'],
  ['USUAL?sslmode=disable', 'plain'],
  ['USUAL?sslmode=allow', 'plain'],
  ['USUAL?sslmode=prefer', 'TLS'],
  ['USUAL?sslmode=require', 'TLS'],
  ['USUAL?ssl=true', 'TLS'],
  ['USUAL', 'plain', { PGSSLMODE: 'disable' }],
  ['USUAL?sslmode=require', 'TLS', { PGSSLMODE: 'disable' }],
  ['tls_only:p?#+w@SERVER/postgres?sslmode=allow', 'TLS'],
  ['plain_only@SERVER/postgres?password=p?#+w', 'plain'],
  ['plain_only:p?#+w@SERVER/postgres?sslmode=require', /pg_hba/],
  ['USUAL?sslmode=verify-ca&sslrootcert=~/ca.crt', 'TLS'],
  ['USUAL?sslmode=verify-ca', 'TLS', trusting],
  ['USUAL?sslmode=verify-ca', /certificate/],
  ['USUAL?sslmode=verify-ca&sslrootcert=~/absent', /sslrootcert/],
  ['USUAL?sslmode=verify-full&sslrootcert=~/ca.crt', /does not match/],
  ['NAMED&sslmode=verify-full', 'TLS', { PGSSLROOTCERT: '~/ca.crt' }],
  ['NAMED&sslmode=verify-full&sslsni=0&sslcrl=~/empty.crl', 'TLS', trusting],
  ['NAMED&sslmode=verify-full&sslcrl=~/revoked.crl', /revoked/, trusting],
  ['USUAL?sslmode=require', /certificate/, misled],
  ['USUAL', 'plain', misled],
  ['USUAL?sslmode=require&sslrootcert=~/absent', 'TLS'],
  ['USUAL?ssl_max_protocol_version=TLSv1.2', 'TLSv1.2'],
  [`${CERTIFICATE}&sslkey=~/by_cert.key`, '/CN=by_cert'],
  [`${CERTIFICATE}&sslkey=~/der.key`, '/CN=by_cert'],
  [`${CERTIFICATE}&sslkey=~/locked.key&sslpassword=open`, '/CN=by_cert'],
  [`${CERTIFICATE}&sslkey=~/locked.key&sslpassword=wrong`, /sslpassword/],
  ['by_cert@SERVER/postgres', '/CN=by_cert', trusting],
  ['USUAL?channel_binding=require', 'TLS'],
  ['USUAL?channel_binding=require&sslmode=disable', /channel_binding/],
  ['trusted@SERVER/postgres?channel_binding=require', /channel_binding/],
  ['odd@SOCKET:15432/postgres?sslmode=verify-full', 'socket'],
  ['/postgres?host=~&port=15432&user=odd', 'socket'],
  ['odd@:15432/postgres', 'socket', { PGHOST: '~' }],
  [
    '',
    'odd postgres',
    {
      PGHOST: 'ADDRESS',
      PGPORT: '15432',
      PGUSER: 'odd',
      PGDATABASE: 'postgres',
      PGPASSWORD: 'a:b@c/d+e ?#%\\',
    },
  ],
  ['LOGIN@ADDRESS:1,[::1]:1,SERVER/postgres', 'TLS'],
  ['LOGIN@SILENT,SERVER/postgres?connect_timeout=2', 'TLS'],
  ['LOGIN@/postgres?host=~/none,ADDRESS&port=15432', 'TLS'],
  ['odd:wrong@SERVER,SOCKET:15432/postgres', /password authentication failed/],
  ['USUAL?target_session_attrs=read-write', 'TLS'],
  ['USUAL?target_session_attrs=prefer-standby', 'TLS'],
  ['USUAL?target_session_attrs=standby', /target_session_attrs/],
  ['USUAL?target_session_attrs=read-write&options=-cdefault_transaction_read_only%3Don', /read-only/],
  ['%6Fdd:a%3Ab%40c%2Fd+e%20%3F%23%25%5C@SERVER/a%2Fb%20c', 'odd a/b c'],
  ['USUAL?dbname=template1&application_name=a+b', 'a+b'],
  ['USUAL?options=-c%20search_path%3Dshop', ' shop '],
  ['USUAL', ' shop ', { PGOPTIONS: '-c search_path=shop' }],
  [
    'USUAL?keepalives_idle=30&keepalives_count=3&tcp_user_timeout=9000&gssencmode=disable&client_encoding=UTF8',
    'TLS',
  ],
  ['deploysync@SERVER/postgres', 'TLS', trusting],
  ['odd@SERVER/postgres?passfile=~/trusting/.pgpass', 'odd'],
  ['deploysync@SERVER/template1', /\.pgpass has none/, trusting],
  ['odd@SERVER/postgres', /0600/, misled],
  ['?service=shop&dbname=template1', 'trusted template1', { ...trusting, PGUSER: 'odd' }],
  ['?service=absent', /service absent/, trusting],
  ['USUAL?sslmode=requir', /sslmode must be/],
  ['USUAL?port=1,2', /port must/],
])('%s comes to %s, as with psql', async (text, expected, more = {}) => {
  const [found, psql] = await Promise.all([
    ours(text, more),
    run(join(postgres.bin, 'psql'), ['-XwAtc', SESSION, urlOf(text)], { env: environmentOf(more) }),
  ]);
  if (expected instanceof RegExp) {
    expect([psql.code, found]).toEqual([2, expect.stringMatching(/^refused/)]);
    expect(found).toMatch(expected);
  } else {
    expect(found).toBe(psql.stdout.trim() || psql.stderr);
    expect(found).toContain(expected);
  }
});

test.each([
  // What node-postgres takes, and psql does not.
  ['USUAL?sslmode=no-verify', /^deploysync .*TLS/, misled],
  ['USUAL?ssl=0', /plain/],
  ['USUAL?connect_timeout=5s', /^deploysync/],
  ['USUAL?uselibpqcompat=true&sslmode=require&schema=public&statement_timeout=5000&', /^deploysync .*TLS/],
  ['USUAL?options=-c+search_path%3Dshop', / shop /],
  ['odd:a:b@c%2Fd+e ?#%\\@SERVER/postgres', /^odd/],
  ['SERVER?user=odd&dbname=postgres&password=a:b@c%2Fd+e%20?#%\\', /^odd/],
  // What later versions of psql take.
  ['USUAL?require_auth=scram-sha-256&load_balance_hosts=random', /^deploysync/],
  ['USUAL?require_auth=!scram-sha-256', /^refused.*require_auth/],
  ['trusted@SERVER/postgres?require_auth=password', /^refused.*require_auth/],
  // What cannot be done here.
  ['USUAL?gssencmode=require', /^refused.*gssencmode/],
  ['USUAL?replication=database', /^refused.*replication/],
  ['SOCKET/postgres?requirepeer=postgres', /^refused.*requirepeer/],
  ['/postgres?host=@abstract', /^refused.*host/],
])('%s comes to %s', async (text, expected, more = {}) => {
  expect(await ours(text, more)).toMatch(expected);
});

test('an agent logs only JSON, warns of a parameter that it ignores, and refuses one that it cannot honour', async () => {
  const cluster = newCluster();
  const [a, b] = ['a', 'b'].map((name) => cluster.add(name));
  const storing = (text) => ({ stores: [{ type: 'postgres', url: urlOf(text) }] });
  const config = storing('deploysync@ADDRESS:1,SERVER/postgres?sslmode=verify-ca&sslmod=x');
  const env = environmentOf(trusting);
  await a.start(config, { env });
  expect((await a.put('app', 'one')).state).toBe('healthy');
  const lines = a.output
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(lines.filter(({ parameters }) => parameters)).toMatchObject([{ parameters: ['sslmod'] }]);
  expect((await doctor(a, config, { env })).notes).toMatch(/holds revision 1, but its URL has sslmod/);

  expect(await b.spawn(storing('USUAL?gssencmode=require')).exited).toBe(2);
  expect(b.output).toMatch(/gssencmode must be disable or prefer/);
  expect(b.output).not.toContain('s3cret');
});
