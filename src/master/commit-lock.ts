import { DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { isMaster, type Peers } from '../cluster/membership/peers.js';

export const notMaster = (): Error => new DeploysyncError('not-master', 'this node is not the master');
export const busy = (): Error =>
  new DeploysyncError('busy', `${LIMITS.masterQueue} changes are waiting for the master`);

/** Whatever moves the head on a master runs one at a time, in order of arrival. */
export class CommitLock {
  #queue: Promise<unknown> = Promise.resolve();
  #queued = 0;

  constructor(private readonly peers: Peers) {}

  run<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.#queued >= LIMITS.masterQueue) return Promise.reject(busy());
    this.#queued += 1;
    const result = this.#queue.then(work).finally(() => (this.#queued -= 1));
    this.#queue = result.catch(() => undefined);
    return result;
  }

  /** Rejects unless this node is the master when the turn of `work` comes. */
  asMaster<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.run(() => (isMaster(this.peers) ? work() : Promise.reject(notMaster())));
  }

  /** Runs `work` unless a commit is under way, and holds commits back until it is done. */
  async ifIdle(work: () => Promise<void>): Promise<void> {
    if (this.#queued === 0) await this.run(work);
  }

  async idle(): Promise<void> {
    await this.#queue;
  }
}
