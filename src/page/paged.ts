import type { Client } from './client.js';
import { messageOf } from './words.js';

export interface Source {
  readonly client: Client;
  readonly changed: () => void;
}

/** One page of one of the node's lists, and the way back to the first. */
export class Paged<Body extends { readonly next: string | null }> {
  body: Body | null = null;
  error: string | null = null;
  /** From 0: that of `body`. */
  page = 0;
  #cursors: string[] = [];
  #loads = 0;

  constructor(
    private readonly source: Source,
    private readonly path: string,
    readonly limit: number,
    private query: Readonly<Record<string, string>> = {},
    private readonly timeoutMs?: number,
  ) {}

  /** A failure leaves the last page in place, and sets `error`. */
  async load(): Promise<void> {
    const load = ++this.#loads;
    const cursor = this.#cursors.at(-1);
    const query = new URLSearchParams({
      ...this.query,
      limit: String(this.limit),
      ...(cursor && { cursor }),
    });
    try {
      const { timeoutMs } = this;
      const body = await this.source.client.json<Body>(`${this.path}?${query.toString()}`, { timeoutMs });
      if (load === this.#loads) [this.body, this.error, this.page] = [body, null, this.#cursors.length];
    } catch (error) {
      if (load === this.#loads) this.error = messageOf(error);
    }
  }

  reload(): void {
    void this.load().then(this.source.changed);
  }

  turn(by: 1 | -1): void {
    const next = this.body?.next;
    const before = this.#cursors.slice(0, this.page);
    this.#cursors = by === 1 && next ? [...before, next] : before.slice(0, -1);
    this.reload();
  }

  filter(query: Readonly<Record<string, string>>): void {
    [this.query, this.#cursors] = [query, []];
    this.reload();
  }
}
