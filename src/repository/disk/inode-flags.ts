import { closeSync, constants, openSync } from 'node:fs';
import { optional, systemError, type Address } from './libc.js';

/** What `chattr` has set on a directory for its new entries to inherit. */
export interface InodeFlags {
  readonly flags: number;
  /** Of a project quota. */
  readonly project: number;
}

// From linux/fs.h. Other processors number their requests differently.
const KNOWN_ARCHES = ['x64', 'arm64'];
const [GET_FLAGS, SET_FLAGS] = [0x80086601, 0x40086602];
const [GET_XATTR, SET_XATTR] = [0x801c581f, 0x401c5820];
const [XATTR_BYTES, PROJECT_AT] = [28, 12];
const PROJECT_INHERIT = 0x20000000;
/** The letters c, S, d, A, m, D, C and P. */
const INHERITED = 0x4 | 0x8 | 0x40 | 0x80 | 0x400 | 0x10000 | 0x800000 | PROJECT_INHERIT;

const ioctl = optional('int ioctl(int, unsigned long, void *)');

/** The kernel neither links nor moves a file of another project into such a directory. */
export const bindsToProject = ({ flags }: InodeFlags): boolean => (flags & PROJECT_INHERIT) !== 0;

function withDirectory<Result>(
  address: Address,
  use: (request: (number: number, data: Buffer) => boolean) => Result,
): Result {
  const call = KNOWN_ARCHES.includes(process.arch) ? ioctl() : null;
  const fd = openSync(address, constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW);
  try {
    return use((number, data) => call?.(fd, number, data) === 0);
  } finally {
    closeSync(fd);
  }
}

/** None where the filesystem has none, or the directory may not be read. */
export function getInodeFlags(address: Address): InodeFlags {
  const [flags, xattr] = [Buffer.alloc(8), Buffer.alloc(XATTR_BYTES)];
  try {
    withDirectory(address, (request) => {
      if (request(GET_FLAGS, flags) && flags.readUInt32LE() & PROJECT_INHERIT) request(GET_XATTR, xattr);
    });
  } catch {
    // Whatever uses the directory next meets the cause.
  }
  return { flags: flags.readUInt32LE() & INHERITED, project: xattr.readUInt32LE(PROJECT_AT) };
}

export function setInodeFlags(address: Address, wanted: InodeFlags): void {
  const [flags, xattr] = [Buffer.alloc(8), Buffer.alloc(XATTR_BYTES)];
  withDirectory(address, (request) => {
    if (request(GET_XATTR, xattr) && xattr.readUInt32LE(PROJECT_AT) !== wanted.project) {
      xattr.writeUInt32LE(wanted.project, PROJECT_AT);
      if (!request(SET_XATTR, xattr)) throw systemError();
    }
    if (!request(GET_FLAGS, flags)) throw systemError();
    flags.writeUInt32LE(((flags.readUInt32LE() & ~INHERITED) | wanted.flags) >>> 0);
    if (!request(SET_FLAGS, flags)) throw systemError();
  });
}
