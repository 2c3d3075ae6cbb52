import { causeOf, codeOf, diskFaultOf, isAbsence, messageOf } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import type { Problem } from '../../base/problems.js';
import type { Temporary } from './survey.js';

const MOST_LEFT_OVER_LISTED = 10;

/** Why a file could not be read into the store. Null if it merely changed or went meanwhile. */
export function problemOf(path: string, error: unknown): Problem | null {
  const code = codeOf(error);
  if (code === 'changed' || code === 'ELOOP' || code === 'EINVAL' || code === 'EISDIR' || isAbsence(error))
    return null;
  if (
    code === 'open-for-writing' ||
    code === 'incomplete-archive' ||
    code === 'too-large' ||
    code === 'corrupt'
  )
    return { code, path, message: messageOf(error) };
  const fault = diskFaultOf(error);
  const inReading = error instanceof Error && 'syscall' in error && error.syscall === 'read';
  if (fault && !inReading) return { code: fault, path, message: `cannot store it: ${causeOf(error)}` };
  return {
    code: 'unreadable',
    path,
    message: `cannot read it: ${causeOf(error)}; its deployment waits until the agent's user may read it`,
  };
}

export const isLeftOver = ({ observed }: Temporary): boolean => Date.now() - observed.ctimeMs > LIMITS.busyMs;

/** One that stays may be content after all, so it is not passed over in silence. */
export function leftOverAmong(temporaries: readonly Temporary[]): Problem[] {
  const message = `it looks like an uploader's temporary file, so it is not synced; remove it, or if it is content add "!" and its name to "ignore"`;
  return temporaries
    .filter(isLeftOver)
    .slice(0, MOST_LEFT_OVER_LISTED)
    .map(({ path }) => ({ code: 'temporary-file', path, message }));
}
