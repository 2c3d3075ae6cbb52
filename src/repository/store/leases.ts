/** Keeps garbage collection away from stored bytes that no record names: a fetch's, an upload's or an export's. */
export class Leases {
  #held = 0;
  #collecting?: Promise<unknown>;

  async during<Result>(work: () => Promise<Result>): Promise<Result> {
    this.#held += 1;
    try {
      await this.#collecting;
      return await work();
    } finally {
      this.#held -= 1;
    }
  }

  /** Skips `collect` if a lease is held, and holds new ones back until it is done. */
  async whileNone(collect: () => Promise<void>): Promise<void> {
    if (this.#held > 0) return;
    const running = collect();
    this.#collecting = running.catch(() => undefined);
    await running;
  }
}
