import { closeSync, constants, fchownSync, openSync, readSync, rmSync, type Stats } from 'node:fs';
import { causeOf, codeOf, isAbsence } from '../../../src/base/errors.js';
import type { Owner } from '../../../src/repository/disk/layout.js';
import { Tree } from '../../../src/repository/disk/tree.js';
import { attempt } from '../java-processes.js';
import { look } from '../profile.js';

const QUOTED_BYTES = 1000;
/** Every scan removes a `.pending` that belongs to nothing, and logs no word of it. */
const PROBE = 'deploysync-probe';

/** Stands for the "undefined" in the `.failed` of what WildFly has undone because something else failed. */
export const UNDONE = "it was undone because another deployment failed; see WildFly's log";

/** The marker files. The server's user can write here, and must not be able to lead the agent elsewhere. */
export class Markers {
  #scans = 0;
  #probing = false;

  constructor(
    readonly directory: string,
    private readonly owner: Owner | undefined,
  ) {}

  get(name: string, suffix: string): Stats | undefined {
    return look(this.directory, `${name}.${suffix}`);
  }

  /** The marker that is there while the server works on it. */
  progressOf(name: string): Stats | undefined {
    return this.get(name, 'isdeploying') ?? this.get(name, 'isundeploying');
  }

  #at<Result>(path: string, verb: string, use: (entry: string | Buffer) => Result): Result | undefined {
    const tree = new Tree(this.directory);
    try {
      return use(tree.entry(path));
    } catch (error) {
      if (isAbsence(error) || codeOf(error) === 'EEXIST') return undefined;
      throw new Error(
        `cannot ${verb} ${path} for WildFly: ${causeOf(error)}; run the agent as WildFly's user or as root`,
        { cause: error },
      );
    } finally {
      tree.release();
    }
  }

  add(name: string, suffix: string): void {
    this.#at(`${name}.${suffix}`, 'write', (entry) => {
      const fd = openSync(entry, 'wx', 0o644);
      try {
        if (this.owner) fchownSync(fd, this.owner.uid, this.owner.gid);
      } finally {
        closeSync(fd);
      }
    });
  }

  remove(name: string, suffix: string): void {
    this.#at(`${name}.${suffix}`, 'remove', (entry) => rmSync(entry));
  }

  /** The text of `.failed`, on one line. WildFly escapes its quotes several times over. */
  failureOf(name: string): string {
    const read = (entry: string | Buffer) => {
      const fd = openSync(entry, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
      try {
        const bytes = Buffer.alloc(QUOTED_BYTES);
        return bytes.toString('utf8', 0, readSync(fd, bytes));
      } finally {
        closeSync(fd);
      }
    };
    const text = attempt(() => this.#at(`${name}.failed`, 'read', read) ?? '') ?? `see ${name}.failed`;
    if (text.trim() === 'undefined') return UNDONE;
    return text.replace(/^"|"$/g, '').replace(/\\+"/g, '"').replace(/\s+/g, ' ').trim();
  }

  /** Goes up by one at most for each scan that begins, for as long as it is asked. */
  countScans(): number {
    if (this.#probing && this.get(PROBE, 'pending')) return this.#scans;
    if (this.#probing) this.#scans++;
    this.add(PROBE, 'pending');
    this.#probing = true;
    return this.#scans;
  }

  stopCounting(): void {
    if (this.#probing) this.remove(PROBE, 'pending');
    this.#probing = false;
  }
}
