import { causeOf, diskFaultOf } from '../base/errors.js';
import type { Database } from '../repository/index/database.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import type { Item } from '../repository/item.js';
import { Pace } from '../base/pace.js';
import type { Problems } from '../base/problems.js';
import { collectGarbage, type Eviction } from '../repository/store/collect-garbage.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Kept } from '../repository/store/kept.js';
import { pruneHistory, type Retention } from '../repository/store/retention.js';
import type { StoredContent } from './stored-content.js';

export interface UpkeepParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly store: ContentStore;
  readonly content: StoredContent;
  readonly kept: Kept;
  readonly problems: Problems;
  readonly retention: Retention & { readonly keptTimeMs: number };
  /** The versions of open conflicts. */
  readonly contested: () => Iterable<Item>;
  readonly signal: AbortSignal;
  readonly eviction?: Eviction;
  readonly lock: { ifIdle(work: () => Promise<void>): Promise<void> };
}

const HOUR_MS = 3_600_000;
/** Pruning looks at all of history, so one that many deployments have made long grows by this much in between. */
const PRUNING_GROWTH = 1.02;
const RETRY_MS = 10_000;
const LEAST_WORTHWHILE_BYTES = 1024 * 1024;

/** Retention, garbage collection and repair. It runs in the member's loop, between its other steps. */
export class Upkeep {
  #prunedAt: string | null = null;
  #pruneFrom = 0;
  #dropped = false;
  #collectedAtBytes = 0;
  #collectedAtMs = performance.now();
  #expiredAtMs = -Infinity;
  readonly #failedAtMs = new Map<string, number>();

  constructor(private readonly parts: UpkeepParts) {}

  async run(): Promise<void> {
    const { replica, placement, store, content, kept, retention, signal, lock } = this.parts;
    if (store.damaged) await content.mend(replica.all());
    if (this.#prunedAt !== replica.headId && replica.history.outlines().length >= this.#pruneFrom) {
      this.#dropped = pruneHistory(replica, retention) || this.#dropped;
      this.#prunedAt = replica.headId;
      const { length } = replica.history.outlines();
      this.#pruneFrom = length > 2 * retention.revisions + 100 ? length * PRUNING_GROWTH : 0;
    }
    if (performance.now() - this.#expiredAtMs > Math.min(HOUR_MS, retention.keptTimeMs / 2)) {
      await this.#cleanUp('kept', () => {
        kept.expire(retention.keptTimeMs);
        this.#expiredAtMs = performance.now();
      });
    }
    if (this.#worthCollecting()) {
      function* placed(): Generator<Item> {
        for (const { item } of placement.values()) yield item;
      }
      const healthy = () => replica.rollouts.rollbackItems();
      // An offer's items are in the placement, so these cover everything but history.
      const collect = async () => {
        await collectGarbage(
          this.parts,
          [() => replica.all(), placed, healthy, this.parts.contested],
          retention,
          new Pace(signal),
        );
        this.#dropped = false;
        this.#pruneFrom = Math.min(this.#pruneFrom, replica.history.outlines().length * PRUNING_GROWTH);
        this.#collectedAtBytes = store.addedBytes;
        this.#collectedAtMs = performance.now();
      };
      await this.#cleanUp('packs', () => lock.ifIdle(() => content.whileIdle(collect)));
    }
    content.recheckSpace();
  }

  /** What cannot be read or removed stays, and holds up no change. */
  async #cleanUp(what: 'packs' | 'kept', work: () => void | Promise<void>): Promise<void> {
    const { problems, signal } = this.parts;
    if (performance.now() - (this.#failedAtMs.get(what) ?? -Infinity) < RETRY_MS) return;
    try {
      await work();
      this.#failedAtMs.delete(what);
      problems.clear(`clean ${what}`);
    } catch (error) {
      signal.throwIfAborted();
      this.#failedAtMs.set(what, performance.now());
      // That says it already, and goes as soon as the disk works again.
      if (problems.list().some(({ code }) => code === diskFaultOf(error))) return;
      problems.report(
        `clean ${what}`,
        'cannot-clean',
        `cannot free old bytes in the state directory's ${what}/: ${causeOf(error)}; trying again`,
      );
    }
  }

  /** A collection reads the whole index, so it waits until the garbage may be a fair part of the store. */
  #worthCollecting(): boolean {
    const { store, replica, problems, retention } = this.parts;
    const addedBytes = store.addedBytes - this.#collectedAtBytes;
    const sinceMs = performance.now() - this.#collectedAtMs;
    if (this.parts.eviction?.due || this.#failedAtMs.has('packs')) return true;
    if (addedBytes === 0 && !this.#dropped) return false;
    if (sinceMs > HOUR_MS || (sinceMs > 10_000 && problems.list().some(({ code }) => code === 'disk-full')))
      return true;
    if (addedBytes < Math.max(LEAST_WORTHWHILE_BYTES, replica.totals.bytes / 4)) return false;
    return this.#dropped || store.storedBytes > replica.totals.bytes + retention.maxBytes;
  }
}
