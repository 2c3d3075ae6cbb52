import { setImmediate as microtasksDone } from 'node:timers/promises';

export function seededRandom(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  const fraction = () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
  const between = (least, most) => least + Math.floor(fraction() * (most - least + 1));
  return {
    between,
    chance: (probability) => fraction() < probability,
    pick: (values) => values[between(0, values.length - 1)],
    id: () =>
      [0, 1]
        .map(() =>
          between(0, 2 ** 24 - 1)
            .toString(16)
            .padStart(6, '0'),
        )
        .join(''),
  };
}

/** Simulated time. Events run one at a time, and every promise settles between two of them. */
export class Scheduler {
  nowMs = 0;
  /** Latest first. */
  #events = [];

  after(delayMs, run) {
    const event = { atMs: this.nowMs + Math.max(0, delayMs), run };
    let [low, high] = [0, this.#events.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#events[middle].atMs > event.atMs) low = middle + 1;
      else high = middle;
    }
    this.#events.splice(low, 0, event);
    return () => (event.run = null);
  }

  async runFor(durationMs) {
    const endMs = this.nowMs + durationMs;
    for (let sameInstant = 0; this.#events.at(-1)?.atMs <= endMs;) {
      const { atMs, run } = this.#events.pop();
      sameInstant = atMs === this.nowMs ? sameInstant + 1 : 0;
      if (sameInstant > 100_000) throw new Error('livelock: events go on without time passing');
      this.nowMs = atMs;
      if (run && run() !== 'settled') await microtasksDone();
    }
    this.nowMs = endMs;
  }
}
