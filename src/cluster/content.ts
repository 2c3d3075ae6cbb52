import type { FileItem, Item } from '../repository/item.js';
import type { Peer } from './peers.js';

/** A node's stored bytes, as the commit logic sees them. */
export interface Content {
  /**
   * Makes the files' bytes durable here, from `source` or any other peer. Resolves to those that
   * cannot be had, with the cause; rejects if `source` went away first.
   */
  fetch(files: readonly FileItem[], source?: Peer): Promise<Map<string, Error>>;
  /** Sets stored items aside in the kept area. */
  keep(items: readonly Item[], reasonOf: (item: Item) => string): Promise<void>;
}
