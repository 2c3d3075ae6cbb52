import { causeOf, codeOf, DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { RevisionStore, StoreHead } from './revision-store.js';

export interface StoreSettings {
  /** Its path, or its URL without credentials. */
  readonly name: string;
  readonly type: 'directory' | 'postgres';
  readonly mode: 'write-through' | 'write-behind';
  readonly readOnly: boolean;
  /** False if each node has one of its own under this name, and so writes it itself. */
  readonly shared: boolean;
  /** How many revisions a write-behind store may lag by. */
  readonly queue: number;
  readonly drainTimeoutMs: number;
}

/** One configured store, and what this node knows of it. */
export class StoreLink {
  /** With a limit on every call, and none after a stop. */
  readonly store: RevisionStore;
  /** Undefined until it has answered, and again after a failure. */
  head: StoreHead | null | undefined;
  failure: string | null = null;
  #turns: Promise<unknown> = Promise.resolve();
  /** Calls that have passed their limit and still run, as on a mount that hangs. */
  #overdue = 0;

  constructor(
    readonly settings: StoreSettings,
    raw: RevisionStore,
    private readonly signal: AbortSignal,
  ) {
    const limited = <Result>(call: () => Promise<Result>) => this.#limited(call);
    this.store = {
      head: () => limited(() => raw.head()),
      load: () => limited(() => raw.load()),
      revisions: () => limited(() => raw.revisions()),
      revision: (id) => limited(() => raw.revision(id)),
      step: (id) => limited(() => raw.step(id)),
      commit: (from, commit) => limited(() => raw.commit(from, commit)),
      lacking: (hashes) => limited(() => raw.lacking(hashes)),
      get: (hashes) => limited(() => raw.get(hashes)),
      put: (objects) => limited(() => raw.put(objects)),
      hashes: () => limited(() => raw.hashes()),
      remove: (hashes) => limited(() => raw.remove(hashes)),
      close: () => raw.close(),
    };
  }

  #limited<Result>(call: () => Promise<Result>): Promise<Result> {
    const { signal } = this;
    return new Promise<Result>((resolve, reject) => {
      const late = () => new DeploysyncError('timeout', `it has not answered in ${LIMITS.storeCallMs} ms`);
      signal.throwIfAborted();
      if (this.#overdue > 0) throw late();
      const running = call();
      const abort = () => reject(signal.reason as Error);
      const timer = setTimeout(() => {
        this.#overdue += 1;
        running.catch(() => undefined).finally(() => (this.#overdue -= 1));
        reject(late());
      }, LIMITS.storeCallMs).unref();
      signal.addEventListener('abort', abort);
      running.then(resolve, reject).finally(() => {
        clearTimeout(timer);
        signal.removeEventListener('abort', abort);
      });
    });
  }

  /** Runs writes one at a time, and looks at the head after each. */
  async write(work: (store: RevisionStore) => Promise<void>): Promise<void> {
    await this.#inTurn(work);
    this.failure = null;
  }

  /** An answer does not take back the failure of a write. */
  look(): Promise<void> {
    return this.#inTurn(() => Promise.resolve());
  }

  #inTurn(work: (store: RevisionStore) => Promise<void>): Promise<void> {
    const done = this.#turns.then(async () => {
      try {
        await work(this.store);
        this.head = await this.store.head();
      } catch (error) {
        this.fail(error);
        throw error;
      }
    });
    this.#turns = done.catch(() => undefined);
    return done;
  }

  fail(error: unknown): void {
    this.head = undefined;
    // Node's error for a host with several addresses has no message of its own.
    if (codeOf(error) !== 'moved') this.failure = causeOf(error) || (codeOf(error) ?? 'it failed');
  }
}
