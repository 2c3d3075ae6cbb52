import { Cell, type Database } from '../repository/index/database.js';
import { PagedList } from '../repository/index/paged-list.js';

/** The changed paths that the app server's hooks have yet to hear of. It is durable, so a crash loses no reload. */
export class PendingHookPaths {
  /** `unvetted`: some are this node's own edits, which `beforeApply` has not seen. */
  readonly #state: Cell<'none' | 'vetted' | 'unvetted'>;
  readonly #paths: PagedList<string>;
  /** The deployments of a switch whose outcome has not been recorded. */
  readonly #switching: Cell<readonly string[]>;

  constructor(
    private readonly database: Database,
    private readonly wanted: boolean,
  ) {
    this.#state = new Cell<'none' | 'vetted' | 'unvetted'>(database, 'untold', 'none');
    this.#paths = new PagedList(database, 'untold');
    this.#switching = new Cell<readonly string[]>(database, 'untold-switching', []);
    if (!wanted) this.clear();
  }

  get any(): boolean {
    return this.#state.value !== 'none';
  }

  get unvetted(): boolean {
    return this.#state.value === 'unvetted';
  }

  paths(): string[] {
    return this.any ? [...this.#paths.rows()] : [];
  }

  /** Call inside a transaction. */
  add(paths: Iterable<string>, state: 'vetted' | 'unvetted'): void {
    if (!this.wanted) return;
    const all = new Set([...this.paths(), ...paths]);
    if (all.size === 0) return;
    this.#paths.replace(all);
    this.#state.set(state);
  }

  /** Call before the renames. If the transaction after them fails or never comes, `resume` finds their paths. */
  expect(deployments: readonly string[]): void {
    if (this.wanted && deployments.length > 0)
      this.#switching.set([...new Set([...this.#switching.value, ...deployments])]);
  }

  /** Inside the transaction that records the switch. */
  switched(deployments: readonly string[], paths: Iterable<string>): void {
    this.add(paths, 'vetted');
    this.#stopExpecting(deployments);
  }

  #stopExpecting(deployments: readonly string[]): void {
    const over = new Set(deployments);
    if (this.#switching.value.some((name) => over.has(name)))
      this.#switching.set(this.#switching.value.filter((name) => !over.has(name)));
  }

  /** Takes on what an unrecorded switch has put in place. */
  resume(plans: readonly { deployment: string; placed: () => readonly string[] }[]): void {
    const switching = new Set(this.#switching.value);
    const found = plans.filter(({ deployment }) => switching.has(deployment));
    if (found.length === 0) return;
    this.database.transaction(() => {
      this.add(
        found.flatMap(({ placed }) => placed()),
        this.unvetted ? 'unvetted' : 'vetted',
      );
      this.#stopExpecting(found.map(({ deployment }) => deployment));
    });
  }

  clear(): void {
    if (!this.any) return;
    this.database.transaction(() => {
      this.#paths.replace([]);
      this.#state.set('none');
    });
  }
}
