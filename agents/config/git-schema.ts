import { resolve } from 'node:path';
import { z } from 'zod';
import { pathFault } from '../../src/repository/path.js';
import { DAY_MS, duration, field, section, secretField, TEXT, written } from './fields.js';

/** As git tells them apart: anything else has a colon before its first slash. */
export const isLocalPath = (url: string): boolean => url !== '' && !/^-|^[^/]*:/.test(url);

function gitUrl(url: string): string | undefined {
  if (/\p{Cc}/u.test(url)) return undefined;
  if (isLocalPath(url)) return resolve(url);
  // A host that begins with a dash would reach ssh as an option, "ext::" runs a command, and "fd::" is no remote.
  if (/^(?:ext|fd):(?::|\/\/)|^(?:[\w+.-]+:\/\/)?(?:[^/]*@)?\[?-/i.test(url)) return undefined;
  return /^[\w+.-]+:(?::|\/\/).|^[^/:][^/]*:(?![:-]|\/\/)/.test(url) ? url : undefined;
}

/** git's own rules for a ref's name, and no start that would make it an option or a refspec. */
const BAD_REF = /^$|^[-+/]|[\p{Cc}\s~^:?*[\\]|\.\.|@\{|\/\/|(?:^|\/)\.|\.lock(?:\/|$)|[/.]$/u;

function subdirectory(given: string): string | undefined {
  const path = given.replace(/^(?:\.?\/)+|\/+$/g, '');
  if (path === '' || path === '.') return '';
  return pathFault(path) === null ? path : undefined;
}

export const gitSchema = z.strictObject(
  {
    url: secretField('a path, or a URL that git takes, such as https://host/site.git', gitUrl),
    ref: field<string, string>('a branch, tag or commit', (ref) =>
      BAD_REF.test(ref) || ref.length > 255 ? undefined : ref,
    ).default('main'),
    path: written(
      { schema: TEXT, write: () => '.' },
      field<string, string>('a directory within the repository', subdirectory),
    ).default(''),
    pollInterval: duration(', from 100ms to 7d', 100, 7 * DAY_MS).default(30_000),
  },
  section,
);
