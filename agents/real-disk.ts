import { join } from 'node:path';
import { systemClock } from '../src/base/clock.js';
import { Fetcher } from '../src/cluster/transfer/fetcher.js';
import { StoredContent } from '../src/member/stored-content.js';
import { Upkeep } from '../src/member/upkeep.js';
import { WriteFailures } from '../src/member/write-failures.js';
import { DiskWorkspace } from '../src/repository/disk/disk-workspace.js';
import type { Layout } from '../src/repository/disk/layout.js';
import type { Database } from '../src/repository/index/database.js';
import type { Log } from '../src/base/log.js';
import { BuiltFiles } from '../src/repository/store/built-files.js';
import { ContentStore } from '../src/repository/store/content-store.js';
import { Kept } from '../src/repository/store/kept.js';
import { Leases } from '../src/repository/store/leases.js';
import type { Config } from './config/check-config.js';
import type { MakeChain } from './load-stores.js';
import { mergeBytes } from './merge-bytes.js';
import type { DiskNeeds } from './node.js';

interface Given extends DiskNeeds {
  readonly signal: AbortSignal;
  readonly database: Database;
  readonly log: Log;
  readonly layout: Layout;
  /** With lower stores. */
  readonly makeChain?: MakeChain;
}

/** Wires the store, the kept area and the content directory. */
export function openDisk(config: Config, given: Given) {
  const packs = join(config.stateDir, 'packs');
  const failures = new WriteFailures({ ...given, directory: packs, clock: systemClock });
  const built = new BuiltFiles(join(config.stateDir, 'incoming'), config.dir);
  const store = new ContentStore(packs, given.database, (error) => failures.note('packs', error), built);
  const kept = new Kept(join(config.stateDir, 'kept'), store, given.log);
  const leases = new Leases();
  const shared = { ...given, directory: config.dir, store, kept, leases };
  const fetcher = new Fetcher({ ...shared, bandwidthLimit: config.bandwidthLimit ?? null });
  const nearby = new StoredContent({ ...shared, fetcher });
  const chain = given.makeChain?.({ ...shared, nearby });
  const content = chain?.content ?? nearby;
  const upkeep = new Upkeep({
    ...shared,
    content: nearby,
    eviction: chain?.eviction,
    retention: { ...config.history, keptTimeMs: config.history.keptTime },
  });
  const workspace = new DiskWorkspace({
    ...shared,
    stateDirectory: config.stateDir,
    settleMs: config.settleTime,
    rescanIntervalMs: config.rescanInterval,
    watcher: config.watcher,
    inPlace: config.apply === 'in-place',
    owner: config.fileOwner,
    obtain: (files) => content.fetch(files),
    tidyStore: () => upkeep.run(),
  });
  return {
    traffic: fetcher.traffic,
    bytes: mergeBytes({ ...shared, content }),
    store,
    kept,
    leases,
    content,
    workspace,
    backingStores: chain?.backingStores,
  };
}
