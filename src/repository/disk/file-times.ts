import { fchmodSync, fstatSync, futimesSync, type Stats } from 'node:fs';
import { modeOf } from './tree.js';

// Half a microsecond up, since libuv cuts to microseconds. A negative number would mean "now".
export const fileTime = (ms: number): Date | number => (ms < 0 ? new Date(ms) : (ms + 0.0005) / 1000);

/** For a file whose bytes are all written. */
export function setModeAndTime(fd: number, mode: number, mtimeMs: number): Stats {
  const mtime = fileTime(mtimeMs);
  futimesSync(fd, mtime, mtime);
  const stats = fstatSync(fd);
  if (modeOf(stats) === mode) return stats;
  fchmodSync(fd, mode);
  return fstatSync(fd);
}
