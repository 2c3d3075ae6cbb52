import { isMaster, type Peers } from '../cluster/membership/peers.js';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Eviction } from '../repository/store/collect-garbage.js';
import type { Part } from '../repository/store/objects.js';
import { copyAgain, unsoundIn } from './copy-files.js';
import type { RevisionStore } from './revision-store.js';
import type { StoreLink } from './store-link.js';

export interface EvictorParts {
  readonly local: RevisionStore;
  readonly links: readonly StoreLink[];
  readonly peers: Peers;
  readonly log: Log;
}

const PROOF_MS = 600_000;

/**
 * Lets a file leave the node once it has been read back, sound, from a lower store. That happens between
 * two collections, as commits wait for those. A read-only store does not count: another cluster may purge it.
 */
export class Evictor implements Eviction {
  due = false;
  readonly #provenAtMs = new Map<string, number>();
  readonly #wanted = new Map<string, Part>();
  #proving = false;

  constructor(private readonly parts: EvictorParts) {}

  allows(files: readonly Part[]): boolean {
    const unproven = files.filter(({ hash }) => !this.#isProven(hash));
    for (const file of unproven) this.#wanted.set(file.hash, file);
    if (unproven.length > 0 && !this.#proving) void this.#prove();
    return unproven.length === 0;
  }

  #isProven(hash: string): boolean {
    return performance.now() - (this.#provenAtMs.get(hash) ?? -Infinity) < PROOF_MS;
  }

  async #prove(): Promise<void> {
    this.#proving = true;
    for (const hash of this.#provenAtMs.keys()) if (!this.#isProven(hash)) this.#provenAtMs.delete(hash);
    const proven: Part[] = [];
    while (this.#wanted.size > 0) {
      let open = [...this.#wanted.values()];
      this.#wanted.clear();
      for (const link of this.parts.links.filter(({ settings }) => !settings.readOnly)) {
        const unsound = new Set(await this.#unsoundIn(link, open));
        for (const file of open) if (!unsound.has(file)) proven.push(file);
        open = [...unsound];
      }
    }
    for (const { hash } of proven) this.#provenAtMs.set(hash, performance.now());
    this.due ||= proven.length > 0;
    this.#proving = false;
  }

  /** The master writes again what a store claims and cannot give. */
  async #unsoundIn({ store, settings }: StoreLink, files: readonly Part[]): Promise<readonly Part[]> {
    const { local, peers, log } = this.parts;
    try {
      const unsound = await unsoundIn(store, files);
      if (unsound.length === 0 || (settings.shared && !isMaster(peers))) return unsound;
      log.warn(
        { store: settings.name, files: unsound.length },
        'a store lacks a sound copy of some files; writing them again',
      );
      await copyAgain(local, store, unsound);
      return await unsoundIn(store, unsound);
    } catch (error) {
      log.debug({ store: settings.name, reason: messageOf(error) }, 'cannot evict to a store');
      return files;
    }
  }
}
