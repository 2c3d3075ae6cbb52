import { constants } from 'node:os';
import { cString, errno, optional, systemCall, systemError, type Address } from './libc.js';

// The Linux calls that Node lacks. Each stands alone: one that is missing takes no other with it.

const AT_FDCWD = -100;
const RENAME_FLAGS = { 'no-replace': 1, exchange: 2 };
/** musl 1.2.5 has no function for it. */
const RENAMEAT2 = {
  x64: 316,
  ia32: 353,
  arm: 382,
  arm64: 276,
  riscv64: 276,
  loong64: 276,
  ppc64: 357,
  s390x: 347,
};
const [F_SETSIG, F_SETLEASE, F_RDLCK, F_UNLCK] = [10, 1024, 0, 2];
const { EAGAIN, EINVAL, ENOSYS, EOPNOTSUPP } = constants.errno;

const renameat2 = optional('int renameat2(int, const void *, int, const void *, unsigned int)');
const fcntl = optional('int fcntl(int, int, long)');
const syncfs = optional('int syncfs(int)');
const mallocTrim = optional('int malloc_trim(size_t)');

const renameCall = () => renameat2() ?? systemCall(RENAMEAT2);

/** Whether `renameWith` can ask the kernel. The filesystem may still refuse. */
export const canExchange = (): boolean => renameCall() !== null;

/** False, with nothing done, where the system or the filesystem does not know that way. */
export function renameWith(from: Address, to: Address, how: keyof typeof RENAME_FLAGS): boolean {
  const call = renameCall();
  if (!call) return false;
  if (call(AT_FDCWD, cString(from), AT_FDCWD, cString(to), RENAME_FLAGS[how]) === 0) return true;
  const number = errno();
  if (number === EINVAL || number === ENOSYS || number === EOPNOTSUPP) return false;
  throw systemError(number);
}

export const canSyncFilesystem = (): boolean => syncfs() !== null;

/** Only where `canSyncFilesystem`. */
export function syncFilesystem(fd: number): Promise<void> {
  return new Promise((resolve, reject) => {
    const call = syncfs();
    if (!call) throw systemError(ENOSYS);
    call.async(fd, (error: Error | null, result: number) =>
      error || result !== 0 ? reject(error ?? systemError()) : resolve(),
    );
  });
}

/** Null where that cannot be seen. */
export function isOpenForWriting(fd: number): boolean | null {
  const call = fcntl();
  if (!call) return null;
  // A writer who opens the file during the lease raises a signal. SIGIO would end the process.
  call(fd, F_SETSIG, constants.signals.SIGURG);
  if (call(fd, F_SETLEASE, F_RDLCK) !== 0) return errno() === EAGAIN ? true : null;
  call(fd, F_SETLEASE, F_UNLCK);
  return false;
}

/** Hands freed memory back to the kernel, which glibc does not do by itself. */
export function trimMemory(): void {
  mallocTrim()?.(0);
}
