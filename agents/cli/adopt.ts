import type { Adopted } from '../../src/deploy/adopt.js';
import { LIMITS } from '../../src/base/limits.js';
import { DURATION_FORMS, parseDuration } from '../../src/base/units.js';
import { configError } from '../config/config-error.js';
import { Client, type ClientOptions } from './client.js';
import { printJson, printLine } from './output.js';

export async function adopt(
  node: string | undefined,
  options: ClientOptions & { timeout: string },
): Promise<void> {
  const { timeout } = options;
  const waitMs = parseDuration(timeout);
  if (waitMs === undefined || waitMs > LIMITS.commitRequestMs)
    throw configError(`--timeout must be ${DURATION_FORMS}, up to an hour`);
  const client = await Client.from(options);
  const answer = await client.json<Adopted>('POST', '/adopt', {
    json: { node, timeout },
    timeoutMs: waitMs + LIMITS.requestMs,
  });
  if (options.json) return printJson(answer);
  const { adopted, from, unreachable } = answer;
  printLine(`${adopted.join(', ')} took the history of ${from.join(', ') || 'the other side'}.`);
  printLine('"deploysync kept" on each of them lists what was replaced there.');
  if (unreachable.length > 0) printLine(`Unreachable, and will follow on return: ${unreachable.join(', ')}`);
}
