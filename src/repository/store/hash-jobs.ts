import { createHash } from 'node:crypto';
import { cutterOf } from './split-file.js';

/** Takes a file's blocks in order, and returns the hash with the last. */
function hasherOf(size: number): (block: Buffer) => string | undefined {
  const whole = createHash('sha256');
  let left = size;
  return (block) => {
    whole.update(block);
    return (left -= block.length) === 0 ? whole.digest('hex') : undefined;
  };
}

/** The work on one file that may run on either thread. Each is called with one block after another, and writes nothing. */
export const JOBS = { cut: cutterOf, hash: hasherOf };

export type JobName = keyof typeof JOBS;
export type Step = (block: Buffer) => unknown;

export const startJob = (name: JobName, args: readonly unknown[]): Step =>
  (JOBS[name] as (...given: readonly unknown[]) => Step)(...args);

export interface Order {
  readonly job: number;
  /** With the first block. */
  readonly start?: { readonly name: JobName; readonly args: readonly unknown[] };
  /** An order without one ends the job. */
  readonly block?: { readonly memory: ArrayBuffer; readonly length: number };
}

/** It is empty if the job was begun in an earlier life of the thread. */
export interface Answer {
  readonly memory?: ArrayBuffer;
  readonly result?: unknown;
  readonly failure?: { readonly code: string | undefined; readonly message: string };
}
