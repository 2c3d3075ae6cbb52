import { expect, test } from 'vitest';
import { run } from '../support/agents.js';

const MODULE = new URL('../../dist/agents/cli/release-memory.js', import.meta.url);

test('an idle process gives back the memory that its work took', async () => {
  const script = `
    import { releaseMemoryWhenIdle } from '${MODULE}';
    releaseMemoryWhenIdle();
    const before = process.memoryUsage.rss();
    globalThis.work = Array.from({ length: 1_500_000 }, (_, index) => ({ path: 'site/' + index }));
    const taken = process.memoryUsage.rss() - before;
    globalThis.work = null;
    const timer = setInterval(() => {
      if (process.memoryUsage.rss() - before > taken / 3) return;
      console.log(taken);
      clearInterval(timer);
    }, 500);`;
  // Without its memory reducer, V8 does nothing of the kind by itself.
  const flags = ['--no-memory-reducer', '--input-type=module'];
  const { stdout, stderr } = await run(process.execPath, [...flags, '-e', script], { timeout: 45_000 });
  expect(stderr).toBe('');
  expect(Number(stdout)).toBeGreaterThan(64_000_000);
});
