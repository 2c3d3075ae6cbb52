import {
  closeSync,
  constants,
  fstatSync,
  openSync,
  readdirSync,
  readSync,
  statSync,
  type Stats,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { deploymentOf } from '../../src/repository/path.js';
import { look } from './profile.js';

const MOST_FILES = 16;
const MOST_NAMES = 10_000;
/** At two a second while the log grows, an hour's worth. */
const MOST_POSITIONS = 7_200;
const MOST_MARKS = 1_000;
const MOST_READ_BYTES = 4 * 1024 * 1024;
const TAIL_BYTES = 1024 * 1024;
const MOST_LINE_BYTES = 8 * 1024;
const NEWLINE = 0x0a;

/** The end of each log file at some time, by device and inode. */
interface Position {
  readonly atMs: number;
  readonly ends: ReadonlyMap<string, { readonly path: string; readonly offset: number }>;
}

export interface LogLine {
  /** A server may write one event to several files. Lines with the same `file` are in order. */
  readonly file: string;
  readonly text: string;
}

const keyOf = ({ dev, ino }: Stats) => `${dev}:${ino}`;

function fileAt(path: string): Stats | undefined {
  try {
    const stats = statSync(path);
    return stats.isFile() ? stats : undefined;
  } catch {
    return undefined;
  }
}

function pathsIn(directory: string, pattern = /^/): string[] {
  try {
    const names = readdirSync(directory).filter((name) => pattern.test(name));
    return names.slice(-MOST_NAMES).map((name) => join(directory, name));
  } catch {
    return [];
  }
}

/** The file at `place`; or if that is a directory, the latest of its files whose names match. */
export function logsAt(place: string, pattern: RegExp): string[] {
  if (fileAt(place)) return [place];
  return pathsIn(place, pattern)
    .flatMap((path) => ({ path, mtimeMs: fileAt(path)?.mtimeMs ?? -1 }))
    .filter(({ mtimeMs }) => mtimeMs >= 0)
    .sort((a, b) => b.mtimeMs - a.mtimeMs)
    .slice(0, MOST_FILES / 4)
    .map(({ path }) => path);
}

function positionOf(paths: readonly string[]): Position {
  const ends = paths.slice(0, MOST_FILES).flatMap((path) => {
    const stats = fileAt(path);
    return stats ? [[keyOf(stats), { path, offset: stats.size }] as const] : [];
  });
  return { atMs: Date.now(), ends: new Map(ends) };
}

interface Cursor {
  path: string;
  offset: number;
  /** The start of a line whose end has yet to be written. */
  rest: Buffer;
}

/** Reads on from one position, through rotation and truncation. It holds no file open. */
export class LogReader {
  /** A file was cut short or went away, so that a line was not found does not mean that it was not written. */
  hasGaps = false;
  /** The last `read` has reached the end of at least one file, and left nothing in any. */
  isAtEnd = false;
  readonly #cursors = new Map<string, Cursor>();

  constructor(
    private readonly files: () => readonly string[],
    private readonly from: Position,
  ) {
    for (const [key, end] of from.ends) this.#cursors.set(key, { ...end, rest: Buffer.alloc(0) });
  }

  /** Whether the last `read` had any file to read. */
  get hasFiles(): boolean {
    return this.#cursors.size > 0;
  }

  /** The whole lines that were written since the last call. */
  read(): LogLine[] {
    for (const [key, { path, offset }] of positionOf(this.files()).ends) {
      // What an old file holds when it is first found is about older versions.
      const bornMs = fileAt(path)?.birthtimeMs ?? 0;
      const isNew = bornMs === 0 || bornMs >= this.from.atMs - 10;
      const cursor = this.#cursors.get(key) ?? { offset: isNew ? 0 : offset, rest: Buffer.alloc(0) };
      this.#cursors.set(key, { ...cursor, path });
    }
    this.isAtEnd = true;
    const writtenAtMs = ({ path }: Cursor) => fileAt(path)?.mtimeMs ?? 0;
    const oldestFirst = [...this.#cursors].sort(([, a], [, b]) => writtenAtMs(a) - writtenAtMs(b));
    const lines = oldestFirst.flatMap(([file, cursor]) =>
      this.#linesOf(file, cursor).map((text) => ({ file, text })),
    );
    this.isAtEnd &&= this.hasFiles;
    return lines;
  }

  #linesOf(key: string, cursor: Cursor): string[] {
    const bytes = this.#bytesOf(key, cursor);
    if (!bytes) {
      this.hasGaps = true;
      this.#cursors.delete(key);
      return [];
    }
    const all = Buffer.concat([cursor.rest, bytes]);
    const end = all.lastIndexOf(NEWLINE) + 1;
    cursor.rest = Buffer.from(all.subarray(end, end + MOST_LINE_BYTES));
    const lines = all.toString('utf8', 0, end).split(/\r?\n/).slice(0, -1);
    return lines.map((line) => line.slice(0, MOST_LINE_BYTES));
  }

  #bytesOf(key: string, cursor: Cursor): Buffer | undefined {
    const holdsIt = (path: string) => {
      const stats = fileAt(path);
      return stats !== undefined && keyOf(stats) === key;
    };
    const path = holdsIt(cursor.path) ? cursor.path : pathsIn(dirname(cursor.path)).find(holdsIt);
    if (path === undefined) return undefined;
    cursor.path = path;
    let fd;
    try {
      fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
      const stats = fstatSync(fd);
      // It was rotated just now, and is found again at the next call.
      if (keyOf(stats) !== key) {
        this.isAtEnd = false;
        return Buffer.alloc(0);
      }
      if (stats.size < cursor.offset) {
        this.hasGaps = true;
        [cursor.offset, cursor.rest] = [0, Buffer.alloc(0)];
      }
      const bytes = Buffer.alloc(Math.min(stats.size - cursor.offset, MOST_READ_BYTES));
      const length = readSync(fd, bytes, 0, bytes.length, cursor.offset);
      cursor.offset += length;
      if (cursor.offset < stats.size) this.isAtEnd = false;
      return bytes.subarray(0, length);
    } catch {
      return undefined;
    } finally {
      if (fd !== undefined) closeSync(fd);
    }
  }
}

/** Remembers where a server's log ended, so that what it says of one version is never taken for another's. */
export class LogFollower {
  readonly #positions: Position[] = [];
  readonly #switchedAtMs = new Map<string, number>();

  /** `files` lists the log files as they are now. */
  constructor(
    private readonly directory: string,
    private readonly files: () => readonly string[],
  ) {}

  /** For `Profile.observe`. It reads no file. */
  readonly observe = (): void => {
    const [last, now] = [this.#positions.at(-1), positionOf(this.files())];
    const isSame = ([key, { offset }]: [string, { offset: number }]) =>
      last?.ends.get(key)?.offset === offset;
    if (last?.ends.size === now.ends.size && [...now.ends].every(isSame)) return;
    this.#positions.push(now);
    if (this.#positions.length > MOST_POSITIONS) this.#positions.shift();
  };

  /** For `Profile.beforeSwitch`. */
  readonly beforeSwitch = (paths: readonly string[]): void => {
    this.observe();
    for (const name of new Set(paths.map(deploymentOf))) {
      this.#switchedAtMs.delete(name);
      this.#switchedAtMs.set(name, Date.now());
    }
    for (const name of [...this.#switchedAtMs.keys()].slice(0, -MOST_MARKS)) this.#switchedAtMs.delete(name);
  };

  /**
   * Reads from when the last of these paths changed, by a switch or by being dropped here. Undefined if that
   * was before the agent began to follow the log, or if they were all removed by hand.
   */
  since(paths: readonly string[]): LogReader | undefined {
    let changedAtMs = 0;
    for (const path of paths) {
      const switchedAtMs = this.#switchedAtMs.get(deploymentOf(path)) ?? 0;
      changedAtMs = Math.max(changedAtMs, switchedAtMs, look(this.directory, path)?.ctimeMs ?? 0);
    }
    return this.sinceTime(changedAtMs);
  }

  /** Reads what was written within that time, as far as the agent has followed the log. */
  recent(ageMs: number): LogReader | undefined {
    return this.sinceTime(Math.max(Date.now() - ageMs, this.#positions[0]?.atMs ?? 0));
  }

  /** The last lines of each file, without those that are known to be from before that time. */
  tail(timeMs: number): LogLine[] {
    const known = this.#positions.findLast(({ atMs }) => atMs <= timeMs)?.ends;
    const now = positionOf(this.files().filter((path) => (fileAt(path)?.mtimeMs ?? 0) >= timeMs));
    const ends = Array.from(now.ends, ([key, { path, offset: size }]) => {
      const offset = known?.get(key)?.offset ?? 0;
      return [key, { path, offset: Math.max(offset > size ? 0 : offset, size - TAIL_BYTES) }] as const;
    });
    return new LogReader(() => [], { ...now, ends: new Map(ends) }).read();
  }

  /** Reads from at most one `observe` before that time. */
  sinceTime(timeMs: number): LogReader | undefined {
    const from = this.#positions.findLast(({ atMs }) => atMs <= timeMs);
    return from && new LogReader(this.files, from);
  }
}
