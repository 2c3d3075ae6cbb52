import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { causeOf } from './errors.js';

export interface ProcessGroup {
  readonly child: ChildProcessWithoutNullStreams;
  /** Null if it exited with 0, and otherwise how it ended. */
  readonly ended: Promise<string | null>;
  /** Does nothing once the process has ended, so that a server which it has started lives on. */
  readonly kill: (why: string) => void;
}

/** What it has started may hold its output open for good. */
const OUTPUT_GRACE_MS = 100;

/** Starts a process in a group of its own, so that a timeout or a stop also ends all that it has started. */
export async function startGroup(
  command: string,
  args: readonly string[],
  {
    timeoutMs,
    signal,
    ...options
  }: { cwd?: string; env: NodeJS.ProcessEnv; timeoutMs: number; signal: AbortSignal },
): Promise<ProcessGroup> {
  signal.throwIfAborted();
  const child = spawn(command, args, { ...options, detached: true });
  await once(child, 'spawn').catch((error: unknown) => {
    throw new Error(
      `could not be started${options.cwd === undefined ? '' : ` in ${options.cwd}`}: ${causeOf(error)}`,
    );
  });
  child.stdin.on('error', () => undefined);
  let outcome: string | null | undefined;
  let finish: () => void = () => undefined;
  const kill = (why: string) => {
    if (outcome !== undefined) return;
    outcome = why;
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
  const ended = new Promise<string | null>((resolve) => {
    finish = () => {
      clearTimeout(timer);
      signal.removeEventListener('abort', abort);
      for (const stream of [child.stdout, child.stderr]) (stream as { unref?: () => void }).unref?.();
      resolve(outcome ?? null);
    };
  });
  child.on('close', finish).on('exit', (code, by) => {
    const failure = code === null ? `was ended by ${by ?? 'a signal'}` : `exited with ${code}`;
    if (outcome === undefined) outcome = code === 0 ? null : failure;
    setTimeout(finish, OUTPUT_GRACE_MS);
  });
  return { child, ended, kill };
}
