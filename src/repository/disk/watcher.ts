import type { Stats } from 'node:fs';

export interface WatchEvents {
  /** Something may have changed at or below the path. */
  hint(path: string): void;
  /** Events were lost. With `lasting`, they will go on being lost. */
  lost(reason: string, lasting: boolean): void;
}

/** Watch events are hints; the truth is a scan. */
export interface Watcher {
  /** Events can come late, so their absence does not show that a deployment stood still. */
  readonly lags: boolean;
  /** A scan is about to list this directory. `address` reaches it without following a symlink. */
  entering(path: string, stats: Stats, address: () => string | Buffer): void;
  close(): Promise<void>;
}
