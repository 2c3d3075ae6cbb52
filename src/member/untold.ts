import { Cell, type Database } from '../repository/index/database.js';
import { PagedList } from '../repository/index/paged-list.js';

/** The changed paths that the app server's hooks have yet to hear of. It is durable, so a crash loses no reload. */
export class Untold {
  /** `unvetted`: some are this node's own edits, which `beforeApply` has not seen. */
  readonly #state: Cell<'none' | 'vetted' | 'unvetted'>;
  readonly #paths: PagedList<string>;

  constructor(
    private readonly database: Database,
    private readonly wanted: boolean,
  ) {
    this.#state = new Cell<'none' | 'vetted' | 'unvetted'>(database, 'untold', 'none');
    this.#paths = new PagedList(database, 'untold');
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

  clear(): void {
    if (!this.any) return;
    this.database.transaction(() => {
      this.#paths.replace([]);
      this.#state.set('none');
    });
  }
}
