import { byDeployment } from '../path.js';
import type { Database, Table } from './database.js';

/** The paths whose record has changed since the content directory last followed it. */
export class Pending {
  readonly #table: Table<[deployment: string, paths: string[]]>;

  constructor(database: Database) {
    this.#table = database.table('pending');
  }

  get empty(): boolean {
    const rows = this.#table.values()[Symbol.iterator]();
    const { done } = rows.next();
    rows.return?.();
    return done === true;
  }

  all(): Map<string, string[]> {
    return new Map(this.#table.values());
  }

  in(deployment: string): string[] {
    return this.#table.get(deployment)?.[1] ?? [];
  }

  /** The paths must be distinct. */
  add(paths: Iterable<string>): void {
    for (const [deployment, added] of byDeployment(paths, (path) => path)) {
      const known = this.in(deployment);
      this.#table.put(deployment, [
        deployment,
        known.length === 0 ? added : [...new Set([...known, ...added])],
      ]);
    }
  }

  retain(deployment: string, stillPending: (path: string) => boolean): void {
    const paths = this.in(deployment).filter(stillPending);
    if (paths.length > 0) this.#table.put(deployment, [deployment, paths]);
    else this.#table.delete(deployment);
  }
}
