import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { causeOf, codeOf, DeploysyncError } from '../base/errors.js';
import { withHome } from '../base/home.js';
import type { Parameters } from './postgres-url.js';

// The files that libpq reads besides a URL.

const MOST_FILE_BYTES = 4 * 1024 * 1024;
const SYSTEM_DIRECTORY = '/etc/postgresql-common';

export const inHome = (path: string, environment: NodeJS.ProcessEnv): string =>
  join(withHome(environment).HOME ?? '/', path);

/** Undefined if it is not there. */
export function readIfThere(path: string, parameter: string): Buffer | undefined {
  try {
    const stats = statSync(path);
    if (stats.isCharacterDevice()) return undefined;
    if (!stats.isFile() || stats.size > MOST_FILE_BYTES)
      throw new Error('it is no plain file of up to 4 MiB');
    return readFileSync(path);
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    throw new DeploysyncError(
      'config',
      `cannot read ${path}: ${causeOf(error)}; correct ${parameter}, or the file`,
    );
  }
}

const linesOf = (file: Buffer | undefined) => file?.toString().split(/\r?\n/) ?? [];

/** The section of pg_service.conf: the user's if that has it, and otherwise the system's. */
export function serviceNamed(name: string, environment: NodeJS.ProcessEnv): Parameters {
  const files = [
    environment.PGSERVICEFILE ?? inHome('.pg_service.conf', environment),
    join(environment.PGSYSCONFDIR ?? SYSTEM_DIRECTORY, 'pg_service.conf'),
  ];
  for (const file of files) {
    const lines = linesOf(readIfThere(file, 'PGSERVICEFILE')).map((line) => line.trim());
    const start = lines.indexOf(`[${name}]`);
    if (start < 0) continue;
    const section: Parameters = {};
    for (const line of lines.slice(start + 1)) {
      if (line.startsWith('[')) break;
      if (line === '' || line.startsWith('#')) continue;
      const [, key, value] = /^(\w+)=(.*)$/.exec(line) ?? [];
      if (key === undefined)
        throw new DeploysyncError(
          'config',
          `service ${name} in ${file} has a line that is not KEY=VALUE; correct it`,
        );
      section[key] ??= value;
    }
    return section;
  }
  throw new DeploysyncError('config', `service ${name} is in neither ${files.join(' nor ')}; add it to one`);
}

/** The password on the first line that matches: host, port, database and user, each as a list of its spellings. */
export function passwordIn(file: string, wanted: readonly (readonly string[])[]): string {
  const missing = (why: string) =>
    new DeploysyncError('config', `the server asks for a password, and ${file} ${why}`);
  const text = readIfThere(file, 'passfile');
  if (text && (statSync(file).mode & 0o077) !== 0)
    throw missing('is open to other users; set its mode to 0600');
  const plain = (field: string) => field.replace(/\\(.)/g, '$1');
  for (const line of linesOf(text)) {
    if (line.startsWith('#')) continue;
    const fields = Array.from(line.matchAll(/((?:\\.?|[^:\\])*)(?::|$)/g), ([, field = '']) => field);
    const password = fields[wanted.length];
    const fits = (names: readonly string[], index: number) =>
      fields[index] === '*' || names.includes(plain(fields[index] ?? ''));
    if (password && wanted.every(fits)) return plain(password);
  }
  throw missing('has none for it; put one there, in the URL or in PGPASSWORD');
}
