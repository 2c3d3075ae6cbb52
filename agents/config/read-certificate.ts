import { createPrivateKey, X509Certificate, type KeyObject } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import type { Credentials } from '../../src/http/http-port.js';
import { messageOf } from '../../src/base/errors.js';
import { configError } from './config-error.js';
import { readTextFile } from './text-file.js';

export interface CertificateFiles {
  readonly certFile: string;
  readonly keyFile: string;
}

const WARNING_MS = 14 * 86_400_000;
const NOT_PEM = 'is not PEM text; convert it with openssl';

/** `certificate` is the first in the file. */
export function readPem(file: string, what: string): { pem: string; certificate: X509Certificate } {
  const pem = readTextFile(file, what, NOT_PEM);
  try {
    return { pem, certificate: new X509Certificate(pem) };
  } catch {
    throw configError(
      `the ${what} ${file} holds no certificate; give a PEM file, with "-----BEGIN CERTIFICATE-----"`,
    );
  }
}

function parseKey(pem: string, file: string): KeyObject {
  if (/^-----BEGIN ENCRYPTED|^Proc-Type: 4,ENCRYPTED/m.test(pem))
    throw configError(`the https.keyFile ${file} has a passphrase; write it without one, by "openssl pkey"`);
  try {
    return createPrivateKey(pem);
  } catch {
    throw configError(`the https.keyFile ${file} holds no private key; give the certificate's key, as PEM`);
  }
}

export function readCertificate({ certFile, keyFile }: CertificateFiles): {
  credentials: Credentials;
  certificate: X509Certificate;
} {
  const { pem: cert, certificate } = readPem(certFile, 'https.certFile');
  const key = readTextFile(keyFile, 'https.keyFile', NOT_PEM);
  if (!certificate.checkPrivateKey(parseKey(key, keyFile))) {
    throw configError(
      `the https.keyFile ${keyFile} is not the key of the certificate in ${certFile}; give the matching pair, with the server's certificate before its chain`,
    );
  }
  try {
    createSecureContext({ cert, key });
  } catch (error) {
    throw configError(`TLS cannot use ${certFile} and ${keyFile}: ${messageOf(error)}; issue them again`);
  }
  return { credentials: { cert, key }, certificate };
}

/** What is amiss with its dates. `valid`: clients still accept it. */
export function datesOf({ validFrom, validTo }: X509Certificate): { valid: boolean; text: string } | null {
  const [from, to, now] = [new Date(validFrom), new Date(validTo), Date.now()];
  if (now < from.getTime()) return { valid: false, text: `is not valid until ${from.toISOString()}` };
  if (now > to.getTime()) return { valid: false, text: `expired at ${to.toISOString()}` };
  // One that is issued for a few days is always near its end.
  const soonMs = Math.min(WARNING_MS, (to.getTime() - from.getTime()) / 5);
  return to.getTime() - now < soonMs ? { valid: true, text: `expires at ${to.toISOString()}` } : null;
}
