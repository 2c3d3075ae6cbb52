import { expect, onTestFinished, test, vi } from 'vitest';
import { Pace } from '../../dist/src/base/pace.js';

test('work that takes longer than a slice to resume still does many steps between rests', async () => {
  let nowMs = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
  onTestFinished(() => clock.mockRestore());
  let [open, rests] = [false, 0];
  const pace = new Pace(undefined, () => (open = false));
  for (let step = 0; step < 1000; step++) {
    nowMs += open ? 0.1 : 20;
    open = true;
    if (!pace.due) continue;
    rests += 1;
    await pace.rest();
  }
  expect(rests).toBeGreaterThan(2);
  expect(rests).toBeLessThan(10);
});
