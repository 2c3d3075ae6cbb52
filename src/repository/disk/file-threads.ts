import { availableParallelism } from 'node:os';
import type { Log } from '../../base/log.js';
import { Thread } from '../../base/thread.js';
import type { Signature } from '../index/placement.js';
import type { Owner } from './layout.js';

/** `pack` is an index into the order's `packs`. */
export type FileOrder = readonly [
  path: string,
  mode: number,
  mtimeMs: number,
  hash: string,
  pack: number,
  offset: number,
  length: number,
];

export interface FilesOrder {
  readonly root: string;
  readonly owner: Owner | undefined;
  readonly packs: readonly string[];
  readonly files: readonly FileOrder[];
}

/** One for each file of the order. Null where it was not written, or not whole. */
type Written = readonly (Signature | null)[];

const MOST_THREADS = 4;

/** Creating a file costs the kernel more than all else about it costs the agent, so many are created side by side. */
export class FileThreads {
  readonly #threads: Thread<FilesOrder, Written>[];

  constructor(log: Log) {
    const died = (reason: string) =>
      log.warn({ reason }, 'a thread that writes files has ended; its work is done again');
    this.#threads = Array.from(
      { length: Math.min(MOST_THREADS, availableParallelism()) },
      () => new Thread(new URL('file-worker.js', import.meta.url), died),
    );
  }

  /** It never rejects, and no thread touches the files once it has resolved. */
  async write(order: FilesOrder): Promise<Written> {
    const idlest = this.#threads.reduce((best, thread) => (thread.load < best.load ? thread : best));
    return (await idlest.ask(order)) ?? [];
  }

  async end(): Promise<void> {
    await Promise.all(this.#threads.map((thread) => thread.end()));
  }
}
