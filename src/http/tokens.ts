import { hash, timingSafeEqual } from 'node:crypto';
import type { ServerResponse } from 'node:http';

interface Entry {
  readonly digest: Buffer;
  readonly open: Set<ServerResponse>;
  usedAtMs?: number;
}

const digestOf = (token: string) => hash('sha256', token, 'buffer');

/** The tokens that the HTTP port accepts, and what is being done with each. */
export class Tokens {
  readonly #entries = new Map<string, Entry>();

  constructor(tokens: readonly string[]) {
    this.replace(tokens);
  }

  /** Streams of a withdrawn token end. A request that has arrived whole still gets its answer. */
  replace(tokens: readonly string[]): void {
    for (const [token, { open }] of this.#entries) {
      if (tokens.includes(token)) continue;
      this.#entries.delete(token);
      for (const response of open) if (response.headersSent || !response.req.complete) response.destroy();
    }
    for (const token of tokens)
      if (!this.#entries.has(token)) this.#entries.set(token, { digest: digestOf(token), open: new Set() });
  }

  admit(given: string, response: ServerResponse): boolean {
    const digest = digestOf(given);
    const entry = [...this.#entries.values()].find((known) => timingSafeEqual(known.digest, digest));
    if (!entry) return false;
    entry.usedAtMs = performance.now();
    if (entry.open.has(response) || response.closed) return true;
    entry.open.add(response);
    response.once('close', () => {
      entry.open.delete(response);
      entry.usedAtMs = performance.now();
    });
    return true;
  }

  /** Zero while a request with it is open, and null if there has been none. */
  idleMs(token: string): number | null {
    const entry = this.#entries.get(token);
    if (entry?.usedAtMs === undefined) return null;
    return entry.open.size > 0 ? 0 : Math.ceil(performance.now() - entry.usedAtMs);
  }
}
