import { hkdfSync, randomBytes } from 'node:crypto';

export const MIN_SECRET_LENGTH = 32;

export function newSecret(): string {
  return randomBytes(32).toString('hex');
}

function derive(secret: string, purpose: string): Buffer {
  return Buffer.from(hkdfSync('sha256', secret, 'deploysync', purpose, 32));
}

export function transportKey(secret: string): Buffer {
  return derive(secret, 'transport key 1');
}

/** The token does not reveal the secret, so its holder cannot pose as an agent. */
export function apiToken(secret: string): string {
  return derive(secret, 'api token 1').toString('hex');
}
