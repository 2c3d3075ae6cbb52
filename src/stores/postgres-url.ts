import { unescape } from 'node:querystring';

/** Connection parameters, by libpq's keywords. */
export type Parameters = Partial<Record<string, string>>;

/** Each keyword of libpq, and the variable that stands in for it. */
export const VARIABLES: Readonly<Record<string, string | null>> = {
  application_name: 'PGAPPNAME',
  channel_binding: 'PGCHANNELBINDING',
  client_encoding: null,
  connect_timeout: 'PGCONNECT_TIMEOUT',
  dbname: 'PGDATABASE',
  fallback_application_name: null,
  gssdelegation: null,
  gssencmode: 'PGGSSENCMODE',
  gsslib: null,
  host: 'PGHOST',
  hostaddr: 'PGHOSTADDR',
  keepalives: null,
  keepalives_count: null,
  keepalives_idle: null,
  keepalives_interval: null,
  krbsrvname: null,
  load_balance_hosts: 'PGLOADBALANCEHOSTS',
  max_protocol_version: null,
  min_protocol_version: 'PGMINPROTOCOLVERSION',
  oauth_client_id: null,
  oauth_issuer: null,
  options: 'PGOPTIONS',
  passfile: 'PGPASSFILE',
  password: 'PGPASSWORD',
  port: 'PGPORT',
  replication: null,
  require_auth: 'PGREQUIREAUTH',
  requirepeer: 'PGREQUIREPEER',
  scram_client_key: null,
  service: 'PGSERVICE',
  ssl_max_protocol_version: 'PGSSLMAXPROTOCOLVERSION',
  ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
  sslcert: 'PGSSLCERT',
  sslcertmode: 'PGSSLCERTMODE',
  sslcompression: null,
  sslcrl: 'PGSSLCRL',
  sslcrldir: 'PGSSLCRLDIR',
  sslkey: 'PGSSLKEY',
  sslmode: 'PGSSLMODE',
  sslnegotiation: 'PGSSLNEGOTIATION',
  sslpassword: null,
  sslrootcert: 'PGSSLROOTCERT',
  sslsni: 'PGSSLSNI',
  target_session_attrs: 'PGTARGETSESSIONATTRS',
  tcp_user_timeout: null,
  user: 'PGUSER',
};

/** node-postgres has these, and libpq has not. */
export const SESSION_TIMEOUTS = ['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout'];
const KNOWN = new Set([
  ...Object.keys(VARIABLES),
  ...SESSION_TIMEOUTS,
  'ssl',
  'requiressl',
  'uselibpqcompat',
]);

const NUMBERS = [
  'connect_timeout',
  'keepalives',
  'keepalives_idle',
  'keepalives_interval',
  'keepalives_count',
  'tcp_user_timeout',
];

/** Earlier releases passed such a value over, so it must not keep an agent from starting. */
export const isBadNumber = (key: string, value: string): boolean =>
  NUMBERS.includes(key) && !/^\s*(?:[+-]?\d+\s*)?$/.test(value);

/** Only `true` is libpq's; the rest are node-postgres's. */
const MODE_BY_SSL: Parameters = {
  true: 'require',
  1: 'verify-full',
  0: 'disable',
  false: 'disable',
  'no-verify': 'no-verify',
};

const LOGIN_ENDS = new RegExp(`/|\\?(?:${[...KNOWN].join('|')})=|$`);

export interface PostgresUrl {
  readonly parameters: Parameters;
  /** The names in its query that mean nothing here, or whose value does not. */
  readonly unknown: readonly string[];
  /** The hosts and the database, with no credentials. */
  readonly name: string;
}

/** Undefined if it is no such URL. It is not `URL`'s grammar: it has several hosts, no fragment, and `+` is no space. */
export function parsePostgresUrl(url: string): PostgresUrl | undefined {
  const [, all] = /^postgres(?:ql)?:\/\/(.*)$/s.exec(url) ?? [];
  if (all === undefined) return undefined;
  const at = all.slice(0, all.search(LOGIN_ENDS)).lastIndexOf('@');
  const [, user = '', password = ''] = /^([^:]*):?(.*)$/s.exec(all.slice(0, Math.max(0, at))) ?? [];
  const [, servers = '', path = '', query = ''] = /^([^/?]*)([^?]*)\??(.*)$/s.exec(all.slice(at + 1)) ?? [];
  const places = servers
    .split(',')
    .map((server) => /^(?:\[([^\]]+)\]|([^:[\]]*))(?::([\d%]*))?$/.exec(server));
  if (places.includes(null)) return undefined;
  const given = {
    user,
    password,
    host: places.map((place) => place?.[1] ?? place?.[2]).join(),
    port: places.map((place) => place?.[3]).join(),
    dbname: path.slice(1),
  };
  const parameters: Parameters = {};
  for (const [key, value] of Object.entries(given)) if (value !== '') parameters[key] = unescape(value);
  const unknown: string[] = [];
  for (const pair of query.split('&')) {
    const [, name, raw = ''] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
    if (name === undefined) continue;
    const key = unescape(name);
    // A form encoder writes `-c+name`, which no server takes.
    const value = unescape(key === 'options' && /^-c\+|\+-[c-]/.test(raw) ? raw.replaceAll('+', ' ') : raw);
    if (!KNOWN.has(key) || isBadNumber(key, value)) unknown.push(key);
    else if (key === 'ssl') parameters.sslmode ??= MODE_BY_SSL[value] ?? value;
    else if (key === 'requiressl') parameters.sslmode ??= value.startsWith('1') ? 'require' : 'prefer';
    else parameters[key] = value;
  }
  const inQuery = (key: string) => (new RegExp(`(?:^|&)${key}=`).test(query) ? parameters[key] : undefined);
  const where =
    inQuery('host') ??
    (servers || (parameters.hostaddr ?? parameters.service ?? (at < 0 ? '' : 'localhost')));
  const dbname = inQuery('dbname');
  const name = `postgres://${where}${dbname === undefined ? path.replace(/.*@/s, '/') : `/${dbname}`}`;
  return { parameters, unknown, name };
}
