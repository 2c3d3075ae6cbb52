import { realpathSync } from 'node:fs';
import { posix } from 'node:path';
import type { Item } from '../item.js';
import { parentOf } from '../path.js';

function spellingsOf(directory: string): string[] {
  try {
    return [directory, realpathSync(directory)];
  } catch {
    return [directory];
  }
}

const staysBelow = (path: string) => !/^\.{0,2}(?:\/|$)/.test(path);

/** An absolute path, as the content directory names it. Undefined if it lies outside. */
export const pathBelow = (directory: string, file: string): string | undefined =>
  spellingsOf(directory)
    .map((root) => posix.relative(root, file))
    .find(staysBelow);

/** The path in the content directory that a symlink names. Undefined for any other item, and for a link that leads out. */
export function targetOf({ relativePath, linkTarget }: Item, directory: string): string | undefined {
  if (linkTarget === undefined) return undefined;
  if (posix.isAbsolute(linkTarget)) return pathBelow(directory, linkTarget);
  return [posix.join(parentOf(relativePath), linkTarget).replace(/\/$/, '')].find(staysBelow);
}
