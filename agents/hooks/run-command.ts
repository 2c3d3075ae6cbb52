import { spawn } from 'node:child_process';
import { stripVTControlCharacters } from 'node:util';
import { causeOf } from '../../src/repository/errors.js';
import { LIMITS } from '../../src/repository/limits.js';

export interface CommandManner {
  readonly cwd: string | undefined;
  readonly variables: Readonly<Record<string, string>>;
  readonly timeoutMs: number;
  readonly signal: AbortSignal;
}

/** A server that the command has started may hold its output open for good. */
const OUTPUT_GRACE_MS = 100;
const PRIVATE = /^DEPLOYSYNC_(?:SECRET|TOKEN|GIT_URL)$/;

/** Runs a command of the node's own config in `sh`. Rejects with how it ended, and the last of its output. */
export function runCommand(
  command: string,
  { cwd, variables, timeoutMs, signal }: CommandManner,
): Promise<void> {
  signal.throwIfAborted();
  const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !PRIVATE.test(name)));
  // In a process group of its own, so that a timeout ends what it has started too.
  const child = spawn('/bin/sh', ['-c', command], {
    cwd,
    env: { ...inherited, ...variables },
    stdio: ['ignore', 'pipe', 'pipe'],
    detached: true,
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr])
    stream
      .setEncoding('utf8')
      .on('data', (text: string) => (output = (output + text).slice(-LIMITS.reasonChars)));

  return new Promise((resolve, reject) => {
    let ending: string | null | undefined;
    const kill = (why: string) => {
      if (ending !== undefined) return;
      ending = why;
      try {
        if (child.pid !== undefined) process.kill(-child.pid, 'SIGKILL');
      } catch {
        // It has just ended, or is another user's. Either way we wait no longer.
      }
      setTimeout(finish, OUTPUT_GRACE_MS);
    };
    const abort = () => kill('was stopped');
    const timer = setTimeout(() => kill(`did not end in ${timeoutMs} ms`), timeoutMs);
    signal.addEventListener('abort', abort);
    function finish() {
      clearTimeout(timer);
      signal.removeEventListener('abort', abort);
      for (const stream of [child.stdout, child.stderr]) (stream as { unref?: () => void }).unref?.();
      const said = stripVTControlCharacters(output)
        .trim()
        .replace(/\s*\n\s*/g, ' | ');
      if (ending) reject(new Error(said === '' ? ending : `${ending}: ${said}`));
      else resolve();
    }
    child.on('error', (error) => {
      ending = `could not be started${cwd === undefined ? '' : ` in ${cwd}`}: ${causeOf(error)}`;
      finish();
    });
    child.on('exit', (code, by) => {
      if (code === 0) ending ??= null;
      else ending ??= code === null ? `was ended by ${by ?? 'a signal'}` : `exited with ${code}`;
      setTimeout(finish, OUTPUT_GRACE_MS);
    });
    child.on('close', finish);
  });
}
