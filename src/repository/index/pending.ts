import { byDeployment, deploymentOf } from '../path.js';
import type { Database, Table } from './database.js';

type Row = [deployment: string, paths: string[], whole?: true];

/**
 * The paths whose record has changed since the content directory last followed it. A deployment that is pending
 * *whole* stands for all its records, which spares a new node a list of them.
 */
export class Pending {
  readonly #table: Table<Row>;
  readonly #stamps = new Map<string, number>();
  #additions = 0;
  /** Grows with every change to any deployment's paths. */
  changes = 0;

  constructor(
    database: Database,
    private readonly recordedIn: (deployment: string) => string[],
  ) {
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

  wholeDeployments(): string[] {
    return [...this.#table.values()].flatMap(([deployment, , whole]) => (whole ? deployment : []));
  }

  has(deployment: string): boolean {
    return this.#table.has(deployment);
  }

  isWhole(deployment: string): boolean {
    return this.#table.get(deployment)?.[2] === true;
  }

  /** Of a whole one, this reads every record. */
  in(deployment: string): string[] {
    const [, paths = [], whole] = this.#table.get(deployment) ?? [];
    return whole ? [...new Set([...this.recordedIn(deployment), ...paths])] : paths;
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
      const [, known = [], whole] = this.#table.get(deployment) ?? [];
      if (stamped?.has(deployment) ?? true) this.#stamps.set(deployment, ++this.#additions);
      this.#put(deployment, known.length === 0 ? added : [...new Set([...known, ...added])], whole);
    }
  }

  addWhole(deployments: Iterable<string>): void {
    for (const deployment of deployments) {
      this.#stamps.set(deployment, ++this.#additions);
      this.#put(deployment, this.#table.get(deployment)?.[1] ?? [], true);
    }
  }

  /** Of a whole deployment only these paths stay, and those that were added by name. */
  narrow(deployment: string, differing: readonly string[]): void {
    this.#put(deployment, [...new Set([...(this.#table.get(deployment)?.[1] ?? []), ...differing])]);
  }

  retain(deployment: string, stillPending: (path: string) => boolean): void {
    this.#put(deployment, this.in(deployment).filter(stillPending));
  }

  #put(deployment: string, paths: string[], whole?: true): void {
    this.changes += 1;
    if (whole) this.#table.put(deployment, [deployment, paths, whole]);
    else if (paths.length > 0) this.#table.put(deployment, [deployment, paths]);
    else {
      this.#table.delete(deployment);
      this.#stamps.delete(deployment);
    }
  }
}
