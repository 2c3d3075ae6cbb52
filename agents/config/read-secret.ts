import type { Secrets } from '../../src/cluster/transport/keyring.js';
import { MIN_SECRET_LENGTH, MOST_SECRETS } from '../../src/cluster/transport/secret.js';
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

function faultOf(line: string): string | null {
  if (line.startsWith('-----')) return 'is a PEM key or certificate, not a cluster secret';
  if (/\s#/.test(line)) return 'has a comment after it, which needs a line of its own';
  // Pasted from a chat or a web page, it would look the same as on the other nodes, and differ.
  if (/[\p{Cc}\p{Cf}]/u.test(line)) return 'holds a tab or an invisible character';
  if (/^(?:export +)?DEPLOYSYNC_\w+=|^secret: |^(["'`]).*\1$|^[“‘].*[”’]$/.test(line))
    return 'has quotes or a name around it, and must stand alone';
  return line.length < MIN_SECRET_LENGTH
    ? `is too short: it needs at least ${MIN_SECRET_LENGTH} characters`
    : null;
}

/** One secret a line, and comments that start with `#`. No message shows any of it. */
export function parseSecrets(text: string, file?: string): Secrets {
  const where = file === undefined ? '' : ` in ${file}`;
  const cure = 'make one with "deploysync keygen"';
  const lines = text.split('\n').map((line) => line.trim());
  const isSecret = (line: string) => line !== '' && !line.startsWith('#');
  const [first, ...others] = new Set(lines.filter(isSecret));
  if (first === undefined)
    throw configError(`the secret${where} is too short: there are only comments and empty lines; ${cure}`);
  for (const [index, line] of lines.entries()) {
    const fault = isSecret(line) && faultOf(line);
    if (fault)
      throw configError(
        `the secret${others.length > 0 ? ` on line ${index + 1}` : ''}${where} ${fault}; ${cure}`,
      );
  }
  if (others.length >= MOST_SECRETS)
    throw configError(
      `there are more than ${MOST_SECRETS} secrets${where}; remove those that are not in use`,
    );
  return [first, ...others];
}

export function readSecrets({ secret, secretFile }: SecretSource): Secrets {
  if (secret !== undefined) return parseSecrets(secret);
  if (secretFile !== undefined) return parseSecrets(readTextFile(secretFile, 'secret file'), secretFile);
  throw configError(
    'there is no cluster secret; run "deploysync keygen > secret" and pass --secret-file secret, or set DEPLOYSYNC_SECRET',
  );
}

/** The one that is used. */
export const readSecret = (source: SecretSource): string => readSecrets(source)[0];
