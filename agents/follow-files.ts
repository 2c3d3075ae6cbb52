import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from '../src/base/errors.js';

const POLL_MS = 1_000;
/** A file that has changed within this time may be half written. */
const QUIET_MS = 250;
const SPECIAL = 'special';

async function stampOf(file: string): Promise<string> {
  try {
    const stats = await stat(file);
    return stats.isFile() || stats.isDirectory() ? `${stats.ino} ${stats.size} ${stats.ctimeMs}` : SPECIAL;
  } catch (error) {
    return codeOf(error) ?? 'failed';
  }
}

/**
 * Calls `load` whenever the files have changed and come to rest, and again while it throws. `report`
 * hears at every look what it threw, or null. Polling sees through swapped symlinks and network mounts.
 */
export async function followFiles(
  files: readonly string[],
  signal: AbortSignal,
  load: () => void,
  report: (failure: string | null) => void,
): Promise<void> {
  const look = async () => (await Promise.all(files.map(stampOf))).join();
  const pause = (ms: number) => sleep(ms, true, { signal, ref: false }).catch(() => false);
  let loaded: string | undefined;
  // A pipe, as from a shell's <(…), can be read only once.
  if ((await look()).includes(SPECIAL)) return;
  do {
    const stamp = await look();
    if (stamp !== loaded && (!(await pause(QUIET_MS)) || stamp !== (await look()))) continue;
    if (signal.aborted) return;
    try {
      if (stamp.includes(SPECIAL)) throw new Error(`${files.join(' or ')} is no longer a regular file`);
      if (stamp !== loaded) load();
      loaded = stamp;
      report(null);
    } catch (error) {
      report(messageOf(error));
    }
  } while (await pause(POLL_MS));
}
