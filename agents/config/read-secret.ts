import { MIN_SECRET_LENGTH } from '../../src/cluster/secret.js';
import { configError } from './config-error.js';
import { readTextFile } from './text-file.js';

export interface SecretSource {
  readonly secret?: string | undefined;
  readonly secretFile?: string | undefined;
}

export function secretFromEnvironment(environment: NodeJS.ProcessEnv): SecretSource | undefined {
  const { DEPLOYSYNC_SECRET: secret, DEPLOYSYNC_SECRET_FILE: secretFile } = environment;
  if (secret) return { secret };
  return secretFile ? { secretFile } : undefined;
}

/** No message shows any of it. */
export function readSecret({ secret, secretFile }: SecretSource): string {
  const text = secret ?? (secretFile === undefined ? undefined : readTextFile(secretFile, 'secret file'));
  if (text === undefined) {
    throw configError(
      'there is no cluster secret; run "deploysync keygen > secret" and pass --secret-file secret, or set DEPLOYSYNC_SECRET',
    );
  }
  const trimmed = text.trim();
  const where = secret === undefined ? `the secret in ${secretFile ?? ''}` : 'the secret';
  if (trimmed.length < MIN_SECRET_LENGTH) {
    throw configError(
      `${where} is too short: it needs at least ${MIN_SECRET_LENGTH} characters; make one with "deploysync keygen"`,
    );
  }
  if (trimmed.includes('\n'))
    throw configError(`${where} has more than one line; make one with "deploysync keygen"`);
  return trimmed;
}
