import type { Content, Supplier } from '../cluster/transfer/content.js';
import { isDiskFull, messageOf } from '../base/errors.js';
import type { FileItem, Item } from '../repository/item.js';
import type { Log } from '../base/log.js';
import type { StoreWrite } from '../repository/store/content-store.js';
import type { Leases } from '../repository/store/leases.js';
import { copyFiles } from './copy-files.js';
import type { RevisionStore } from './revision-store.js';
import type { StoreLink } from './store-link.js';

export interface ChainedContentParts {
  /** The local store and the peers, which come first. */
  readonly nearby: Content;
  readonly local: RevisionStore;
  readonly links: readonly StoreLink[];
  readonly leases: Leases;
  readonly beginWrite: () => StoreWrite;
  readonly log: Log;
}

/** A node's bytes, with the lower stores behind them. Any node may read those. */
export class ChainedContent implements Content {
  constructor(private readonly parts: ChainedContentParts) {}

  async fetch(files: readonly FileItem[], source?: Supplier): Promise<Map<string, Error>> {
    const { nearby, local, links, leases, beginWrite, log } = this.parts;
    const lacking = await nearby.fetch(files, source);
    if (lacking.size === 0 || [...lacking.values()].some(isDiskFull)) return lacking;
    return leases.during(async () => {
      for (const { store, settings } of links) {
        const wanted = files.filter(({ hash }) => lacking.has(hash));
        try {
          const write = beginWrite();
          const failed = new Set((await copyFiles(store, local, wanted)).map(({ hash }) => hash));
          await write.flush();
          for (const { hash } of wanted) if (!failed.has(hash)) lacking.delete(hash);
        } catch (error) {
          log.warn({ store: settings.name, reason: messageOf(error) }, 'cannot read from a store');
        }
      }
      return lacking;
    });
  }

  keep(items: readonly Item[], reasonOf: (item: Item) => string): Promise<void> {
    return this.parts.nearby.keep(items, reasonOf);
  }
}
