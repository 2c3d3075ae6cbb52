import { setTimeout as sleep } from 'node:timers/promises';

/** Spaces transfers out to an average rate. */
export class Throttle {
  #freeAtMs = 0;

  constructor(private readonly bytesPerSecond: number | null) {}

  async pass(bytes: number, signal: AbortSignal): Promise<void> {
    if (this.bytesPerSecond === null) return;
    const now = performance.now();
    const waitMs = Math.max(0, this.#freeAtMs - now);
    this.#freeAtMs = now + waitMs + (bytes * 1000) / this.bytesPerSecond;
    if (waitMs > 0) await sleep(waitMs, undefined, { signal });
  }
}
