import { LIMITS } from '../../src/base/limits.js';
import { DURATION_FORMS, parseDuration } from '../../src/base/units.js';
import { configError } from '../config/config-error.js';
import type { ClientOptions } from './client.js';

export interface WriteOptions extends ClientOptions {
  readonly message?: string;
  readonly wait: boolean;
  readonly check: boolean;
  readonly canary?: string;
  readonly dryRun?: boolean;
  readonly ifRevision?: string;
  readonly ignoreFreeze?: boolean;
}

export function checkMessage(message: string | undefined): void {
  if ((message?.length ?? 0) > LIMITS.reasonChars)
    throw configError(`-m takes at most ${LIMITS.reasonChars} characters`);
}

export function checkDuration(flag: string, value: string | undefined): void {
  if (value !== undefined && !parseDuration(value)) throw configError(`${flag} must be ${DURATION_FORMS}`);
}

/** Refuses here what the agent would refuse only after an upload. */
export function checkWriteOptions({ message, canary, check, ifRevision }: WriteOptions): void {
  checkMessage(message);
  if (canary !== undefined && !(/^[1-9]\d*$/.test(canary) && Number(canary) <= LIMITS.nodes))
    throw configError(`--canary must be a number of nodes, from 1 to ${LIMITS.nodes}`);
  if (canary !== undefined && !check)
    throw configError('--no-check goes to all nodes at once, so it cannot be combined with --canary');
  if (ifRevision !== undefined && !/^[\w-]{1,100}$/.test(ifRevision))
    throw configError('--if-revision must be the number or id of a revision; see "deploysync history"');
}

/** The query of a write. The command does its own waiting, so that it can show progress. */
export function queryOf(
  { message, check, canary, dryRun, ignoreFreeze, ifRevision }: WriteOptions,
  more: Record<string, string | undefined> = {},
): string {
  const all = {
    wait: false,
    check,
    message,
    canary,
    dryRun,
    // An agent that is too old for If-Match would ignore it, but refuses a parameter that it does not know.
    ignoreFreeze: ignoreFreeze ?? (ifRevision === undefined ? undefined : false),
    ...more,
  };
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(all)) if (value !== undefined) query.set(name, String(value));
  return query.toString();
}
