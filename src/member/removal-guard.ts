import type { Clock } from '../base/clock.js';
import { Cell, type Database } from '../repository/index/database.js';
import type { Problems } from '../base/problems.js';

const WINDOW_MS = 60_000;
const MOST_REMOVALS = 5;

/** Holds removals once more than five deployments, and more than half of all, go within a minute. */
export class RemovalGuard {
  readonly #held: Cell<readonly string[]>;
  #heldSet = new Set<string>();
  readonly #approved = new Set<string>();
  readonly #recent = new Map<string, number>();

  constructor(
    database: Database,
    private readonly clock: Clock,
    private readonly problems: Problems,
  ) {
    this.#held = new Cell<readonly string[]>(database, 'held-removals', []);
    this.#list();
    database.onAbort(() => this.#list());
  }

  holds(deployment: string): boolean {
    return this.#heldSet.has(deployment);
  }

  /** Takes in a scan. `removed` and `present` are deployments; `total` still counts the removed ones. */
  review(removed: readonly string[], present: readonly string[], total: number): void {
    const now = this.clock.monotonic();
    const fresh = removed.filter((name) => !this.#approved.has(name) && !this.holds(name));
    for (const [name, atMs] of this.#recent) if (now - atMs > WINDOW_MS) this.#recent.delete(name);
    for (const name of present) {
      this.#approved.delete(name);
      this.#recent.delete(name);
    }
    for (const name of fresh) this.#recent.delete(name);
    const back = new Set(present);
    const stillHeld = this.#held.value.filter((name) => !back.has(name));
    const count = this.#recent.size + fresh.length;
    const hold = stillHeld.length > 0 || (count > MOST_REMOVALS && count * 2 > total + this.#recent.size);
    if (!hold) for (const name of fresh) this.#recent.set(name, now);
    this.#hold(hold ? [...stillHeld, ...fresh] : stillHeld);
  }

  /** Ends the hold, and says what it covered. */
  release(approve: boolean): readonly string[] {
    const held = this.#held.value;
    this.#hold([]);
    this.#recent.clear();
    if (approve) for (const name of held) this.#approved.add(name);
    return held;
  }

  /** An approval is for one removal. */
  offered(deployment: string): void {
    this.#approved.delete(deployment);
  }

  #hold(names: readonly string[]): void {
    if (names.length === this.#heldSet.size && names.every((name) => this.holds(name))) return;
    this.#held.set(names);
    this.#list();
  }

  #list(): void {
    const names = this.#held.value;
    this.#heldSet = new Set(names);
    if (names.length === 0) return this.problems.clear('removal-guard');
    const sample = names.slice(0, 10).join(', ') + (names.length > 10 ? ', …' : '');
    const message = `most deployments were removed here within a minute, so ${names.length} removals are held (${sample}); run "deploysync approve" to remove them everywhere, or "deploysync reject" to put them back`;
    this.problems.report('removal-guard', 'removals-held', message);
  }
}
