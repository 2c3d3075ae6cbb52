import {
  closeSync,
  constants,
  fstatSync,
  ftruncateSync,
  lstatSync,
  lutimesSync,
  openSync,
  statSync,
  writeSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { fsyncPath, fsyncPathSync } from '../file-io.js';
import { fileTime } from './file-times.js';

export const WITNESS_NAME = 'witness';

const DAY_MS = 86_400_000;

/** What the witness showed. All times are by the filesystem's clock. */
export interface Testimony {
  readonly stampMs: number;
  readonly aliveMs: number;
  /** The agent has stopped in good order, and the kernel then had the time to write its data back. */
  readonly stopped: boolean;
}

/**
 * A file on the content's filesystem, which shares the content's fate. Its mtime is a stamp that
 * only moves forward, so a restored snapshot shows an old one. Its ctime is when the agent was last
 * alive there. It is empty while the agent runs.
 */
export class Witness {
  readonly path: string;
  /** The index is on another mount. */
  readonly apart: boolean;

  constructor(place: { path: string; apart: boolean }) {
    ({ path: this.path, apart: this.apart } = place);
  }

  /** For one that is not there: the latest that it can have been removed. */
  goneByMs(): number {
    for (let path = dirname(this.path); ; path = dirname(path)) {
      const stats = statSync(path, { throwIfNoEntry: false });
      if (stats) return stats.ctimeMs;
    }
  }

  read(): Testimony | null {
    const stats = lstatSync(this.path, { throwIfNoEntry: false });
    return stats?.isFile()
      ? { stampMs: stats.mtimeMs, aliveMs: stats.ctimeMs, stopped: stats.size > 0 }
      : null;
  }

  #write(work: (fd: number) => void): void {
    const fd = openSync(this.path, constants.O_WRONLY | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
    try {
      const { mtimeMs } = fstatSync(fd);
      work(fd);
      this.#date(mtimeMs);
    } finally {
      closeSync(fd);
    }
  }

  #date(stampMs: number): Omit<Testimony, 'stopped'> {
    lutimesSync(this.path, new Date(), fileTime(Math.round(stampMs)));
    const { mtimeMs, ctimeMs } = lstatSync(this.path);
    return { stampMs: mtimeMs, aliveMs: ctimeMs };
  }

  /** Makes it, or empties it. */
  begin(): void {
    this.#write((fd) => ftruncateSync(fd));
    fsyncPathSync(this.path);
  }

  /** Not synced on purpose: a power cut that takes the users' last writes takes this one too. */
  end(): void {
    this.#write((fd) => writeSync(fd, 'stopped\n'));
  }

  /** Returns the filesystem's time. A journal keeps the touch in order with the writes around it. */
  touch(): number {
    return this.#date(lstatSync(this.path).mtimeMs).aliveMs;
  }

  /** Resolves to the new stamp once it is durable. */
  async stamp(afterMs: number): Promise<number> {
    const { stampMs } = this.#date(Math.max(afterMs + 1, this.touch()));
    await fsyncPath(this.path);
    return stampMs;
  }

  /** FAT and some network filesystems report the mtime as the ctime, which any user can then set. */
  hasOwnCtime(): boolean {
    const { mtimeMs } = lstatSync(this.path);
    const ownCtime = this.#date(mtimeMs + 365 * DAY_MS).aliveMs < mtimeMs + 364 * DAY_MS;
    this.#date(mtimeMs);
    return ownCtime;
  }
}
