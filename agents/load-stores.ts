import { systemClock as clock } from '../src/base/clock.js';
import type { Content } from '../src/cluster/transfer/content.js';
import type { Database } from '../src/repository/index/database.js';
import type { Log } from '../src/base/log.js';
import type { ContentStore } from '../src/repository/store/content-store.js';
import type { Leases } from '../src/repository/store/leases.js';
import { ChainedContent } from '../src/stores/chained-content.js';
import { DirectoryStore } from '../src/stores/directory-store.js';
import { Evictor } from '../src/stores/evictor.js';
import { LocalStore } from '../src/stores/local-store.js';
import { parsePostgresUrl } from '../src/stores/postgres-url.js';
import type { RevisionStore } from '../src/stores/revision-store.js';
import { StoreKeeper } from '../src/stores/store-keeper.js';
import { StoreLink } from '../src/stores/store-link.js';
import type { Config } from './config/check-config.js';
import { storeName } from './config/scale-schema.js';
import type { DiskNeeds } from './node.js';

export interface ChainNeeds extends DiskNeeds {
  readonly nearby: Content;
  readonly store: ContentStore;
  readonly database: Database;
  readonly leases: Leases;
  readonly log: Log;
  readonly signal: AbortSignal;
}

export type MakeChain = (needs: ChainNeeds) => {
  content: ChainedContent;
  backingStores: StoreKeeper;
  eviction: Evictor;
};

export async function openStore(
  { type, path = '', url = '', readOnly }: Config['stores'][number],
  cluster: string,
): Promise<RevisionStore> {
  if (type === 'directory') return new DirectoryStore(path, readOnly);
  return new (await import('../src/stores/postgres-store.js')).PostgresStore(url, cluster, readOnly);
}

/** Connects to none yet. The PostgreSQL client is loaded only if it is used. */
export async function loadStores({ stores, cluster, history }: Config): Promise<MakeChain> {
  const opened = await Promise.all(
    stores.map(async (settings) => ({ settings, store: await openStore(settings, cluster) })),
  );
  return (needs) => {
    const links = opened.map(({ settings, store }) => {
      const parameters = parsePostgresUrl(settings.url ?? '')?.unknown ?? [];
      if (parameters.length > 0)
        needs.log.warn({ store: storeName(settings), parameters }, 'ignoring unknown parameters of a URL');
      // The queue is the history itself.
      const queue = Math.min(settings.queue, history.revisions);
      return new StoreLink(
        { ...settings, name: storeName(settings), queue, drainTimeoutMs: settings.drainTimeout },
        store,
        needs.signal,
      );
    });
    const shared = { ...needs, links, clock, local: new LocalStore({ ...needs, clock }) };
    const content = new ChainedContent({ ...shared, beginWrite: () => needs.store.beginWrite() });
    return {
      content,
      eviction: new Evictor(shared),
      backingStores: new StoreKeeper({ ...shared, content, retained: history.revisions }),
    };
  };
}
