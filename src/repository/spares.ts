const UNUSED_MS = 3_000;

/** Large buffers for reuse, since touching fresh memory costs more than hashing it. They go once the work has ended. */
export class Spares {
  readonly #spare: Buffer[] = [];
  #timer?: NodeJS.Timeout;

  constructor(
    private readonly make: () => Buffer,
    private readonly most: number,
  ) {}

  /** Not zeroed. */
  take(): Buffer {
    return this.#spare.pop() ?? this.make();
  }

  give(buffer: Buffer): void {
    if (this.#spare.length < this.most) this.#spare.push(buffer);
    (this.#timer ??= setTimeout(() => this.#spare.splice(0), UNUSED_MS).unref()).refresh();
  }
}
