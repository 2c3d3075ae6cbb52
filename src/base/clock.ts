/** Time is handed in, so that a simulation can run a whole cluster from a seed. */
export interface Clock {
  /** Wall time. It may be wrong, and may jump. */
  now(): number;
  monotonic(): number;
  /** Returns a function that cancels the timer. */
  after(delayMs: number, run: () => void): () => void;
}

export const systemClock: Clock = {
  now: () => Date.now(),
  monotonic: () => performance.now(),
  after(delayMs, run) {
    if (delayMs <= 0) {
      const immediate = setImmediate(run);
      return () => clearImmediate(immediate);
    }
    // The ports keep the process alive; a timer must not outlast them.
    const timer = setTimeout(run, Math.min(delayMs, 2 ** 31 - 1)).unref();
    return () => clearTimeout(timer);
  },
};

export function pause(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

export function every(clock: Clock, intervalMs: number, run: () => void): () => void {
  const tick = () => {
    cancel = clock.after(intervalMs, tick);
    run();
  };
  let cancel = clock.after(intervalMs, tick);
  return () => cancel();
}

const VALUES_PER_TURN = 2000;
/** For values that are large. */
const TURN_MS = 50;

/** A loop that lets heartbeats through. */
export async function forEachPaced<T>(
  clock: Clock,
  values: Iterable<T>,
  visit: (value: T) => void,
): Promise<void> {
  let count = 0;
  let turnEndMs = clock.monotonic() + TURN_MS;
  for (const value of values) {
    visit(value);
    if (++count % VALUES_PER_TURN !== 0 && clock.monotonic() < turnEndMs) continue;
    await pause(clock, 0);
    turnEndMs = clock.monotonic() + TURN_MS;
  }
}
