import { Cell, type Database } from '../repository/index/database.js';
import { PagedList } from '../repository/index/paged-list.js';
import { byDeployment, deploymentOf } from '../repository/path.js';

/** The changed paths that the app server's hooks have yet to hear of. It is durable, so a crash loses no reload. */
export class PendingHookPaths {
  readonly #paths: PagedList<string>;
  #cached?: Map<string, string[]>;
  /** The deployments with an edit of this node's own, which `beforeApply` has not seen. */
  readonly #unvetted: Cell<readonly string[]>;
  /** The deployments of a switch whose outcome has not been recorded. */
  readonly #switching: Cell<readonly string[]>;

  constructor(
    private readonly database: Database,
    private readonly wanted: boolean,
  ) {
    this.#paths = new PagedList(database, 'untold');
    this.#unvetted = new Cell<readonly string[]>(database, 'unvetted', []);
    this.#switching = new Cell<readonly string[]>(database, 'untold-switching', []);
    database.onAbort(() => (this.#cached = undefined));
    if (!wanted) this.clear(this.deployments);
  }

  get #all(): Map<string, string[]> {
    return (this.#cached ??= byDeployment(this.#paths.rows(), (path) => path));
  }

  get deployments(): string[] {
    return [...this.#all.keys()];
  }

  in(deployments: readonly string[]): string[] {
    return deployments.flatMap((name) => this.#all.get(name) ?? []);
  }

  isUnvetted(deployments: readonly string[]): boolean {
    const unvetted = new Set(this.#unvetted.value);
    return deployments.some((name) => unvetted.has(name));
  }

  #replace(paths: Iterable<string>): void {
    this.#paths.replace(paths);
    this.#cached = undefined;
  }

  /** Call inside a transaction. */
  add(paths: Iterable<string>, state: 'vetted' | 'unvetted'): void {
    const added = this.wanted ? [...paths] : [];
    if (added.length === 0) return;
    this.#replace(new Set([...this.in(this.deployments), ...added]));
    if (state === 'unvetted')
      this.#unvetted.set([...new Set([...this.#unvetted.value, ...added.map(deploymentOf)])]);
  }

  /** Call before the renames. If the transaction after them fails or never comes, `resume` finds their paths. */
  expect(deployments: readonly string[]): void {
    if (this.wanted && deployments.length > 0)
      this.#switching.set([...new Set([...this.#switching.value, ...deployments])]);
  }

  isSwitching(deployment: string): boolean {
    return this.#switching.value.includes(deployment);
  }

  /** Inside the transaction that records the switch. */
  switched(deployments: readonly string[], paths: Iterable<string>): void {
    this.add(paths, 'vetted');
    for (const cell of [this.#switching, this.#unvetted]) drop(cell, deployments);
  }

  /** Takes on what an unrecorded switch has put in place. */
  resume(plans: readonly { deployment: string; placed: () => readonly string[] }[]): void {
    const switching = new Set(this.#switching.value);
    const found = plans.filter(({ deployment }) => switching.has(deployment));
    if (found.length === 0) return;
    this.database.transaction(() => {
      this.add(
        found.flatMap(({ placed }) => placed()),
        'vetted',
      );
      drop(
        this.#switching,
        found.map(({ deployment }) => deployment),
      );
    });
  }

  clear(deployments: readonly string[]): void {
    if (!deployments.some((name) => this.#all.has(name))) return;
    const told = new Set(deployments);
    this.database.transaction(() => {
      this.#replace(this.in(this.deployments.filter((name) => !told.has(name))));
      drop(this.#unvetted, deployments);
    });
  }
}

function drop(cell: Cell<readonly string[]>, deployments: readonly string[]): void {
  const over = new Set(deployments);
  if (cell.value.some((name) => over.has(name))) cell.set(cell.value.filter((name) => !over.has(name)));
}
