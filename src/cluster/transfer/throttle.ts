import { systemClock, type Clock } from '../../base/clock.js';

/** Spaces transfers out to an average rate. */
export class Throttle {
  #freeAtMs = 0;

  constructor(
    private readonly bytesPerSecond: number | null,
    private readonly clock: Clock = systemClock,
  ) {}

  /** Ends early if `signal` aborts. */
  async pass(bytes: number, signal: AbortSignal): Promise<void> {
    if (this.bytesPerSecond === null) return;
    const now = this.clock.monotonic();
    const waitMs = Math.max(0, this.#freeAtMs - now);
    this.#freeAtMs = now + waitMs + (bytes * 1000) / this.bytesPerSecond;
    if (waitMs === 0 || signal.aborted) return;
    await new Promise<void>((resolve) => {
      const finish = () => {
        cancel();
        signal.removeEventListener('abort', finish);
        resolve();
      };
      const cancel = this.clock.after(waitMs, finish);
      signal.addEventListener('abort', finish);
    });
  }
}
