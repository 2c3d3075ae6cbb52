import {
  closeSync,
  constants,
  existsSync,
  lstatSync,
  openSync,
  readdirSync,
  readlinkSync,
  statSync,
  type Stats,
} from 'node:fs';
import { isAbsence } from '../../base/errors.js';
import type { Signature } from '../index/placement.js';
import { fromBytes, hasRawBytes, nameOf, parentOf, toBytes } from '../path.js';

const O_PATH = 0o10000000;
const BY_DESCRIPTOR =
  process.platform === 'linux' && process.env.DEPLOYSYNC_PORTABLE !== '1' && existsSync('/proc/self/fd');

export const forSystem = (text: string): string | Buffer => (hasRawBytes(text) ? toBytes(text) : text);

/**
 * Reaches the paths below a root without following a symlink. On Linux each directory on the way is
 * opened, and a path is given as `/proc/self/fd/N/NAME`: no race can redirect it, and PATH_MAX does
 * not apply. Elsewhere each directory is only checked first.
 */
export class Tree {
  /** The directories that lead to the last one asked for, the root first. */
  readonly #chain: { path: string; address: string; fd?: number }[] = [];

  constructor(readonly root: string) {}

  #enter(path: string): string {
    const last = this.#chain.at(-1);
    if (last?.path === path) return last.address;
    while (this.#chain.length > 1 && !`${path}/`.startsWith(`${this.#chain.at(-1)?.path ?? ''}/`))
      this.#leave();
    let current = this.#chain.at(-1) ?? this.#open('', this.root);
    while (current.path !== path) {
      const start = current.path === '' ? 0 : current.path.length + 1;
      const slash = path.indexOf('/', start);
      const end = slash < 0 ? path.length : slash;
      current = this.#open(path.slice(0, end), `${current.address}/${path.slice(start, end)}`);
    }
    return current.address;
  }

  #open(path: string, address: string) {
    const fd = BY_DESCRIPTOR
      ? openSync(
          forSystem(address),
          O_PATH | constants.O_DIRECTORY | (path === '' ? 0 : constants.O_NOFOLLOW),
        )
      : undefined;
    if (fd === undefined && path !== '' && !lstatSync(forSystem(address)).isDirectory()) {
      throw Object.assign(new Error('ENOTDIR: not a directory'), { code: 'ENOTDIR' });
    }
    const entry = { path, fd, address: fd === undefined ? address : `/proc/self/fd/${fd}` };
    this.#chain.push(entry);
    return entry;
  }

  #leave(): void {
    const fd = this.#chain.pop()?.fd;
    if (fd !== undefined) closeSync(fd);
  }

  /** Call before every `await` and at the end: an open directory may be moved, and blocks an unmount. */
  readonly release = (): void => this.leaveAll();

  protected leaveAll(): void {
    while (this.#chain.length > 0) this.#leave();
  }

  /** For a call that does not follow the last name. Valid until the next use of this tree. */
  entry(path: string): string | Buffer {
    return forSystem(`${this.#enter(parentOf(path))}/${nameOf(path)}`);
  }

  /** The directory itself, which is sure not to be a symlink. Valid until the next use of this tree. */
  directory(path: string): string | Buffer {
    return forSystem(this.#enter(path));
  }

  /** Null if nothing is there. */
  stat(path: string): Stats | null {
    try {
      return lstatSync(this.entry(path), { throwIfNoEntry: false }) ?? null;
    } catch (error) {
      if (isAbsence(error)) return null;
      throw error;
    }
  }

  /** Null if no directory is there. The root may be a symlink to one. */
  statDirectory(path: string): Stats | null {
    const stats = path === '' ? statSync(this.root, { throwIfNoEntry: false }) : this.stat(path);
    return stats?.isDirectory() ? stats : null;
  }

  openDirectory(path: string): number {
    return openSync(this.directory(path), 'r');
  }

  list(path: string): string[] {
    const names = readdirSync(this.directory(path));
    if (!names.some((name) => name.includes('\ufffd'))) return names;
    return readdirSync(this.directory(path), 'buffer').map(fromBytes);
  }

  linkTarget(path: string): string {
    return fromBytes(readlinkSync(this.entry(path), 'buffer'));
  }

  /** Does not block if the file has become a pipe. */
  openFile(path: string): number {
    return openSync(this.entry(path), constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  }
}

export function signatureOf({
  ino,
  mode,
  mtimeMs,
  ctimeMs,
}: Pick<Stats, 'ino' | 'mode' | 'mtimeMs' | 'ctimeMs'>): Signature {
  return [ino, mode, mtimeMs, ctimeMs];
}

/** Setuid and setgid bits on files do not travel. */
export function modeOf(stats: Stats): number {
  return stats.mode & (stats.isDirectory() ? 0o7777 : 0o1777);
}

export function isSpecial(stats: Stats): boolean {
  return !stats.isFile() && !stats.isDirectory() && !stats.isSymbolicLink();
}
