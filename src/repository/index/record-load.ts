import { DeploysyncError } from '../../base/errors.js';
import type { Item } from '../item.js';
import { deploymentOf } from '../path.js';
import type { Database, Table } from './database.js';
import { count, noTotals } from './totals.js';

/**
 * The first records of a replica, where they are too many for one transaction. All below the top level are written
 * page by page. Nothing shows of them until `Replica.advance` takes the load with the first head, so a crash
 * leaves a replica that has no records.
 */
export class RecordLoad {
  readonly totals = noTotals();
  readonly deployments = new Set<string>();
  /** Another load has begun, or the replica has got a head. */
  overtaken = false;

  constructor(
    private readonly database: Database,
    private readonly records: Table<Item>,
  ) {
    database.transaction(() => records.clear());
  }

  requireCurrent(): void {
    if (this.overtaken) throw new DeploysyncError('moved', 'the records changed meanwhile');
  }

  /** No path may come twice. */
  add(items: readonly Item[]): void {
    this.requireCurrent();
    this.database.transaction(() => {
      for (const item of items) {
        this.records.put(item.relativePath, item);
        count(this.totals, item, 1);
        this.deployments.add(deploymentOf(item.relativePath));
      }
    });
  }

  get(path: string): Item | undefined {
    return this.records.get(path);
  }

  all(): Iterable<Item> {
    return this.records.values();
  }
}
