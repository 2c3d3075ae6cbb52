import { setImmediate as nextTurn } from 'node:timers/promises';

const SLICE_MS = 10;
const LONGEST_SLICE_MS = 100;

/**
 * Synchronous file calls are several times faster than the thread pool's. So disk work runs on the
 * event loop, in slices short enough for heartbeats and HTTP: `if (pace.due) await pace.rest()`.
 */
export class Pace {
  #sliceEndMs = performance.now() + SLICE_MS;
  /** Set until the first step after a rest is done. */
  #resumedAtMs?: number;

  constructor(
    private readonly signal?: AbortSignal,
    private readonly beforeRest?: () => void,
  ) {}

  get due(): boolean {
    const now = performance.now();
    if (this.#resumedAtMs !== undefined) {
      // That step takes up again what `beforeRest` let go, such as a thousand nested directories.
      // If it used the slice up, each further step would have to do the same.
      const stepMs = now - this.#resumedAtMs;
      this.#sliceEndMs = Math.max(this.#sliceEndMs, now + Math.min(LONGEST_SLICE_MS, stepMs));
      this.#resumedAtMs = undefined;
    }
    return now > this.#sliceEndMs;
  }

  async rest(): Promise<void> {
    this.beforeRest?.();
    await nextTurn();
    this.signal?.throwIfAborted();
    this.#sliceEndMs = performance.now() + SLICE_MS;
    if (this.beforeRest) this.#resumedAtMs = performance.now();
  }
}
