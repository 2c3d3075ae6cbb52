import { Listeners } from '../../base/listeners.js';
import { abridge, abridgePath } from '../../base/abridge.js';
import { LIMITS } from '../../base/limits.js';
import type { Log } from '../../base/log.js';
import { covers, hasSeen, markOf, seenOf, unionOf, versionOf, type Seen, type Version } from '../version.js';
import { Cell, type Database, type Table } from './database.js';

export type Occasion = 'join' | 'merge' | 'live' | 'site';
export type ChangeKind = 'addition' | 'update' | 'removal' | 'reincarnation';

export interface Decision {
  readonly node: string;
  readonly occasion: Occasion;
  readonly kind: ChangeKind;
  readonly path: string;
  readonly accepted: boolean;
  readonly reason: string;
}

export interface StoredDecision extends Decision {
  readonly id: Version;
  readonly time: number;
}

export function cursorOf({ time, id }: StoredDecision): string {
  const [term = '', sequence = ''] = id.split('-');
  return `${String(time).padStart(16, '0')}.${term}.${sequence.padStart(12, '0')}`;
}

/**
 * The newest decisions of the whole cluster. They travel apart from revisions, since a rejection
 * changes no content and must not make two histories diverge.
 */
export class DecisionLog {
  readonly added = new Listeners<[StoredDecision]>();
  readonly #table: Table<StoredDecision>;
  readonly #state: Cell<{ seen: Seen; count: number }>;

  constructor(
    private readonly database: Database,
    private readonly term: string,
    private readonly log: Log,
  ) {
    this.#table = database.table('decisions');
    this.#state = new Cell(database, 'decisions', { seen: {}, count: 0 });
  }

  get seen(): Seen {
    return this.#state.value.seen;
  }

  get mark(): number {
    return markOf(this.seen);
  }

  /** All that are stored travel in one message, so only the log has a long path or reason in full. */
  record(decisions: readonly Decision[], time: number): void {
    const last = this.seen[this.term] ?? 0;
    this.add(
      decisions.map((decision, index) => ({
        id: versionOf(this.term, last + index + 1),
        time,
        ...decision,
        path: abridgePath(decision.path),
        reason: abridge(decision.reason),
      })),
    );
    for (const { accepted, reason, ...fields } of decisions) {
      this.log.info({ ...fields, reason }, `${accepted ? 'accepted' : 'rejected'} ${fields.kind}`);
    }
  }

  add(decisions: readonly StoredDecision[]): void {
    const fresh = decisions.filter((decision) => !hasSeen(this.seen, decision.id));
    if (fresh.length === 0) return;
    this.database.transaction(() => {
      let { seen, count } = this.#state.value;
      for (const decision of fresh) {
        this.#table.put(cursorOf(decision), decision);
        seen = unionOf(seen, seenOf(decision.id));
        count += 1;
      }
      const oldest: string[] = [];
      for (const decision of this.#table.values()) {
        if (count - oldest.length <= LIMITS.decisionsStored) break;
        oldest.push(cursorOf(decision));
      }
      for (const key of oldest) this.#table.delete(key);
      this.#state.set({ seen, count: count - oldest.length });
    });
    for (const decision of fresh) this.added.tell(decision);
  }

  unseenBy(seen: Seen): StoredDecision[] {
    if (covers(seen, this.seen)) return [];
    return [...this.#table.values()].filter((decision) => !hasSeen(seen, decision.id));
  }

  newestFirst(from?: string): Iterable<StoredDecision> {
    return this.#table.values({ reverse: true, from });
  }
}
