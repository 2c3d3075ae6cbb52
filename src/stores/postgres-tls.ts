import { createPrivateKey } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { checkServerIdentity, type ConnectionOptions, type PeerCertificate } from 'node:tls';
import { DeploysyncError } from '../base/errors.js';
import { tlsVersionOf } from './postgres-faults.js';
import { readIfThere } from './postgres-files.js';
import type { PostgresSettings } from './postgres-settings.js';

const CRL = /-----BEGIN X509 CRL-----[^-]+-----END X509 CRL-----/g;

/** Unlike Node, libpq also finds an IP address among the DNS names, or in the common name if no address is listed. */
function checkName(host: string, certificate: PeerCertificate): Error | undefined {
  const names = certificate.subjectaltname?.split(', ') ?? [];
  const byCommonName =
    certificate.subject.CN === host && !names.some((name) => name.startsWith('IP Address:'));
  if (isIP(host) !== 0 && (names.includes(`DNS:${host}`) || byCommonName)) return undefined;
  return checkServerIdentity(host, certificate);
}

function identityOf({ sslcert, sslkey, sslpassword, sslcertmode, certificateDirectory }: PostgresSettings) {
  if (sslcertmode === 'disable') return {};
  const cert = readIfThere(sslcert ?? join(certificateDirectory, 'postgresql.crt'), 'sslcert');
  if (!cert) return {};
  const path = sslkey ?? join(certificateDirectory, 'postgresql.key');
  const key = readIfThere(path, 'sslkey');
  if (!key)
    throw new DeploysyncError('config', `the client certificate has no key in ${path}; correct sslkey`);
  for (const form of [
    {},
    ...(['pkcs8', 'pkcs1', 'sec1'] as const).map((type) => ({ format: 'der' as const, type })),
  ]) {
    try {
      const opened = createPrivateKey({ key, passphrase: sslpassword ?? '', ...form });
      return { cert, key: opened.export({ format: 'pem', type: 'pkcs8' }) };
    } catch {
      // It may be in the next form.
    }
  }
  throw new DeploysyncError('config', `cannot open the key in ${path}; correct sslkey or sslpassword`);
}

function revocationsOf({ sslcrl, sslcrldir, certificateDirectory }: PostgresSettings): string[] {
  const listed = sslcrldir === undefined ? [] : readdirSync(sslcrldir).filter((name) => /\.r\d+$/.test(name));
  const files = listed.map((name) => join(sslcrldir ?? '', name));
  if (sslcrl !== undefined || sslcrldir === undefined)
    files.push(sslcrl ?? join(certificateDirectory, 'root.crl'));
  return files.flatMap((file) => readIfThere(file, 'sslcrl')?.toString().match(CRL) ?? []);
}

/** libpq checks the issuer in every mode once there is a root certificate, and the name only in `verify-full`. */
function trustOf(settings: PostgresSettings, host: string, publicly: boolean): ConnectionOptions {
  const { sslmode, sslrootcert, certificateDirectory } = settings;
  const byName = {
    rejectUnauthorized: true,
    checkServerIdentity: (_: string, given: PeerCertificate) => checkName(host, given),
  };
  if (sslmode === 'no-verify') return { rejectUnauthorized: false };
  if (publicly || sslrootcert === 'system') return byName;
  const ca = readIfThere(sslrootcert ?? join(certificateDirectory, 'root.crt'), 'sslrootcert');
  if (ca) {
    const name = sslmode === 'verify-full' ? {} : { checkServerIdentity: () => undefined };
    return { ...byName, ...name, ca, crl: revocationsOf(settings) };
  }
  if (!sslmode.startsWith('verify-')) return { rejectUnauthorized: false };
  if (sslrootcert === undefined) return byName;
  throw new DeploysyncError('config', `there is no root certificate in ${sslrootcert}; correct sslrootcert`);
}

/**
 * The ways to connect to a host, in the order to try them; false is without TLS. Each reads its files
 * when it is tried. With no `sslrootcert`, the authorities that Node trusts will also do, for that very name.
 */
export function transportsOf(settings: PostgresSettings, host: string): (() => ConnectionOptions | false)[] {
  const { sslmode, sslrootcert, sslsni = '1', certificateDirectory } = settings;
  const plain = () => false as const;
  const secure = (publicly: boolean) => () => ({
    ...identityOf(settings),
    ...trustOf(settings, host, publicly),
    servername: sslsni.startsWith('1') && isIP(host) === 0 ? host : undefined,
    minVersion: tlsVersionOf(settings.ssl_min_protocol_version) ?? 'TLSv1.2',
    maxVersion: tlsVersionOf(settings.ssl_max_protocol_version) ?? 'TLSv1.3',
  });
  if (host.startsWith('/') || sslmode === 'disable') return [plain];
  if (sslmode === 'allow') return [plain, secure(false)];
  if (sslmode === 'prefer') return [secure(false), plain];
  const byDefaultRoot =
    sslrootcert === undefined && readIfThere(join(certificateDirectory, 'root.crt'), 'sslrootcert');
  return byDefaultRoot ? [secure(false), secure(true)] : [secure(false)];
}
