import { stripVTControlCharacters } from 'node:util';
import { LIMITS } from '../../src/base/limits.js';
import { startGroup } from '../../src/base/process-group.js';

export interface CommandManner {
  readonly cwd: string | undefined;
  readonly variables: Readonly<Record<string, string>>;
  readonly timeoutMs: number;
  readonly signal: AbortSignal;
}

const PRIVATE = /^DEPLOYSYNC_(?:SECRET|TOKEN|GIT_URL|COORDINATOR_PASSWORD)$/;

/** Runs a command of the node's own config in `sh`. Rejects with how it ended, and the last of its output. */
export async function runCommand(
  command: string,
  { cwd, variables, timeoutMs, signal }: CommandManner,
): Promise<void> {
  const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !PRIVATE.test(name)));
  const { child, ended } = await startGroup('/bin/sh', ['-c', command], {
    cwd,
    env: { ...inherited, ...variables },
    timeoutMs,
    signal,
  });
  let output = '';
  child.stdin.end();
  for (const stream of [child.stdout, child.stderr])
    stream
      .setEncoding('utf8')
      .on('data', (text: string) => (output = (output + text).slice(-LIMITS.reasonChars)));
  const failure = await ended;
  if (failure === null) return;
  const said = stripVTControlCharacters(output)
    .trim()
    .replace(/\s*\n\s*/g, ' | ');
  throw new Error(said === '' ? failure : `${failure}: ${said}`);
}
