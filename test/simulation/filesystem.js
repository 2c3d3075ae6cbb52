import { deploymentOf, isAtOrBelow, parentOf } from '../../dist/src/repository/path.js';

/** The hash of a file whose data never reached the disk. No user writes it. */
export const LOST_DATA = 'e'.repeat(64);
const WRITEBACK_MS = 30_000;

/**
 * A content directory that keeps writes in memory for a while. `files` maps each path to
 * `{ hash, inode, ctime, changedAt, mtime }`, with no hash for a directory. Entries are never changed in place.
 */
export class Filesystem {
  files = new Map();
  rootCtime = 0;
  /** When the agent last recorded a change, as its witness file has it. */
  stamp = 0;
  /** Users' steps that are not durable yet, oldest first: `{ path, ctime, files, rootCtime }`, with the state before. */
  #unsynced = [];
  /** The files whose data is not durable yet, by inode. */
  #unwritten = new Map();
  #inodes = 0;
  #lastCtime = 0;

  constructor(scheduler) {
    this.scheduler = scheduler;
  }

  /** Its clock does not jump, and tells any two steps apart. */
  now() {
    return (this.#lastCtime = Math.max(this.#lastCtime + 0.001, this.scheduler.nowMs));
  }

  /** Makes or replaces an entry, or with no `file` removes it with all below. The agent's own writes are `durable`. */
  set(path, file, durable = false) {
    const ctime = this.now();
    if (durable) this.#unsynced = [];
    else this.#unsynced.push({ path, ctime, files: new Map(this.files), rootCtime: this.rootCtime });
    if (!file || file.hash)
      for (const other of this.files.keys()) if (isAtOrBelow(other, path)) this.files.delete(other);
    if (file) this.files.set(path, { ...file, inode: ++this.#inodes, ctime });
    if (file?.hash && !durable) this.#unwritten.set(this.#inodes, ctime);
    const parent = this.files.get(parentOf(path));
    if (parent) this.files.set(parentOf(path), { ...parent, ctime });
    else if (parentOf(path) === '') this.rootCtime = ctime;
  }

  /** The journal is in order, so this commits every name. It writes only this deployment's data. */
  sync(deployment) {
    this.#unsynced = [];
    for (const [path, { inode }] of this.files)
      if (deploymentOf(path) === deployment) this.#unwritten.delete(inode);
  }

  /** The journal ends at some step, and files that it names may have no data. Returns whether anything was lost. */
  losePower(random) {
    const isRecent = (ctime) => this.now() - ctime < WRITEBACK_MS;
    const steps = this.#unsynced.splice(0).filter(({ ctime }) => isRecent(ctime));
    const firstLost = random.chance(0.5) && steps[random.between(0, steps.length - 1)];
    if (firstLost) this.#become(firstLost);
    let lost = Boolean(firstLost);
    for (const [path, file] of this.files) {
      if (!isRecent(this.#unwritten.get(file.inode) ?? -Infinity) || random.chance(0.3)) continue;
      this.files.set(path, { ...file, hash: LOST_DATA });
      lost = true;
    }
    this.#unwritten.clear();
    return lost;
  }

  #become({ files, rootCtime }) {
    this.files.clear();
    for (const [path, file] of files) this.files.set(path, file);
    this.rootCtime = rootCtime;
  }

  /** Returns a function that puts it back as it is now. */
  snapshot() {
    const saved = { files: new Map(this.files), rootCtime: this.rootCtime, stamp: this.stamp };
    return () => {
      this.#become(saved);
      this.stamp = saved.stamp;
      this.#unsynced = [];
      this.#unwritten.clear();
    };
  }
}
