import { hostname } from 'node:os';
import { createSecureContext, rootCertificates } from 'node:tls';
import type { Coordinator } from '../src/cluster/membership/coordinator.js';
import type { Identity } from '../src/cluster/schemas.js';
import { messageOf } from '../src/base/errors.js';
import type { Problems } from '../src/base/problems.js';
import type { Config } from './config/check-config.js';
import { configError } from './config/config-error.js';
import { readTextFile } from './config/text-file.js';

function credentialsOf({ caFile, certFile, keyFile }: Config['coordinator']) {
  if ((caFile ?? certFile) === undefined) return undefined;
  const read = (file: string | undefined, what: string) =>
    file === undefined ? undefined : Buffer.from(readTextFile(file, `etcd ${what} file`));
  const [ca, cert, key] = [read(caFile, 'CA'), read(certFile, 'certificate'), read(keyFile, 'key')];
  try {
    if (ca && !ca.includes('-----BEGIN CERTIFICATE-----')) throw new Error('caFile holds no PEM certificate');
    createSecureContext({ ca, cert, key });
  } catch (error) {
    throw configError(`coordinator: cannot use its TLS files: ${messageOf(error)}`);
  }
  return {
    rootCertificate: ca ?? Buffer.from(rootCertificates.join('\n')),
    certChain: cert,
    privateKey: key,
  };
}

/** Undefined for the built-in coordinator. */
export function etcdSettingsOf(config: Config) {
  const { type, endpoints = [], prefix, user, password, passwordFile } = config.coordinator;
  if (type !== 'etcd') return undefined;
  return {
    endpoints,
    prefix: `${prefix.replace(/\/+$/, '')}/${config.cluster}/`,
    failureTimeoutMs: config.failureTimeout,
    credentials: credentialsOf(config.coordinator),
    auth:
      user === undefined
        ? undefined
        : {
            username: user,
            password: password ?? readTextFile(passwordFile ?? '', 'etcd password file').trim(),
          },
  };
}

/** Undefined for the built-in coordinator. The etcd client is loaded only here. */
export async function loadCoordinator(
  config: Config,
): Promise<((identity: Identity, problems: Problems) => Coordinator) | undefined> {
  const settings = etcdSettingsOf(config);
  if (!settings) return undefined;
  const { EtcdCoordinator } = await import('../src/etcd/etcd-coordinator.js');
  return ({ name, instance, address }, problems) =>
    new EtcdCoordinator(
      settings,
      { name, instance, address: address.startsWith(':') ? hostname() + address : address },
      problems,
    );
}
