import { constants } from 'node:os';
import { cString, errno, optional, systemError, type Address } from './libc.js';

// Extended attributes, in which Linux also keeps ACLs and SELinux labels. No call follows a symlink.

export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';

/** The kernel's limit for a value, and for the list of names. */
const MOST_BYTES = 64 * 1024;
const { ENODATA, EOPNOTSUPP, ENOSYS, EACCES } = constants.errno;

const list = optional('long llistxattr(const void *, void *, size_t)');
const get = optional('long lgetxattr(const void *, const void *, void *, size_t)');
const set = optional('int lsetxattr(const void *, const void *, const void *, size_t, int)');
const remove = optional('int lremovexattr(const void *, const void *)');

/** A name has one character for each byte. */
const cName = (name: string) => Buffer.from(`${name}\0`, 'latin1');

/** Asks for the size first, since most files have none, and the kernel clears as much memory as it is offered. */
function read(call: (into: Buffer | null, size: number) => number | undefined): Buffer | null {
  let size = call(null, 0) ?? 0;
  if (size === 0) return Buffer.alloc(0);
  if (size > 0) {
    const into = Buffer.allocUnsafe(MOST_BYTES);
    size = call(into, into.length) ?? 0;
    if (size >= 0) return Buffer.from(into.subarray(0, size));
  }
  const number = errno();
  if (number === ENODATA || number === EOPNOTSUPP || number === ENOSYS || number === EACCES) return null;
  throw systemError(number);
}

/** Null if it has none of that name that this user may read. */
export function getAttribute(address: Address, name: string): Buffer | null {
  const call = get();
  if (!call) return null;
  const [path, key] = [cString(address), cName(name)];
  return read((into, size) => call(path, key, into, size));
}

/** All that this user may read. */
export function getAttributes(address: Address): Map<string, Buffer> {
  const [path, found] = [cString(address), new Map<string, Buffer>()];
  const names = read((into, size) => list()?.(path, into, size))?.toString('latin1') ?? '';
  for (const name of names.split('\0').slice(0, -1)) {
    const value = getAttribute(address, name);
    if (value) found.set(name, value);
  }
  return found;
}

/** Null removes it. */
export function setAttribute(address: Address, name: string, value: Buffer | null): void {
  const [call, path, key] = [value ? set() : remove(), cString(address), cName(name)];
  if (!call) throw systemError(ENOSYS);
  if ((value ? call(path, key, value, value.length, 0) : call(path, key)) !== 0) throw systemError();
}
