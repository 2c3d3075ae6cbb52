import { closeSync, fsync, fsyncSync, mkdirSync, openSync, renameSync, statfsSync, writeSync } from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { DeploysyncError } from '../base/errors.js';

export const fsyncFd = promisify(fsync);

export async function fsyncPath(path: string | Buffer): Promise<void> {
  const fd = openSync(path, 'r');
  try {
    await fsyncFd(fd);
  } finally {
    closeSync(fd);
  }
}

export function fsyncPathSync(path: string): void {
  const fd = openSync(path, 'r');
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** A private directory whose name outlives a power cut, as what is synced inside it then does. */
export function makeDurableDirectory(directory: string): void {
  mkdirSync(directory, { recursive: true, mode: 0o700 });
  fsyncPathSync(dirname(directory));
}

/** After a power cut the file is as it was, or holds all of `text`. It is written as `FILE.new` first. */
export function replaceDurably(file: string, text: string): void {
  const fd = openSync(`${file}.new`, 'w', 0o600);
  try {
    writeAll(fd, Buffer.from(text));
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
  renameSync(`${file}.new`, file);
  fsyncPathSync(dirname(file));
}

/** A write may stop short, as it does when the disk fills. The next one then says why. */
export function writeAll(fd: number, bytes: Buffer, position: number | null = null): void {
  for (let done = 0; done < bytes.length;) {
    done += writeSync(fd, bytes, done, bytes.length - done, position === null ? null : position + done);
  }
}

const MOST_RESERVED_BYTES = 64 * 1024 * 1024;

/** Refuses up front what would leave the index, and the app server, no room to write. */
export function requireSpace(directory: string, neededBytes: number): void {
  const { bavail, blocks, bsize } = statfsSync(directory);
  const reservedBytes = Math.min(MOST_RESERVED_BYTES, (blocks * bsize) / 20);
  if (blocks === 0 || neededBytes === 0 || bavail * bsize - neededBytes >= reservedBytes) return;
  const neededMiB = Math.ceil((neededBytes + reservedBytes) / 2 ** 20);
  throw new DeploysyncError('ENOSPC', `no space left in ${directory}: free about ${neededMiB} MiB there`);
}
