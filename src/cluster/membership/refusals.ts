import type { Problems } from '../../base/problems.js';
import type { Clock } from '../../base/clock.js';

const REMEMBERED_MS = 60_000;
const MOST_LISTED = 10;

/** Refused connections, each listed and logged once for as long as it goes on. */
export class Refusals {
  readonly #recent = new Map<string, { who: string; reason: string; atMs: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly problems: Problems,
  ) {}

  note(who: string, reason: string): void {
    const message = `no connection with ${who}: ${reason}`;
    if (this.#recent.has(message) || this.#recent.size < MOST_LISTED) {
      this.#recent.set(message, { who, reason, atMs: this.clock.monotonic() });
    }
    this.expire();
  }

  /** Forgets old refusals, and those of `mended`, which have connected since. */
  expire(...mended: (string | undefined)[]): void {
    for (const [message, { who, atMs }] of this.#recent) {
      if (mended.includes(who) || this.clock.monotonic() - atMs > REMEMBERED_MS) this.#recent.delete(message);
    }
    const all = [...this.#recent];
    // A node that we dial, and that dials us, is known once by its address and once by its host.
    const distinct = all.filter(
      ([, one]) => !all.some(([, { who, reason }]) => reason === one.reason && who.startsWith(`${one.who}:`)),
    );
    this.problems.set(
      'refusals',
      distinct.map(([message]) => ({ code: 'peer-refused', path: null, message })),
    );
  }
}
