import type { FileItem, Item } from '../../repository/item.js';
import type { Connection } from '../transport/connection.js';

/** Where bytes can be asked for: a peer, or another site. */
export interface Supplier {
  readonly connection: Pick<Connection, 'request' | 'slow'>;
}

/** A node's stored bytes, as the commit logic sees them. */
export interface Content {
  /**
   * Makes the files' bytes durable here, from `source` or any other peer. Resolves to those that
   * cannot be had, with the cause; rejects if `source` went away first.
   */
  fetch(files: readonly FileItem[], source?: Supplier): Promise<Map<string, Error>>;
  /** Sets stored items aside in the kept area. */
  keep(items: readonly Item[], reasonOf: (item: Item) => string): Promise<void>;
}
