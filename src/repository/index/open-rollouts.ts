import type { Item } from '../item.js';
import { deploymentOf } from '../path.js';
import type { Version } from '../version.js';
import { fromChangeRow, toChangeRows, type ChangeRow } from './change-rows.js';
import { Cell, type Database, type Table } from './database.js';
import { pagesOf } from './paged-list.js';
import type { RecordChanges } from './revision.js';

export interface RolloutTerms {
  /** Of the revision that is rolling out. */
  readonly id: Version;
  /** The revision at which its rollback records were set: itself, or a merge that carried it along. */
  readonly basis: Version;
  /** It waits for an operator once this many nodes have passed. */
  readonly canary: number | null;
}

export interface OpenRollout extends RolloutTerms {
  /** What its paths hold without it. */
  readonly rollbackRecords: RecordChanges;
}

export const termsOf = ({ id, basis, canary }: RolloutTerms): RolloutTerms => ({ id, basis, canary });

export const deploymentsIn = (records: RecordChanges): Set<string> =>
  new Set(Array.from(records.keys(), deploymentOf));

/** The revisions that are in the records, and have neither passed nor been rolled back. No two share a deployment. */
export class OpenRollouts {
  readonly #terms: Cell<readonly RolloutTerms[]>;
  readonly #pages: Table<ChangeRow[]>;
  readonly #loaded = new Map<Version, OpenRollout>();
  #byDeployment?: Map<string, OpenRollout>;

  constructor(private readonly database: Database) {
    this.#terms = new Cell<readonly RolloutTerms[]>(database, 'rollouts', []);
    this.#pages = database.table('rollback-records');
    database.onAbort(() => {
      this.#loaded.clear();
      this.#byDeployment = undefined;
    });
  }

  /** Oldest first. */
  get terms(): readonly RolloutTerms[] {
    return this.#terms.value;
  }

  get any(): boolean {
    return this.terms.length > 0;
  }

  has(id: Version | null | undefined): boolean {
    return this.terms.some((terms) => terms.id === id);
  }

  /** The same object for as long as its records are the same. */
  get(id: Version): OpenRollout | undefined {
    const terms = this.terms.find((each) => each.id === id);
    if (terms && !this.#loaded.has(id)) {
      const rows = this.#pages.children(id).flat();
      this.#loaded.set(id, { ...terms, rollbackRecords: new Map(rows.map(fromChangeRow)) });
    }
    return this.#loaded.get(id);
  }

  all(): OpenRollout[] {
    return this.terms.flatMap(({ id }) => this.get(id) ?? []);
  }

  get #index(): Map<string, OpenRollout> {
    return (this.#byDeployment ??= new Map(
      this.all().flatMap((rollout) =>
        Array.from(deploymentsIn(rollout.rollbackRecords), (name) => [name, rollout] as const),
      ),
    ));
  }

  of(deployment: string): OpenRollout | undefined {
    return this.#index.get(deployment);
  }

  deploymentsOf(id: Version): string[] {
    return [...this.#index].flatMap(([name, rollout]) => (rollout.id === id ? name : []));
  }

  /** The items that they would go back to. */
  *rollbackItems(): Generator<Item> {
    for (const { rollbackRecords } of this.all())
      for (const item of rollbackRecords.values()) if (item) yield item;
  }

  /** Those that share a deployment with the paths. */
  touchedBy(paths: Iterable<string>): OpenRollout[] {
    const found = new Set<OpenRollout | undefined>();
    if (this.any) for (const path of paths) found.add(this.of(deploymentOf(path)));
    return this.all().filter((rollout) => found.has(rollout));
  }

  /** It takes the place of any that it shares a deployment with. */
  open(rollout: OpenRollout): void {
    const { id, rollbackRecords } = rollout;
    if (this.get(id)?.basis === rollout.basis) return;
    this.database.transaction(() => {
      this.close([id, ...this.touchedBy(rollbackRecords.keys()).map((other) => other.id)]);
      let number = 0;
      for (const page of pagesOf(toChangeRows(rollbackRecords))) this.#pages.put(`${id}/${number++}`, page);
      this.#terms.set([...this.terms, termsOf(rollout)]);
      this.#loaded.set(id, rollout);
      this.#byDeployment = undefined;
    });
  }

  close(ids: readonly Version[]): void {
    if (!ids.some((id) => this.has(id))) return;
    this.database.transaction(() => {
      for (const id of ids) {
        for (let number = 0; this.#pages.has(`${id}/${number}`); number++)
          this.#pages.delete(`${id}/${number}`);
        this.#loaded.delete(id);
      }
      this.#terms.set(this.terms.filter(({ id }) => !ids.includes(id)));
      this.#byDeployment = undefined;
    });
  }
}
