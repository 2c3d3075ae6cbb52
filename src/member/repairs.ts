import type { Offer } from '../cluster/transfer/offer.js';
import { pathOf } from '../repository/difference.js';
import type { Database, Table } from '../repository/index/database.js';
import { LIMITS } from '../base/limits.js';
import { byDeployment } from '../repository/path.js';
import type { Problem, Problems } from '../base/problems.js';

type Repair = readonly [deployment: string, reason: string];

/**
 * The deployments that were found damaged here, until they follow the records again. Nothing of
 * theirs is offered meanwhile, also after a restart, so no policy can accept the damage.
 */
export class Repairs {
  readonly #table: Table<Repair>;

  constructor(
    private readonly database: Database,
    private readonly problems: Problems,
  ) {
    this.#table = database.table('repairs');
    this.list();
  }

  reasonFor(deployment: string): string | undefined {
    return this.#table.get(deployment)?.[1];
  }

  /** Like `end` and `clear`, inside a transaction. Call `list` after it. */
  begin(deployment: string, reason: string): void {
    this.#table.put(deployment, [deployment, reason]);
  }

  end(deployment: string): void {
    this.#table.delete(deployment);
  }

  clear(): void {
    this.#table.clear();
  }

  /** Ends those that are done. */
  review(isRepaired: (deployment: string) => boolean): void {
    const done = Array.from(this.#table.values(), ([deployment]) => deployment).filter(isRepaired);
    if (done.length > 0) this.database.transaction(() => done.forEach((deployment) => this.end(deployment)));
    this.list();
  }

  list(): void {
    const listed: Problem[] = [];
    for (const [path, reason] of this.#table.values()) {
      const message = `${reason}; the agent keeps what is here, and writes the cluster's version again`;
      if (listed.push({ code: 'damaged', path, message }) >= LIMITS.problemsPerNode) break;
    }
    this.problems.set('repairs', listed);
  }

  /** Has `refuse` reject each deployment of an offer for its own reason. Returns the rejected paths. */
  refuse(
    offer: Offer,
    refuse: (part: Offer, reason: string) => ReadonlyMap<string, string>,
  ): Map<string, string> {
    const rejected = new Map<string, string>();
    this.database.transaction(() => {
      for (const [deployment, differences] of byDeployment(offer.differences, pathOf)) {
        const reason = `damage is no edit: ${this.reasonFor(deployment) ?? 'it was found damaged'}`;
        for (const [path, why] of refuse({ ...offer, differences }, reason)) rejected.set(path, why);
      }
    });
    return rejected;
  }
}
