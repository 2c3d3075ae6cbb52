import { isIP } from 'node:net';
import type { Parameters } from './postgres-url.js';

export const TLS_VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const;
const MOST_HOSTS = 16;
const AUTH_METHODS = ['none', 'password', 'md5', 'scram-sha-256', 'gss', 'sspi', 'oauth'];
const UNSUPPORTED = ['oauth_client_id', 'oauth_issuer', 'scram_client_key'];

/** What each may be here. libpq has further values for `gssencmode`, `sslcertmode` and the last two. */
const CHOICES: Record<string, readonly string[]> = {
  sslmode: ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'],
  sslnegotiation: ['postgres', 'direct'],
  channel_binding: ['disable', 'prefer', 'require'],
  target_session_attrs: ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby'],
  load_balance_hosts: ['disable', 'random'],
  gssencmode: ['disable', 'prefer'],
  sslcertmode: ['disable', 'allow'],
  min_protocol_version: ['3.0'],
  replication: ['false', 'off', 'no', '0'],
};

export const listOf = (value: string | undefined): string[] => (value ? value.split(',') : []);

export const tlsVersionOf = (given: string | undefined) =>
  TLS_VERSIONS.find((version) => version.toLowerCase() === given?.toLowerCase());

function faultOfPlaces({ host, hostaddr, port, requirepeer }: Parameters): string | undefined {
  const [hosts, addresses, ports] = [listOf(host), listOf(hostaddr), listOf(port)];
  const count = addresses.length || hosts.length;
  if (count > MOST_HOSTS) return `host may list at most ${MOST_HOSTS} servers`;
  if (hosts.some((each) => each.startsWith('@')))
    return "host cannot be an abstract socket; name the socket's directory";
  if (addresses.some((each) => each !== '' && isIP(each) === 0)) return 'hostaddr must hold IP addresses';
  if (hosts.length > 0 && hosts.length !== count) return 'hostaddr must have as many entries as host';
  if (
    ports.some(
      (each) => each !== '' && !(/^\s*\d+\s*$/.test(each) && Number(each) >= 1 && Number(each) <= 65_535),
    )
  )
    return 'port must be a number from 1 to 65535';
  if (count > 0 && ports.length > 1 && ports.length !== count)
    return 'port must have one entry, or as many as host';
  if (requirepeer && addresses.length === 0 && hosts.some((each) => /^\/|^$/.test(each)))
    return "requirepeer is not supported; take it out, and let only the server's user write to the socket's directory";
  return undefined;
}

/** Why these cannot be used, with the parameter named. It quotes no value, which may be part of a password. */
export function faultOf(parameters: Parameters): string | undefined {
  const { sslmode, sslnegotiation, sslrootcert, require_auth: requireAuth } = parameters;
  for (const [key, choices] of Object.entries(CHOICES))
    if (parameters[key] && !choices.includes(parameters[key]))
      return `${key} must be ${choices.join(', ').replace(/, ([^,]*)$/, ' or $1')}`;
  for (const key of ['ssl_min_protocol_version', 'ssl_max_protocol_version'])
    if (parameters[key] && !tlsVersionOf(parameters[key]))
      return `${key} must be one of ${TLS_VERSIONS.join(', ')}`;
  for (const key of UNSUPPORTED)
    if (parameters[key]) return `${key} is not supported; use a password or a client certificate`;
  for (const [key, value] of Object.entries(parameters))
    if (value?.includes('\0')) return `${key} cannot hold %00`;
  const methods = listOf(requireAuth);
  if (
    methods.some(
      (each) =>
        !AUTH_METHODS.includes(each.replace(/^!/, '')) || (each[0] === '!') !== (requireAuth?.[0] === '!'),
    )
  )
    return `require_auth must list some of ${AUTH_METHODS.join(', ')}, all with "!" or all without`;
  if (sslnegotiation === 'direct' && /^(?:disable|allow|prefer)$/.test(sslmode ?? ''))
    return 'sslnegotiation=direct needs sslmode=require, or a stricter one';
  if (sslrootcert === 'system' && sslmode && sslmode !== 'verify-full')
    return 'sslrootcert=system needs sslmode=verify-full';
  return faultOfPlaces(parameters);
}
