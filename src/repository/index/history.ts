import type { Item } from '../item.js';
import { fromRowOrNull, toRowOrNull, type ItemRow } from '../item-row.js';
import { jsonBytes } from '../../base/json-bytes.js';
import { LIMITS } from '../../base/limits.js';
import type { Version } from '../version.js';
import type { Codec, Database, Table } from './database.js';
import type { Revision, Step } from './revision.js';

export interface Change {
  readonly path: string;
  readonly before: Item | null;
  readonly after: Item | null;
}

export interface StoredStep {
  readonly base: Version;
  readonly changes: readonly Change[];
}

type StepRow = [base: Version, changes: [before: ItemRow | null, after: ItemRow | null][]];

export const STEP_CODEC: Codec<StoredStep, StepRow> = {
  encode: ({ base, changes }) => [
    base,
    changes.map(({ before, after }) => [toRowOrNull(before), toRowOrNull(after)]),
  ],
  decode: ([base, rows]) => ({
    base,
    changes: rows.map(([before, after]) => ({
      path: (after ?? before)?.[1] ?? '',
      before: fromRowOrNull(before),
      after: fromRowOrNull(after),
    })),
  }),
};

/** The small fields of a revision, by which it is searched for. */
export interface Outline extends Pick<
  Revision,
  'id' | 'number' | 'founding' | 'cause' | 'request' | 'origin' | 'gated'
> {
  readonly undoes?: Version;
  readonly hasLosers: boolean;
}

function outlineOf(revision: Revision): Outline {
  const { id, number, founding, cause, request, origin, gated, undoes, losers } = revision;
  return {
    id,
    number,
    founding,
    cause,
    request,
    origin,
    gated,
    undoes: undoes?.id,
    hasLosers: losers.length > 0,
  };
}

/** Orders keys by revision number. */
function keyOf(id: Version): string {
  const dash = id.indexOf('-');
  return `${id.slice(dash + 1).padStart(12, '0')}-${id.slice(0, dash)}`;
}

/** The revisions that this node still remembers, and the steps by which its own records moved. */
export class History {
  readonly #revisions: Table<Revision>;
  readonly #steps: Table<StoredStep>;
  /** By key. It may name more than the table holds, after a drop or a transaction that failed. */
  readonly #outlines = new Map<string, Outline>();
  /** Each side of a partition may have rolled a revision back. */
  readonly #undoings = new Map<Version, Version[]>();

  constructor(private readonly database: Database) {
    this.#revisions = database.table('revisions');
    this.#steps = database.table('steps', STEP_CODEC);
    for (const revision of this.#revisions.values()) this.#index(revision);
  }

  #index(revision: Revision): void {
    this.#outlines.set(keyOf(revision.id), outlineOf(revision));
    const { id: undone } = revision.undoes ?? {};
    if (undone) this.#undoings.set(undone, [...(this.#undoings.get(undone) ?? []), revision.id]);
  }

  add(revision: Revision, step?: StoredStep): void {
    this.#revisions.put(keyOf(revision.id), revision);
    this.#index(revision);
    if (step) this.#steps.put(keyOf(revision.id), step);
  }

  get(id: Version | null | undefined): Revision | undefined {
    return id ? this.#revisions.get(keyOf(id)) : undefined;
  }

  /** The revision that took `id` back after it failed its rollout. */
  undoing(id: Version): Revision | undefined {
    return this.get(this.#undoings.get(id)?.find((each) => this.#revisions.has(keyOf(each))));
  }

  outline(id: Version): Outline | undefined {
    return this.#outlines.get(keyOf(id));
  }

  /** Newest first. A revision may weigh a megabyte, so what looks at all of history looks at these. Call it outside a transaction. */
  outlines(): Outline[] {
    for (const key of this.#outlines.keys()) if (!this.#revisions.has(key)) this.#outlines.delete(key);
    for (const [undone, ids] of this.#undoings)
      if (!ids.some((id) => this.#outlines.has(keyOf(id)))) this.#undoings.delete(undone);
    return [...this.#outlines].sort(([a], [b]) => (a < b ? 1 : -1)).map(([, outline]) => outline);
  }

  newestFirst(from?: Version): Iterable<Revision> {
    return this.#revisions.values({ reverse: true, from: from && keyOf(from) });
  }

  hasStep(id: Version): boolean {
    return this.#steps.has(keyOf(id));
  }

  /** Undefined for a revision that this node skipped, started from or has dropped. */
  stepTo(id: Version): StoredStep | undefined {
    return this.#steps.get(keyOf(id));
  }

  changesOf(id: Version): readonly Change[] | undefined {
    return this.stepTo(id)?.changes;
  }

  /** The steps from `since` to `head`, oldest first; null if this node did not come that way or forgot it, or if they pass a limit. */
  stepsBetween(
    since: Version,
    head: Version,
    maxChanges: number,
    maxRevisionBytes: number = LIMITS.historyBytesSent,
  ): Step[] | null {
    const steps: Step[] = [];
    let count = 0;
    let revisionBytes = 0;
    for (let id = head; id !== since;) {
      const revision = this.#revisions.get(keyOf(id));
      const step = this.#steps.get(keyOf(id));
      if (!revision || !step || (count += step.changes.length + 1) > maxChanges) return null;
      if ((revisionBytes += jsonBytes(revision)) > maxRevisionBytes && steps.length > 0) return null;
      steps.push({ revision, changes: new Map(step.changes.map(({ path, after }) => [path, after])) });
      id = step.base;
    }
    return steps.reverse();
  }

  /** `spared` loses only its step, and stays in the list. */
  drop(ids: readonly Version[], spared?: Version | null): void {
    if (ids.length === 0) return;
    this.database.transaction(() => {
      for (const id of ids) {
        if (id !== spared) this.#revisions.delete(keyOf(id));
        this.#steps.delete(keyOf(id));
      }
    });
  }
}
