import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import type * as Koffi from 'koffi';
import { toBytes } from '../path.js';

type Address = string | Buffer;

/** The Linux calls that Node lacks. */
export interface Native {
  /** False where the filesystem does not know the flag. */
  rename(from: Address, to: Address, how: 'exchange' | 'no-replace'): boolean;
  syncFilesystem(fd: number): Promise<void>;
  /** Null where that cannot be seen. */
  hasWriter(fd: number): boolean | null;
  /** Hands freed memory back to the kernel, where the C library does not do so itself. */
  trimMemory(): void;
}

const AT_FDCWD = -100;
const RENAME_FLAGS = { 'no-replace': 1, exchange: 2 };
const [F_SETSIG, F_SETLEASE, F_RDLCK, F_UNLCK] = [10, 1024, 0, 2];
const { EAGAIN, EINVAL, ENOSYS, EOPNOTSUPP } = constants.errno;

function systemError(errno: number): Error {
  const [code, text] = getSystemErrorMap().get(-errno) ?? ['UNKNOWN', `error ${errno}`];
  return Object.assign(new Error(`${code}: ${text}`), { code });
}

function load(): Native {
  const koffi = createRequire(import.meta.url)('koffi') as typeof Koffi;
  const libc = koffi.load(null);
  const renameat2 = libc.func('int renameat2(int, const void *, int, const void *, unsigned int)') as (
    ...args: unknown[]
  ) => number;
  const fcntl = libc.func('int fcntl(int, int, long)') as (
    fd: number,
    command: number,
    argument: number,
  ) => number;
  const syncfs = libc.func('int syncfs(int)');
  const cString = (address: Address) =>
    Buffer.concat([typeof address === 'string' ? toBytes(address) : address, Buffer.of(0)]);
  return {
    rename(from, to, how) {
      if (renameat2(AT_FDCWD, cString(from), AT_FDCWD, cString(to), RENAME_FLAGS[how]) === 0) return true;
      const errno = koffi.errno();
      if (errno === EINVAL || errno === ENOSYS || errno === EOPNOTSUPP) return false;
      throw systemError(errno);
    },
    syncFilesystem: (fd) =>
      new Promise((resolve, reject) => {
        syncfs.async(fd, (error: Error | null, result: number) =>
          error || result !== 0 ? reject(error ?? systemError(koffi.errno())) : resolve(),
        );
      }),
    hasWriter(fd) {
      // A writer who opens the file during the lease raises a signal. SIGIO would end the process.
      fcntl(fd, F_SETSIG, constants.signals.SIGURG);
      if (fcntl(fd, F_SETLEASE, F_RDLCK) !== 0) return koffi.errno() === EAGAIN ? true : null;
      fcntl(fd, F_SETLEASE, F_UNLCK);
      return false;
    },
    trimMemory() {
      try {
        libc.func('int malloc_trim(size_t)')(0);
      } catch {
        // Only glibc has it.
      }
    },
  };
}

let loaded: Native | null | undefined;

/** Null off Linux, without the optional koffi package, or with DEPLOYSYNC_PORTABLE=1. */
export function native(): Native | null {
  if (loaded !== undefined) return loaded;
  try {
    loaded = process.platform === 'linux' && process.env.DEPLOYSYNC_PORTABLE !== '1' ? load() : null;
  } catch {
    loaded = null;
  }
  return loaded;
}
