import { stripVTControlCharacters } from 'node:util';
import { withHome } from '../../src/base/home.js';
import { LIMITS } from '../../src/base/limits.js';
import { startGroup } from '../../src/base/process-group.js';
import type { RunningHook } from '../../src/release/app-server.js';

export interface CommandManner {
  readonly cwd: string | undefined;
  readonly variables: Readonly<Record<string, string>>;
  readonly timeoutMs: number;
  readonly signal: AbortSignal;
  /** It is in this set for as long as it runs. */
  readonly running?: Set<RunningHook> | undefined;
}

const PRIVATE = /^DEPLOYSYNC_(?:SECRET|TOKEN|GIT_URL|COORDINATOR_PASSWORD)$/;

/** Runs a command of the node's own config in `sh`. Rejects with how it ended, and the last of its output. */
export async function runCommand(
  command: string,
  { cwd, variables, timeoutMs, signal, running }: CommandManner,
): Promise<void> {
  const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !PRIVATE.test(name)));
  const { child, ended } = await startGroup('/bin/sh', ['-c', command], {
    cwd,
    env: { ...withHome(inherited), ...variables },
    timeoutMs,
    signal,
  });
  let output = '';
  child.stdin.end();
  for (const stream of [child.stdout, child.stderr])
    stream
      .setEncoding('utf8')
      .on('data', (text: string) => (output = (output + text).slice(-LIMITS.reasonChars)));
  const hook = { name: variables.DEPLOYSYNC_HOOK ?? '', pid: child.pid ?? 0 };
  running?.add(hook);
  const failure = await ended;
  running?.delete(hook);
  if (failure === null) return;
  const said = stripVTControlCharacters(output)
    .trim()
    .replace(/\s*\n\s*/g, ' | ');
  throw new Error(said === '' ? failure : `${failure}: ${said}`);
}
