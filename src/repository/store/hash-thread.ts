import { availableParallelism } from 'node:os';
import { codeOf, DeploysyncError } from '../../base/errors.js';
import { Thread } from '../../base/thread.js';
import { Spares } from '../spares.js';
import { startJob, type Answer, type JobName, type JOBS, type Order, type Step } from './hash-jobs.js';
import { BLOCK_BYTES } from './split-file.js';

/** Starting the thread costs as much as hashing 100 MiB. That pays early only on a core that would be idle. */
const LEAST_BYTES = (availableParallelism() > 2 ? 32 : 256) * 1024 * 1024;
const BLOCKS_UNDER_WAY = 4;

/** Each has its memory to itself, so that it can be handed to the thread without a copy. */
export const blocks = new Spares(() => Buffer.allocUnsafeSlow(BLOCK_BYTES), 2 * BLOCKS_UNDER_WAY);

export interface Job<Result> {
  /** How many steps are worth having under way. */
  readonly depth: number;
  /** Takes the first `length` bytes of one of `blocks`, which is unusable from then on. The result has it anew. */
  step(block: Buffer, length?: number): Promise<[block: Buffer, result: Result]>;
  /** Once this resolves, the job uses its file no more. */
  close(): Promise<void>;
}

export type OpenJob = <Name extends JobName>(
  name: Name,
  ...args: Parameters<(typeof JOBS)[Name]>
) => Job<ReturnType<ReturnType<(typeof JOBS)[Name]>>>;

function openHere(name: JobName, ...args: unknown[]): Job<unknown> {
  let step: Step | undefined;
  return {
    depth: 1,
    step: (block, length) =>
      new Promise((resolve) => resolve([block, (step ??= startJob(name, args))(block.subarray(0, length))])),
    close: () => Promise.resolve(),
  };
}

/** Cuts and hashes large files beside the event loop. The thread starts when one comes, and ends when none has for a while. */
export class HashThread {
  onDeath: (cause: string) => void = () => undefined;
  readonly #thread = new Thread<Order, Answer>(new URL('hash-worker.js', import.meta.url), (cause) =>
    this.onDeath(cause),
  );
  #jobs = 0;
  #ended = false;

  /** A step of such a job rejects with code `thread-lost` if the thread dies. */
  openerFor(bytes: number): OpenJob {
    return (bytes < LEAST_BYTES ? openHere : this.#openThere.bind(this)) as OpenJob;
  }

  /** If the thread dies, `work` is done again on the event loop. The next file gets a new thread. */
  async run<Result>(bytes: number, work: (open: OpenJob) => Promise<Result>): Promise<Result> {
    try {
      return await work(this.openerFor(bytes));
    } catch (error) {
      if (codeOf(error) !== 'thread-lost') throw error;
      return work(openHere as OpenJob);
    }
  }

  #openThere(name: JobName, ...args: unknown[]): Job<unknown> {
    const job = this.#jobs++;
    let last: Promise<Answer | undefined> | undefined;
    const step = async (block: Buffer, length: number): Promise<[Buffer, unknown]> => {
      const memory = block.buffer as ArrayBuffer;
      const order = { job, start: last ? undefined : { name, args }, block: { memory, length } };
      const answer = this.#ended ? undefined : await (last = this.#thread.ask(order, [memory]));
      if (answer?.failure) throw new DeploysyncError(answer.failure.code ?? 'failed', answer.failure.message);
      if (!answer?.memory) throw new DeploysyncError('thread-lost', 'the hashing thread has ended');
      return [Buffer.from(answer.memory), answer.result];
    };
    return {
      depth: BLOCKS_UNDER_WAY,
      step(block, length = block.length) {
        const stepping = step(block, length);
        // The caller may give up at an earlier step's failure.
        stepping.catch(() => undefined);
        return stepping;
      },
      close: async () => {
        if ((await last) && !this.#ended) await this.#thread.ask({ job });
      },
    };
  }

  end(): Promise<void> {
    this.#ended = true;
    return this.#thread.end();
  }
}
