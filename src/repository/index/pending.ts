import { byDeployment } from '../path.js';
import type { Database, Table } from './database.js';

/** The paths whose record has changed since the content directory last followed it. */
export class Pending {
  readonly #table: Table<[deployment: string, paths: string[]]>;
  readonly #stamps = new Map<string, number>();
  #additions = 0;

  constructor(database: Database) {
    this.#table = database.table('pending');
  }

  get empty(): boolean {
    const rows = this.#table.values()[Symbol.iterator]();
    const { done } = rows.next();
    rows.return?.();
    return done === true;
  }

  deployments(): string[] {
    return Array.from(this.#table.values(), ([deployment]) => deployment);
  }

  has(deployment: string): boolean {
    return this.#table.has(deployment);
  }

  in(deployment: string): string[] {
    return this.#table.get(deployment)?.[1] ?? [];
  }

  /** Changes whenever paths are added to the deployment. */
  stampOf(deployment: string): number {
    return this.#stamps.get(deployment) ?? 0;
  }

  /** The paths must be distinct. */
  add(paths: Iterable<string>): void {
    for (const [deployment, added] of byDeployment(paths, (path) => path)) {
      const known = this.in(deployment);
      this.#stamps.set(deployment, ++this.#additions);
      this.#table.put(deployment, [
        deployment,
        known.length === 0 ? added : [...new Set([...known, ...added])],
      ]);
    }
  }

  retain(deployment: string, stillPending: (path: string) => boolean): void {
    const paths = this.in(deployment).filter(stillPending);
    if (paths.length > 0) this.#table.put(deployment, [deployment, paths]);
    else {
      this.#table.delete(deployment);
      this.#stamps.delete(deployment);
    }
  }
}
