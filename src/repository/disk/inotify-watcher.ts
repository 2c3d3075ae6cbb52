import { readFileSync, watch, type FSWatcher, type Stats } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import { childOf, fromBytes, parentOf } from '../path.js';
import type { Watcher, WatchEvents } from './watcher.js';

function queueLimit(): number {
  try {
    return Number(readFileSync('/proc/sys/fs/inotify/max_queued_events', 'utf8'));
  } catch {
    return 16_384;
  }
}

/** One watch for each directory, set by the scans themselves. It holds nothing for each file. */
export class InotifyWatcher implements Watcher {
  readonly lags = false;
  readonly #watches = new Map<
    string,
    { watch: FSWatcher; inode: number; bornAt: number; children?: Set<string> }
  >();
  // libuv drops the kernel's overflow notice, so a burst near the queue's size is taken for one.
  readonly #suspectBurst = queueLimit() * 0.75;
  #burst = 0;

  constructor(private readonly events: WatchEvents) {}

  entering(path: string, { ino: inode, birthtimeMs: bornAt }: Stats, address: () => string | Buffer): void {
    const known = this.#watches.get(path);
    if (known?.inode === inode && known.bornAt === bornAt) return;
    this.#forget(path);
    try {
      // With "/." the directory's own events bear a name that no child can have.
      const self = Buffer.concat([Buffer.from(address()), Buffer.from('/.')]);
      const watcher = watch(self, { encoding: 'buffer' }, (_type, name) =>
        this.#event(path, name ? fromBytes(name) : '.'),
      );
      watcher.on('error', () => this.#event(path, '.'));
      this.#watches.set(path, { watch: watcher, inode, bornAt });
      const parent = path === '' ? undefined : this.#watches.get(parentOf(path));
      if (parent) (parent.children ??= new Set()).add(path);
    } catch (error) {
      const limit = { ENOSPC: 'max_user_watches', EMFILE: 'max_user_instances' }[codeOf(error) ?? ''];
      if (limit)
        this.events.lost(`the system allows no more watches; raise the sysctl fs.inotify.${limit}`, true);
    }
  }

  #event(directory: string, name: string): void {
    if (this.#burst++ === 0) {
      setImmediate(() => {
        if (this.#burst >= this.#suspectBurst)
          this.events.lost(
            'the watch queue may have overflowed; raise the sysctl fs.inotify.max_queued_events',
            false,
          );
        this.#burst = 0;
      });
    }
    // It was moved or removed, or its mode changed. The scan that follows watches what is there now.
    if (name === '.') this.#forget(directory);
    this.events.hint(name === '.' ? directory : childOf(directory, name));
  }

  /** With all below it, whose watches would go on in a tree that was moved away. */
  #forget(path: string): void {
    this.#watches.get(parentOf(path))?.children?.delete(path);
    const paths = [path];
    for (const below of paths) {
      const known = this.#watches.get(below);
      known?.watch.close();
      for (const child of known?.children ?? []) paths.push(child);
      this.#watches.delete(below);
    }
  }

  close(): Promise<void> {
    for (const path of this.#watches.keys()) this.#forget(path);
    return Promise.resolve();
  }
}
