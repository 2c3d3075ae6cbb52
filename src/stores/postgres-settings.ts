import { DeploysyncError } from '../base/errors.js';
import { ownAccount } from '../base/home.js';
import { faultOf } from './postgres-faults.js';
import { inHome, serviceNamed } from './postgres-files.js';
import { isBadNumber, parsePostgresUrl, VARIABLES, type Parameters } from './postgres-url.js';

/** All that a connection needs, but for what its files hold. */
export type PostgresSettings = Parameters &
  Record<'user' | 'dbname' | 'sslmode' | 'passfile' | 'application_name' | 'certificateDirectory', string>;

/** In libpq's order: the URL, then its service, then the variables, then the defaults. */
export function postgresSettingsOf(url: string, environment: NodeJS.ProcessEnv): PostgresSettings {
  const parsed = parsePostgresUrl(url);
  if (!parsed)
    throw new DeploysyncError('config', 'a store needs a URL such as postgres://user@host/database');
  const service = parsed.parameters.service ?? environment.PGSERVICE;
  const layers: Parameters[] = [
    environment.PGREQUIRESSL?.startsWith('1') ? { sslmode: 'require' } : {},
    Object.fromEntries(Object.entries(VARIABLES).map(([key, name]) => [key, environment[name ?? '']])),
    service ? serviceNamed(service, environment) : {},
    parsed.parameters,
  ];
  const given: Parameters = {};
  for (const [key, value] of layers.flatMap((layer) => Object.entries(layer)))
    if (value !== undefined && !isBadNumber(key, value)) given[key] = value || undefined;
  const fault = faultOf({ ...given, host: given.host ?? given.hostaddr ?? '/' });
  if (fault !== undefined)
    throw new DeploysyncError(
      'config',
      `cannot use ${parsed.name}: ${fault}; correct it in the URL, its service or the PG variables`,
    );
  const user = given.user ?? ownAccount()?.username ?? environment.USER ?? '';
  const impliesTls = given.sslrootcert === 'system' || given.sslnegotiation === 'direct';
  return {
    ...given,
    user,
    dbname: given.dbname ?? user,
    sslmode: given.sslmode ?? (impliesTls ? 'verify-full' : 'prefer'),
    passfile: given.passfile ?? inHome('.pgpass', environment),
    application_name: given.application_name ?? given.fallback_application_name ?? 'deploysync',
    certificateDirectory: inHome('.postgresql', environment),
  };
}
