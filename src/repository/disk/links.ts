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

/** The path in the content directory that a symlink names. Undefined for any other item, and for a link that leads out. */
export function targetOf({ relativePath, linkTarget }: Item, directory: string): string | undefined {
  if (linkTarget === undefined) return undefined;
  const paths = posix.isAbsolute(linkTarget)
    ? spellingsOf(directory).map((root) => posix.relative(root, linkTarget))
    : [posix.join(parentOf(relativePath), linkTarget).replace(/\/$/, '')];
  return paths.find((path) => !/^\.{0,2}(?:\/|$)/.test(path));
}
