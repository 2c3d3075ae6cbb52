import type { Clock } from '../../base/clock.js';
import { DeploysyncError } from '../../base/errors.js';
import { leastBytesOf } from '../../base/json-bytes.js';
import { LIMITS } from '../../base/limits.js';
import type { Item } from '../../repository/item.js';
import { fromRow, toRow, type ItemRow } from '../../repository/item-row.js';
import { NEXT_PAGE } from '../protocol.js';
import type { Supplier } from './content.js';
import type { Serve } from './replication.js';

/** Items as they were at one moment. */
export interface Listing {
  readonly items: Iterable<Item>;
  close(): void;
}

export interface Page {
  /** Names the next one. Null after the last. */
  readonly body: string | null;
  readonly rows: readonly ItemRow[];
}

const PAGE_BYTES = 2 * 1024 * 1024;

/** Hands long lists of items to other nodes a page at a time, so that neither side holds more. */
export class Listings {
  readonly #open = new Map<string, { listing: Listing; rest: Iterator<Item>; cancel: () => void }>();
  #count = 0;

  constructor(
    peers: { readonly serve: Serve },
    private readonly clock: Clock,
    /** Tells this process's listings from those of the one before it. */
    private readonly instance: string,
  ) {
    peers.serve(NEXT_PAGE, ({ body: id }) => {
      const open = this.#open.get(id);
      if (!open) throw new DeploysyncError('moved', 'the list of records is no longer open');
      this.#open.delete(id);
      open.cancel();
      return this.#page(open.listing, open.rest);
    });
  }

  /** Returns the first page. */
  begin(open: () => Listing): Page {
    if (this.#open.size >= LIMITS.listings)
      throw new DeploysyncError('busy', `${LIMITS.listings} nodes are reading the records`);
    const listing = open();
    return this.#page(listing, listing.items[Symbol.iterator]());
  }

  close(): void {
    for (const { listing, cancel } of this.#open.values()) {
      cancel();
      listing.close();
    }
    this.#open.clear();
  }

  #page(listing: Listing, rest: Iterator<Item>): Page {
    const rows: ItemRow[] = [];
    let id: string | null = null;
    try {
      for (let bytes = 0; rows.length < LIMITS.itemsPerPage && bytes < PAGE_BYTES;) {
        const next = rest.next();
        if (next.done) return { body: null, rows };
        const row = toRow(next.value);
        rows.push(row);
        bytes += leastBytesOf(row);
      }
      const own = (id = `${this.instance} ${++this.#count}`);
      const cancel = this.clock.after(LIMITS.requestMs, () => this.#open.delete(own) && listing.close());
      this.#open.set(own, { listing, rest, cancel });
      return { body: own, rows };
    } finally {
      if (id === null) listing.close();
    }
  }
}

/** Gives `take` each page of a listing. The next is on its way meanwhile. */
export async function readListing(
  { connection }: Supplier,
  first: Page,
  take: (items: Item[]) => void,
): Promise<void> {
  for (let page: Page | null = first; page;) {
    const coming: Promise<Page> | null =
      page.body === null ? null : connection.request(NEXT_PAGE, { body: page.body });
    // If `take` throws, nobody waits for it.
    coming?.catch(() => undefined);
    take(page.rows.map(fromRow));
    page = await coming;
  }
}
