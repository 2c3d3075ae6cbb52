import { realpathSync } from 'node:fs';
import { basename, join, relative, sep } from 'node:path';
import type { FSWatcher } from 'chokidar';
import { causeOf } from '../../base/errors.js';
import type { Watcher, WatchEvents } from './watcher.js';

const POLLING_INTERVAL_MS = 500;

/** For every platform, and with `polling` for network filesystems. */
export class ChokidarWatcher implements Watcher {
  readonly lags = true;
  readonly #watcher: Promise<FSWatcher>;

  constructor(directory: string, polling: boolean, events: WatchEvents) {
    const root = realpathSync(directory);
    const hint = (file: string) => {
      const path = relative(root, file).split(sep).join('/');
      if (path !== '..' && !path.startsWith('../')) events.hint(path);
    };
    this.#watcher = import('chokidar').then(({ watch }) =>
      watch(root, {
        ignoreInitial: true,
        followSymlinks: false,
        atomic: false,
        ignorePermissionErrors: true,
        backend: polling ? 'polling' : 'auto',
        pollingInterval: POLLING_INTERVAL_MS,
        pollingBinaryInterval: POLLING_INTERVAL_MS,
      })
        .on('all', (_event, file) => hint(file))
        // chokidar itself says nothing of a change that keeps size and mtime, such as a chmod.
        .on('raw', (_event, name, details) => {
          const { watchedPath } = details as { watchedPath?: string };
          if (watchedPath && name)
            hint(basename(watchedPath) === name ? watchedPath : join(watchedPath, name));
        })
        // What changed while it was starting.
        .on('ready', () => events.hint(''))
        .on('error', (error) => events.lost(`the watcher failed: ${causeOf(error)}`, true)),
    );
  }

  entering(): void {
    // chokidar finds the directories by itself.
  }

  async close(): Promise<void> {
    await (await this.#watcher).close();
  }
}
