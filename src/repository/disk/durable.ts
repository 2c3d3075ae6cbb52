import type { Stats } from 'node:fs';
import { codeOf, isAbsence } from '../../base/errors.js';
import type { Placement } from '../index/placement.js';
import { parentOf } from '../path.js';
import type { Incidents } from './incidents.js';
import type { Finding, Surveyor } from './survey.js';
import { SyncBatch } from './sync-batch.js';

/** Directories as they were just before they were synced, by path. */
export type SyncedDirectories = Map<string, Pick<Stats, 'ino' | 'mtimeMs' | 'ctimeMs'>>;

/** Records their ctimes, by which a name that comes back shows that its directory has gone back. */
export function placeDirectories(placement: Placement, directories: SyncedDirectories): void {
  for (const [path, { ino, mtimeMs, ctimeMs }] of directories) {
    const placed = path === '' ? undefined : placement.get(path);
    if (placed?.item.directory && (placed.signature[0] !== ino || placed.signature[3] !== ctimeMs))
      placement.put(path, { item: placed.item, signature: [ino, placed.signature[1], mtimeMs, ctimeMs] });
  }
}

/** Makes what users have written durable, so that the placement never claims more than a power cut leaves. */
export class UserWrites {
  readonly #batch: SyncBatch;
  #any = false;

  constructor(
    private readonly surveyor: Pick<Surveyor, 'tree' | 'pace'>,
    volumes: readonly string[],
  ) {
    const { tree } = surveyor;
    this.#batch = new SyncBatch([tree.root, ...volumes.map((volume) => `${tree.root}/${volume}`)]);
  }

  get any(): boolean {
    return this.#any;
  }

  /** Begins to sync the files, and the directories that name or no longer name them. It goes on while they are read. */
  async add(findings: readonly Finding[], moved: readonly string[]): Promise<SyncedDirectories> {
    const { tree, pace } = this.surveyor;
    const names = new Set([...moved, ...moved.map(parentOf)]);
    const directories: SyncedDirectories = new Map();
    for (const { path, observed } of findings) {
      names.add(parentOf(path));
      if (observed?.type === 'directory') names.add(path);
      if (observed?.type === 'file') this.#open(() => tree.openFile(path));
      if (this.#batch.full) await this.#drain();
      if (pace.due) await pace.rest();
    }
    for (const path of names) {
      const stats = tree.statDirectory(path);
      if (!stats) continue;
      directories.set(path, { ino: stats.ino, mtimeMs: stats.mtimeMs, ctimeMs: stats.ctimeMs });
      this.#open(() => tree.openDirectory(path));
      if (this.#batch.full) await this.#drain();
      if (pace.due) await pace.rest();
    }
    this.#any ||= names.size > 0;
    return directories;
  }

  #open(open: () => number): void {
    try {
      this.#batch.addToOpen(open);
    } catch (error) {
      // Reading it fails in the same way, and then it is not recorded.
      if (!isAbsence(error) && codeOf(error) !== 'EACCES' && codeOf(error) !== 'ELOOP') throw error;
    }
  }

  #drain(): Promise<void> {
    this.surveyor.tree.release();
    return this.#batch.drain();
  }

  /** Resolves, once all is durable, to what joins the transaction that places it. */
  async finish(incidents: Incidents): ReturnType<Incidents['stamp']> {
    const [stamped] = await Promise.all([incidents.stamp(), this.#batch.finish()]);
    return stamped;
  }
}
