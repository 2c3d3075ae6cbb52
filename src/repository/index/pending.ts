import { byDeployment, deploymentOf } from '../path.js';
import type { Database, Table } from './database.js';

/** The paths whose record has changed since the content directory last followed it. */
export class Pending {
  readonly #table: Table<[deployment: string, paths: string[]]>;
  readonly #stamps = new Map<string, number>();
  #additions = 0;
  /** Grows with every change to any deployment's paths. */
  changes = 0;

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

  /** Changes whenever paths of a release are added to the deployment. */
  stampOf(deployment: string): number {
    return this.#stamps.get(deployment) ?? 0;
  }

  /** The paths must be distinct. `released`: those of them that are not data, if any are. */
  add(paths: Iterable<string>, released?: readonly string[]): void {
    const stamped = released && new Set(released.map(deploymentOf));
    this.changes += 1;
    for (const [deployment, added] of byDeployment(paths, (path) => path)) {
      const known = this.in(deployment);
      if (stamped?.has(deployment) ?? true) this.#stamps.set(deployment, ++this.#additions);
      this.#table.put(deployment, [
        deployment,
        known.length === 0 ? added : [...new Set([...known, ...added])],
      ]);
    }
  }

  retain(deployment: string, stillPending: (path: string) => boolean): void {
    const paths = this.in(deployment).filter(stillPending);
    this.changes += 1;
    if (paths.length > 0) this.#table.put(deployment, [deployment, paths]);
    else {
      this.#table.delete(deployment);
      this.#stamps.delete(deployment);
    }
  }
}
