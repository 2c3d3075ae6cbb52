import { trimMemory } from '../../src/repository/disk/native.js';

const CHECK_EVERY_MS = 5_000;
/** The part of the time that an idle agent's event loop may be at work. */
const MOST_IDLE_LOAD = 0.05;
const LEAST_GROWTH_BYTES = 32 * 1024 * 1024;

/** The one public call that also compacts the heap and shrinks its young part. The session opens no port. */
async function collectEverything(): Promise<void> {
  const { Session } = await import('node:inspector/promises');
  const session = new Session();
  session.connect();
  try {
    await session.post('HeapProfiler.collectGarbage');
  } finally {
    // Disconnecting from within the inspector's own callback would hang.
    setImmediate(() => session.disconnect());
  }
}

/**
 * Gives memory back once the process has grown and gone idle. V8 collects only under allocation, and
 * glibc keeps what is freed. It stops the whole process briefly, so an embedded agent does not do it.
 */
export function releaseMemoryWhenIdle(): void {
  let leastBytes = process.memoryUsage.rss();
  let since = performance.eventLoopUtilization();
  const check = async () => {
    const idle = performance.eventLoopUtilization(since).utilization < MOST_IDLE_LOAD;
    since = performance.eventLoopUtilization();
    const bytes = process.memoryUsage.rss();
    leastBytes = Math.min(leastBytes, bytes);
    if (!idle || bytes - leastBytes < LEAST_GROWTH_BYTES) return;
    leastBytes = bytes;
    if (process.features.inspector) await collectEverything();
    trimMemory();
    leastBytes = process.memoryUsage.rss();
  };
  setInterval(() => void check().catch(() => undefined), CHECK_EVERY_MS).unref();
}
