import { chmodSync, chownSync, constants, lstatSync, renameSync, rmdirSync, type Stats } from 'node:fs';
import { UNKNOWN_SIGNATURE, type Placed } from '../index/placement.js';
import { isDirectory, tombstoneOf, type Item } from '../item.js';
import { isAtOrBelow, parentOf } from '../path.js';
import { passOnAttributes, type OnLoss } from './attributes.js';
import type { Heritage } from './inheritance.js';
import { bindsToProject } from './inode-flags.js';
import { modeToLand, SETGID } from './local-modes.js';
import { isInVolume } from './staging.js';
import { isUnchanged } from './survey.js';
import type { SyncBatch } from './sync-batch.js';
import { modeOf } from './tree.js';
import type { Workbench } from './workbench.js';

interface Directory {
  readonly heritage: Heritage;
  /** No directory was at its path when it was made. */
  readonly isNew: boolean;
  /** In a fill, where it is no target. */
  readonly item?: Item;
  /** The live one that it stands for, as it was last checked. */
  old?: Stats;
}

/** The directories of one swap in staging. Each ends up with what it would have had in place. */
export class StagedDirectories {
  /** A mode that the top directory can get only once it is in place. */
  rootMode?: number;
  /** Parents first. */
  readonly #made = new Map<string, Directory>();
  /** Where the swap's path is in staging. */
  #top: string;
  /** What the directory around that hands down. */
  #aroundTop?: Heritage;

  constructor(
    private readonly root: string,
    private readonly slot: string,
    private readonly targets: ReadonlyMap<string, Item | null>,
    private readonly workbench: Workbench,
    private readonly lostAt: (path: string) => OnLoss,
  ) {
    this.#top = slot;
  }

  staged(path: string): string {
    return this.#top + path.slice(this.root.length);
  }

  has(path: string): boolean {
    return this.#made.has(path);
  }

  hasProject(path: string): boolean {
    const flags = this.#made.get(path)?.heritage.inodeFlags;
    return flags !== undefined && bindsToProject(flags);
  }

  /** Has `write` make the swap's path in a directory that hands down what its live parent does. Returns whether it was then moved. */
  async asInPlace(write: () => Promise<void>): Promise<boolean> {
    const { live, staging, inheritance } = this.workbench;
    const { root, slot } = this;
    const target = this.targets.get(root);
    let parent = parentOf(root);
    this.#aroundTop = isInVolume(slot) ? undefined : (inheritance.sharedWith(parent) ?? undefined);
    if (this.#aroundTop || !target || (target.directory && live.statDirectory(root)))
      return write().then(() => false);
    // The parent may be on its way in the same round.
    while (parent !== '' && !live.statDirectory(parent)) parent = parentOf(parent);
    const above = live.statDirectory(parent);
    if (!above) throw Object.assign(new Error('the content directory is gone'), { code: 'ENOENT' });
    const cradle = `${slot}.in`;
    this.#aroundTop = inheritance.makeLike(parent, above, cradle, 0o700, this.lostAt(root));
    this.#top = `${cradle}/new`;
    try {
      await write();
      return true;
    } finally {
      // It stays valid, since its directory lies on the way to the cradle.
      const to = staging.entry(slot);
      if (staging.stat(this.#top)) renameSync(staging.entry(this.#top), to);
      this.#top = slot;
      rmdirSync(staging.entry(cradle));
    }
  }

  /** Makes it and those above it, unless they are there. */
  make(path: string, item?: Item): void {
    if (this.#made.has(path)) return;
    const { live, inheritance } = this.workbench;
    const missing: string[] = [];
    for (let at = path; at.length >= this.root.length && !this.#made.has(at); at = parentOf(at))
      missing.push(at);
    for (const directory of missing.reverse()) {
      const [parent, staged] = [this.#made.get(parentOf(directory)), this.staged(directory)];
      const old = parent?.isNew ? null : live.statDirectory(directory);
      const mode = ((item ?? this.targets.get(directory))?.mode ?? old?.mode ?? 0o755) & 0o1777;
      let heritage = parent?.heritage ?? this.#aroundTop;
      if (old)
        heritage = inheritance.makeLike(directory, old, staged, mode, this.lostAt(directory), heritage);
      else if (heritage) inheritance.makeNew(staged, mode, heritage);
      else throw Object.assign(new Error(`${directory} is gone`), { code: 'ENOENT' });
      this.#made.set(directory, { heritage, isNew: !old, item });
    }
  }

  /** Returns whether the live directory at `path` has a successor. */
  succeeds(path: string, old: Stats): boolean {
    const directory = this.#made.get(path);
    if (directory) directory.old = old;
    return directory !== undefined;
  }

  /** In a fill, which goes depth first: those that nothing more will be made in, once it has reached `path`. */
  passedAt(path: string): string[] {
    return [...this.#made.keys()].filter((made) => made !== this.root && !isAtOrBelow(path, made));
  }

  /** Gives each its attributes and its mode, once it is full, and notes it in `placed`. The `paths` come parents first. */
  async finish(
    placed: Map<string, Placed | null>,
    batch: SyncBatch,
    paths = [...this.#made.keys()],
  ): Promise<void> {
    const { pace } = this.workbench;
    for (const path of paths.toReversed()) {
      const directory = this.#made.get(path);
      if (!directory) continue;
      if (directory.item) this.#made.delete(path);
      const next = this.#finish(path, directory, batch);
      if (next) placed.set(path, next);
      if (batch.full) await batch.drain();
      if (pace.due) await pace.rest();
    }
  }

  #finish(path: string, { old, heritage, item }: Directory, batch: SyncBatch): Placed | undefined {
    const { live, staging, placement } = this.workbench;
    const [placed, target] = item ? [undefined, item] : [placement.get(path), this.targets.get(path)];
    const owner = target || placed ? this.workbench.owner : undefined;
    const wanted = isDirectory(target) ? target?.mode : undefined;
    const address = staging.entry(this.staged(path));
    const lost = this.lostAt(path);
    let mode = (wanted ?? 0o755) | (heritage.gid === null ? 0 : SETGID);
    if (old) {
      const from = live.entry(path);
      mode = wanted === undefined ? modeOf(old) : modeToLand(from, old, placed, wanted);
      passOnAttributes({ from, old, to: address, owner, sameBytes: true, lost });
    } else if (owner) chownSync(address, owner.uid, owner.gid);
    // Moving a directory rewrites its "..", for which its owner needs leave to write.
    const later = path === this.root && process.getuid?.() !== 0 && (mode & 0o700) !== 0o700;
    if (later) this.rootMode = mode;
    let stats = lstatSync(address);
    const modeNow = later ? mode | 0o700 : mode;
    // Without leave to read, it could not be opened afterwards.
    batch.addDirectory(() => address);
    if (modeOf(stats) !== modeNow) {
      chmodSync(address, modeNow);
      stats = lstatSync(address);
      if (mode & ~stats.mode & SETGID) lost('its setgid bit (the agent is not in its group)');
    }

    // The mode that the filesystem made of it, which must not pass for an edit.
    const { ino, mtimeMs, ctimeMs } = stats;
    const signature = [ino, later ? constants.S_IFDIR | mode : stats.mode, mtimeMs, ctimeMs] as const;
    if (target) return { item: target, signature };
    if (!placed?.item.directory) return undefined;
    if (target === null) return { item: tombstoneOf(placed.item, '', 0), signature };
    // A mode that a user has just changed must still show as an edit.
    return { item: placed.item, signature: old && isUnchanged(placed, old) ? signature : UNKNOWN_SIGNATURE };
  }
}
