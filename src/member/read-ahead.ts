import type { Clock } from '../base/clock.js';
import { LIMITS } from '../base/limits.js';
import type { Database, Table } from '../repository/index/database.js';
import { forgetPlaced, place, type Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import type { Item } from '../repository/item.js';
import type { Edit } from '../repository/workspace.js';

export interface ReadAheadParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly clock: Clock;
}

/** By then a scan has set aside what is busy, so a deployment that has still not been offered is blocked. */
const PATIENCE_MS = 2 * LIMITS.busyMs;

/**
 * The large deployments that a new node places while it is still scanning them, since their edits would not fit in
 * memory. All that is placed in them is an edit that has not been offered, so nothing may be applied over it.
 */
export class ReadAhead {
  readonly #names: Table<string>;
  /** When each was last found to be ahead and not offered. */
  readonly #waitingSinceMs = new Map<string, number>();
  readonly #refused = new Set<string>();

  constructor(private readonly parts: ReadAheadParts) {
    this.#names = parts.database.table('read-ahead');
  }

  has(deployment: string): boolean {
    return this.#names.has(deployment);
  }

  mayBegin(deployment: string): boolean {
    return !this.#refused.has(deployment) && !this.parts.placement.has(deployment);
  }

  /** Like `resume`, `end` and `clear`, only inside a transaction. */
  place(deployment: string, edits: readonly Edit[], itemOf: (edit: Edit) => Item): void {
    this.#names.put(deployment, deployment);
    for (const edit of edits)
      place(
        this.parts.placement,
        edit.path,
        edit.after && { item: itemOf(edit), signature: edit.after.signature },
      );
  }

  /** For an offer that is taken back. Until the next one has its verdict, the disk may come to differ from any record. */
  resume(deployments: readonly string[]): void {
    const { replica } = this.parts;
    for (const name of deployments) this.#names.put(name, name);
    replica.pending.addWhole(deployments.filter((name) => replica.get(name)));
  }

  end(deployments: readonly string[]): void {
    for (const name of deployments) {
      this.#names.delete(name);
      this.#waitingSinceMs.delete(name);
    }
  }

  clear(): void {
    this.end([...this.#names.values()]);
  }

  /** Those that have long been keeping the cluster's version out. Call it after each scan. */
  overdue(): string[] {
    const { replica, clock } = this.parts;
    return [...this.#names.values()].filter((name) => {
      if (!replica.pending.has(name)) return false;
      const sinceMs = this.#waitingSinceMs.get(name) ?? clock.monotonic();
      this.#waitingSinceMs.set(name, sinceMs);
      return clock.monotonic() - sinceMs > PATIENCE_MS;
    });
  }

  /** Forgets what was read, and leaves these deployments to ordinary scans. */
  async giveUp(deployments: readonly string[]): Promise<void> {
    const { database } = this.parts;
    for (const name of deployments) this.#refused.add(name);
    database.transaction(() => this.resume(deployments));
    await forgetPlaced(this.parts, deployments);
    database.transaction(() => this.end(deployments));
  }
}
