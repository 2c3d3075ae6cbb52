import { fchownSync, fstatSync, lstatSync, renameSync } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import type { BuiltFiles } from '../store/built-files.js';
import type { Part } from '../store/objects.js';
import type { Address } from './libc.js';
import { getAttributes, setAttribute } from './xattrs.js';

/**
 * Puts a file that was built ahead in the place of the empty one at `address`, with the group, ACL and
 * label that this has inherited there. Returns its descriptor, or undefined if the empty one stays.
 */
export function takeBuilt(built: BuiltFiles | undefined, item: Part, address: Address): number | undefined {
  const file = built?.take(item);
  if (!file) return undefined;
  try {
    const [{ uid, gid }, stats] = [lstatSync(address), fstatSync(file.fd)];
    if (uid !== stats.uid || gid !== stats.gid) fchownSync(file.fd, uid, gid);
    const [wanted, present] = [getAttributes(address), getAttributes(file.path)];
    for (const name of new Set([...wanted.keys(), ...present.keys()])) {
      const value = wanted.get(name) ?? null;
      if (!value || !present.get(name)?.equals(value)) setAttribute(file.path, name, value);
    }
    renameSync(file.path, address);
    return file.fd;
  } catch (error) {
    built?.discard(file);
    if (codeOf(error) === undefined) throw error;
    return undefined;
  }
}
