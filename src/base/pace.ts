import { setImmediate as nextTurn } from 'node:timers/promises';

const SLICE_MS = 10;

/**
 * Synchronous file calls are several times faster than the thread pool's. So disk work runs on the
 * event loop, in slices short enough for heartbeats and HTTP: `if (pace.due) await pace.rest()`.
 */
export class Pace {
  #sliceEndMs = performance.now() + SLICE_MS;

  constructor(
    private readonly signal?: AbortSignal,
    private readonly beforeRest?: () => void,
  ) {}

  get due(): boolean {
    return performance.now() > this.#sliceEndMs;
  }

  async rest(): Promise<void> {
    this.beforeRest?.();
    await nextTurn();
    this.signal?.throwIfAborted();
    this.#sliceEndMs = performance.now() + SLICE_MS;
  }
}
