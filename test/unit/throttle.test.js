import { expect, test } from 'vitest';
import { Throttle } from '../../dist/src/cluster/transfer/throttle.js';

test('a bandwidth limit spaces transfers out to its rate, and saves nothing up while idle', async () => {
  let nowMs = 0;
  const waits = [];
  const clock = {
    monotonic: () => nowMs,
    after(delayMs, run) {
      waits.push(delayMs);
      setImmediate(run);
      return () => {};
    },
  };
  const throttle = new Throttle(1000, clock);
  const { signal } = new AbortController();
  await Promise.all([500, 2000, 100].map((bytes) => throttle.pass(bytes, signal)));
  nowMs = 60_000;
  await Promise.all([1000, 1].map((bytes) => throttle.pass(bytes, signal)));
  expect(waits).toEqual([500, 2500, 1000]);
});
