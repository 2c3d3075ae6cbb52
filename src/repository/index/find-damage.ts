import { execFile } from 'node:child_process';
import { createReadStream, rmSync } from 'node:fs';
import { finished } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { causeOf } from '../../base/errors.js';

const CHECK_TIMEOUT_MS = 600_000;
/** LMDB's assertions, and glibc finding its heap overwritten. Node aborts too, when it runs out of memory. */
const MEMORY_FAULT =
  /Assertion .* failed in mdb_|^(?:(?:free|malloc|realloc|munmap_chunk|malloc_consolidate)\(\): |double free|corrupted )/m;

/** `crashed`: it died while it read, as a damaged file would make it. So would a broken LMDB, or a failing disk. */
interface Check {
  readonly outcome: 'sound' | 'damaged' | 'crashed' | 'failed';
  readonly detail: string;
}

function runChecker(...args: string[]): Promise<Check> {
  const script = fileURLToPath(new URL('check-index.js', import.meta.url));
  return new Promise((resolve) => {
    execFile(process.execPath, [script, ...args], { timeout: CHECK_TIMEOUT_MS }, (error, stdout, stderr) => {
      const [, verdict, detail = ''] = /^(sound|damaged)(?:: (.*))?$/m.exec(stdout) ?? [];
      if (verdict === 'sound' || verdict === 'damaged') return resolve({ outcome: verdict, detail });
      const signal = error?.signal ?? '';
      const aborted = signal === 'SIGABRT' && MEMORY_FAULT.test(stderr);
      const faulted = /^reading$/m.test(stdout) && (['SIGSEGV', 'SIGBUS'].includes(signal) || aborted);
      const ending = error?.killed
        ? `the check took more than ${CHECK_TIMEOUT_MS / 60_000} minutes`
        : `the checker ended with ${signal || `code ${error?.code ?? 0}`}`;
      const complaint = /^(?:\w*Error(?: \[\w+\])?|FATAL ERROR|\S*node): (.*)/m.exec(stderr)?.[1];
      resolve({ outcome: faulted ? 'crashed' : 'failed', detail: complaint ?? ending });
    });
  });
}

/** Throws unless the checker can make and read a sound index beside this one. */
async function requireWorkingChecker(index: string): Promise<void> {
  const sample = `${index}-sample`;
  const remove = () => [sample, `${sample}-lock`].forEach((file) => rmSync(file, { force: true }));
  remove();
  const { outcome, detail } = await runChecker(sample, 'sample').finally(remove);
  if (outcome !== 'sound') throw new Error(`the checker fails on a new index too: ${detail}`);
}

/** Resolves to the proof that the index is damaged, or to null if it is sound. Rejects if there is no telling. */
export async function findDamage(index: string): Promise<string | null> {
  const { outcome, detail } = await runChecker(index);
  if (outcome === 'sound') return null;
  if (outcome === 'damaged') return detail;
  if (outcome === 'failed') throw new Error(detail);
  await requireWorkingChecker(index);
  // A mapped page that the disk fails to read raises SIGBUS, as one past the end of the file does.
  await finished(createReadStream(index).resume()).catch((error: unknown) => {
    throw new Error(`it cannot be read: ${causeOf(error)}`);
  });
  const again = await runChecker(index);
  if (again.outcome === 'failed') throw new Error(again.detail);
  return again.outcome === 'sound' ? null : again.detail;
}
