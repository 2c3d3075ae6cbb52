import { statSync, type Stats } from 'node:fs';
import type { Problems } from '../../base/problems.js';
import { ChokidarWatcher } from './chokidar-watcher.js';
import { InotifyWatcher } from './inotify-watcher.js';
import type { Watcher, WatchEvents } from './watcher.js';

export type WatcherKind = 'auto' | 'chokidar' | 'polling';

export interface WatchingParts {
  readonly directory: string;
  readonly kind: WatcherKind;
  readonly rescanIntervalMs: number;
  readonly problems: Problems;
  readonly hint: (path: string) => void;
  readonly rescan: () => void;
}

const BLIND_RESCAN_MS = 2_000;
const OVERFLOW_LISTED_MS = 60_000;

/** Runs the watcher and the periodic rescan, and scans more often while the watcher cannot be relied on. */
export class Watching {
  #watcher?: Watcher;
  #blindAtMs = -Infinity;
  #lostAtMs = -Infinity;
  #rescannedAtMs = performance.now();
  readonly #timer: NodeJS.Timeout;

  constructor(private readonly parts: WatchingParts) {
    this.#timer = setInterval(() => this.#tick(), Math.min(parts.rescanIntervalMs, BLIND_RESCAN_MS)).unref();
    this.restart();
  }

  get unreliable(): boolean {
    return this.#watcher?.lags === true || this.#blind;
  }

  get #blind(): boolean {
    return performance.now() - this.#blindAtMs < 5 * BLIND_RESCAN_MS;
  }

  /** For a content directory that has been replaced. */
  restart(): void {
    const { directory, kind, problems, hint, rescan } = this.parts;
    const events: WatchEvents = {
      hint: (path) => (path === '' ? this.#rescan() : hint(path)),
      lost: (reason, lasting) => {
        problems.report('watch', 'watch-limit', `${reason}; until then the agent finds changes by scanning`);
        this.#lostAtMs = performance.now();
        if (lasting) this.#blindAtMs = this.#lostAtMs;
        else rescan();
      },
    };
    void this.#watcher?.close();
    this.#watcher =
      kind === 'auto' && process.platform === 'linux'
        ? new InotifyWatcher(events)
        : new ChokidarWatcher(directory, kind === 'polling', events);
    this.#watchRoot();
  }

  entering(path: string, stats: Stats, address: () => string | Buffer): void {
    this.#watcher?.entering(path, stats, address);
  }

  #watchRoot(): void {
    const { directory } = this.parts;
    try {
      this.entering('', statSync(directory), () => directory);
    } catch {
      // It is gone or out of reach. The member's next turn finds that out, and deals with it.
    }
  }

  #rescan(): void {
    this.#rescannedAtMs = performance.now();
    this.#watchRoot();
    this.parts.rescan();
  }

  #tick(): void {
    const { rescanIntervalMs, problems } = this.parts;
    const now = performance.now();
    if (this.#blind || now - this.#rescannedAtMs >= rescanIntervalMs * 0.95) this.#rescan();
    if (now - this.#lostAtMs > OVERFLOW_LISTED_MS) problems.clear('watch');
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    await this.#watcher?.close();
  }
}
