import { hkdfSync, randomBytes } from 'node:crypto';

export const MIN_SECRET_LENGTH = 32;
/** In force at one time. */
export const MOST_SECRETS = 4;

export function newSecret(): string {
  return randomBytes(32).toString('hex');
}

function derive(secret: string, purpose: string, salt: string | Buffer = 'deploysync'): Buffer {
  return Buffer.from(hkdfSync('sha256', secret, salt, purpose, 32));
}

export function transportKey(secret: string): Buffer {
  return derive(secret, 'transport key 1');
}

/** The token does not reveal the secret, so its holder cannot pose as an agent. */
export function apiToken(secret: string): string {
  return derive(secret, 'api token 1').toString('hex');
}

/** What a secret is called in logs, in listings and at the start of a handshake. */
export function fingerprintOf(secret: string): string {
  return derive(secret, 'fingerprint 1').toString('hex', 0, 6);
}

/** Shows that one end of one connection holds the secret. `binding` is exported from its TLS session. */
export function linkProof(secret: string, binding: Buffer, end: 'dialer' | 'listener'): Buffer {
  return derive(secret, `link proof 1 ${end}`, binding);
}
