import { Worker, type Transferable } from 'node:worker_threads';
import { messageOf } from './errors.js';

const IDLE_MS = 5_000;
const HEAP = { maxOldGenerationSizeMb: 128, maxYoungGenerationSizeMb: 4 };

/** A worker thread that answers orders in turn. It starts with the first, and ends when none has come for a while. */
export class Thread<Order, Answer> {
  #life?: { readonly worker: Worker; readonly waiting: ((answer?: Answer) => void)[] };
  #idle?: NodeJS.Timeout;

  constructor(
    private readonly program: URL,
    private readonly onDeath: (cause: string) => void,
  ) {}

  get load(): number {
    return this.#life?.waiting.length ?? 0;
  }

  /** Resolves to undefined if the thread has died first. The next order starts a new one. */
  ask(order: Order, transferred: readonly Transferable[] = []): Promise<Answer | undefined> {
    return new Promise((settle) => {
      try {
        const { worker, waiting } = (this.#life ??= this.#start());
        clearTimeout(this.#idle);
        worker.ref();
        worker.postMessage(order, transferred);
        waiting.push(settle);
      } catch (error) {
        this.onDeath(messageOf(error));
        settle(undefined);
      }
    });
  }

  #start() {
    // It needs nothing that the process was started with, such as a preloaded module.
    const worker = new Worker(this.program, { execArgv: [], resourceLimits: HEAP });
    const life = { worker, waiting: new Array<(answer?: Answer) => void>() };
    let cause = 'it exited';
    worker.on('message', (answer: Answer) => {
      life.waiting.shift()?.(answer);
      if (life.waiting.length > 0) return;
      worker.unref();
      this.#idle = setTimeout(() => void this.end(), IDLE_MS).unref();
    });
    worker.on('error', (error) => (cause = messageOf(error)));
    worker.on('exit', () => {
      if (this.#life === life) {
        this.#life = undefined;
        this.onDeath(cause);
      }
      for (const settle of life.waiting.splice(0)) settle();
    });
    return life;
  }

  async end(): Promise<void> {
    const life = this.#life;
    this.#life = undefined;
    clearTimeout(this.#idle);
    await life?.worker.terminate();
  }
}
