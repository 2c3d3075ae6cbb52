import {
  chmodSync,
  chownSync,
  constants,
  copyFileSync,
  lchownSync,
  linkSync,
  lstatSync,
  mkdirSync,
  symlinkSync,
  utimesSync,
  type Stats,
} from 'node:fs';
import { codeOf, DeploysyncError } from '../../base/errors.js';
import { UNKNOWN_SIGNATURE, type Placed } from '../index/placement.js';
import { isDirectory, isFile, isLive, tombstoneOf, type Item } from '../item.js';
import { childOf, isAtOrBelow, nameOf, parentOf } from '../path.js';
import type { Clearance } from './local-changes.js';
import type { Workbench } from './workbench.js';
import { fileTime, stageFile } from './stage-file.js';
import { isUnchanged } from './survey.js';
import type { SyncBatch } from './sync-batch.js';
import { forSystem, isSpecial, signatureOf } from './tree.js';

/** Thrown where the disk differs from the placement: that is a local edit, and must be scanned first. */
export class Edited extends Error {
  constructor(readonly path: string) {
    super(`${path} was edited`);
  }
}

/**
 * What becomes of a directory. In a `removed` one the node-local files live on, in a husk. In one that
 * is `overwritten` by a file they have no place, and are kept when the old tree is swept.
 */
type Fate = 'stays' | 'removed' | 'overwritten';

function cannotCarry(path: string): Error {
  return new DeploysyncError(
    'cannot-carry',
    `the node-local ${path} cannot be linked into the new version, most likely as it is another user's`,
  );
}

/** One rename's worth: the future of a path and all below it, built in staging under the name `slot`. */
export class Swap {
  readonly slot: string;
  /** How the placement changes once this is visible. */
  readonly placed = new Map<string, Placed | null>();
  /** The inode of each file that the old tree shares with the new, and of each directory copied from it. */
  readonly carried = new Map<string, number>();
  /** The mtime of each inode that is replaced or removed. */
  readonly replaced = new Map<number, number>();
  /** The local changes that are taken out, to be kept. */
  readonly evicted = new Set<string>();
  /** What was at the path when it was last checked. */
  old: Stats | null = null;
  /** A mode that the top directory can get only once it is in place. */
  rootMode?: number;

  /** Staged directories, parents first, with the live one that each stands for. */
  readonly #directories = new Map<string, Stats | undefined>();

  constructor(
    readonly path: string,
    /** In tree order. */
    readonly targets: ReadonlyMap<string, Item | null>,
    private readonly workbench: Workbench,
    readonly clearance: Pick<Clearance, 'own' | 'filling' | 'evicts'>,
  ) {
    this.slot = workbench.staging.newSlotFor(path);
  }

  /** Where a path is in staging. */
  staged(path: string): string {
    return this.slot + path.slice(this.path.length);
  }

  #makeDirectory(path: string): void {
    const missing: string[] = [];
    for (let at = path; at.length >= this.path.length && !this.#directories.has(at); at = parentOf(at))
      missing.push(at);
    for (const directory of missing.reverse()) {
      mkdirSync(this.workbench.staging.entry(this.staged(directory)), 0o700);
      this.#directories.set(directory, undefined);
    }
  }

  /** Writes what changes. The live tree is not looked at yet. */
  async write(batch: SyncBatch): Promise<void> {
    const { staging, pace, owner } = this.workbench;
    staging.prepare(this.slot);
    for (const [path, item] of this.targets) {
      if (!item) {
        this.placed.set(path, null);
        continue;
      }
      this.#makeDirectory(item.directory ? path : parentOf(path));
      if (isFile(item))
        this.placed.set(path, {
          item,
          signature: await stageFile(item, this.staged(path), this.workbench, batch),
        });
      else if (item.linkTarget !== undefined) {
        const address = staging.entry(this.staged(path));
        symlinkSync(forSystem(item.linkTarget), address);
        this.placed.set(path, { item, signature: signatureOf(lstatSync(address)) });
      }
      if (owner && !item.directory) {
        const address = staging.entry(this.staged(path));
        lchownSync(address, owner.uid, owner.gid);
        this.placed.set(path, { item, signature: signatureOf(lstatSync(address)) });
      }
      if (batch.full) await batch.drain();
      if (pace.due) await pace.rest();
    }
  }

  /** After a preview, whose links have changed the ctimes. Throws if a staged file has been written to. */
  async recheck(): Promise<void> {
    const { staging, pace } = this.workbench;
    for (const [path, placed] of this.placed) {
      if (!placed) continue;
      const stats = lstatSync(staging.entry(this.staged(path)));
      const [, mode, mtimeMs] = placed.signature;
      if (stats.mtimeMs !== mtimeMs || stats.mode !== mode || stats.size !== (placed.item.size ?? stats.size))
        throw new DeploysyncError('changed', `the staged ${path} was changed; a hook may only read it`);
      this.placed.set(path, { item: placed.item, signature: signatureOf(stats) });
      if (pace.due) await pace.rest();
    }
  }

  /** Checks the live tree against the placement, and links all that stays into the staged one. */
  async complete(batch: SyncBatch): Promise<void> {
    const { live, placement, pace } = this.workbench;
    this.old = live.stat(this.path);
    const root = placement.get(this.path);
    if (this.old) await this.#visit(this.path, root, this.old, 'stays');
    else if (isLive(root?.item) && this.targets.get(this.path) !== null && !this.clearance.evicts)
      throw new Edited(this.path);

    for (const [path, old] of [...this.#directories].reverse()) {
      this.#finishDirectory(path, old, batch);
      if (batch.full) await batch.drain();
      if (pace.due) await pace.rest();
    }
  }

  async #visit(path: string, placed: Placed | undefined, stats: Stats, parent: Fate): Promise<void> {
    const { live, placement, ignores, temporaryKindOf, pace, relinks } = this.workbench;
    const { own, filling, evicts } = this.clearance;
    const target = this.targets.get(path);
    const untouched = parent === 'stays' && target === undefined;
    const husk = placed?.item.removed === true && stats.isDirectory();
    const unchanged = placed !== undefined && (isUnchanged(placed, stats) || relinks.explains(placed, stats));
    const local =
      ignores(path, stats.isDirectory()) ||
      own.has(path) ||
      (!unchanged && path !== this.path && filling.some((each) => isAtOrBelow(path, each))) ||
      (!placed && temporaryKindOf(path, stats) !== null);
    const known = unchanged || husk || local || isSpecial(stats);
    const leadsToOwn = () =>
      stats.isDirectory() && [...own, ...filling].some((each) => isAtOrBelow(each, path));
    if (!known && !untouched && !leadsToOwn()) {
      const error = this.#inTheWay(path);
      if (!evicts || !(error instanceof Edited)) throw error;
      this.evicted.add(path);
    }
    if (!stats.isDirectory()) {
      const hasPlace = path !== this.path && parent !== 'overwritten' && !target;
      if (hasPlace && (local || untouched)) {
        if (!unchanged) await relinks.spareEdit(this.workbench, path, stats);
        this.#carry(path, unchanged ? placed : undefined, stats);
      } else if (unchanged) this.replaced.set(stats.ino, stats.mtimeMs);
      return;
    }

    const overwritten = parent === 'overwritten' || (isLive(target) && !target.directory);
    const lives = !overwritten && (local || Boolean(target) || (untouched && !husk));
    if (lives && local && !this.#mayRecreate(stats)) throw cannotCarry(path);
    if (lives) this.#makeDirectory(path);
    let fate: Fate = 'removed';
    if (overwritten) fate = 'overwritten';
    else if (lives || untouched) fate = 'stays';
    // Unwinds the stack, which a deep tree would overflow.
    await Promise.resolve();
    const children = new Map(
      placed ? placement.children(path).map((child) => [nameOf(child.item.relativePath), child]) : [],
    );
    for (const name of live.list(path)) {
      const child = childOf(path, name);
      const childStats = live.stat(child);
      if (childStats) await this.#visit(child, children.get(name), childStats, fate);
      if (childStats) children.delete(name);
      if (pace.due) await pace.rest();
    }
    for (const { item } of children.values()) {
      const rewritten = this.targets.get(item.relativePath) ?? this.#directories.has(item.relativePath);
      if (isLive(item) && rewritten && !evicts) throw new Edited(item.relativePath);
    }
    if (this.#directories.has(path)) {
      this.#directories.set(path, stats);
      if (target === undefined) this.carried.set(path, stats.ino);
    } else if (husk && !this.targets.get(path)) this.placed.set(path, null);
  }

  /** Only root can give a directory to its owner, and a node-local one is there for that owner to write in. */
  #mayRecreate({ uid }: Stats): boolean {
    return [0, uid, undefined].includes(process.getuid?.());
  }

  #inTheWay(path: string): Error {
    const exact = this.workbench.live.list(parentOf(path)).includes(nameOf(path));
    return exact ? new Edited(path) : new DeploysyncError('EEXIST', `${path} exists under another spelling`);
  }

  #carry(path: string, placed: Placed | undefined, stats: Stats): void {
    const { live, staging, relinks } = this.workbench;
    this.#makeDirectory(parentOf(path));
    const [from, to] = [live.entry(path), staging.entry(this.staged(path))];
    try {
      linkSync(from, to);
    } catch (error) {
      // The kernel may forbid a link to another user's file, or the filesystem may have none.
      if (codeOf(error) !== 'EPERM') throw error;
      // A copy would cut a node-local file off from whoever is writing to it.
      if (!placed) throw cannotCarry(path);
      if (stats.isSymbolicLink()) symlinkSync(forSystem(live.linkTarget(path)), to);
      else {
        copyFileSync(from, to, constants.COPYFILE_EXCL);
        utimesSync(to, fileTime(stats.atimeMs), fileTime(stats.mtimeMs));
      }
      this.replaced.set(stats.ino, stats.mtimeMs);
    }
    const linked = lstatSync(to);
    if (linked.ino === stats.ino) this.carried.set(path, stats.ino);
    relinks.changed(stats, linked);
    // Linking changes the ctime. If the mtime moved as well, someone wrote to it: let a scan read it.
    const written = linked.ino === stats.ino && linked.mtimeMs !== stats.mtimeMs;
    if (placed && !written) this.placed.set(path, { item: placed.item, signature: signatureOf(linked) });
  }

  #finishDirectory(path: string, old: Stats | undefined, batch: SyncBatch): void {
    const { staging, placement, owner } = this.workbench;
    const placed = placement.get(path);
    const target = this.targets.get(path);
    const mode = (isDirectory(target) ? target?.mode : undefined) ?? (old?.mode ?? 0o755) & 0o7777;
    const address = staging.directory(this.staged(path));
    batch.addDirectory(() => address);
    if (old && process.getuid?.() === 0) chownSync(address, old.uid, old.gid);
    if (owner && (target || placed)) chownSync(address, owner.uid, owner.gid);
    // Moving a directory rewrites its "..", for which its owner needs leave to write.
    const later = path === this.path && process.getuid?.() !== 0 && (mode & 0o700) !== 0o700;
    if (later) this.rootMode = mode;
    chmodSync(address, later ? mode | 0o700 : mode);

    // The mode that the filesystem made of it, which must not pass for an edit.
    const { ino, mode: stored, mtimeMs, ctimeMs } = lstatSync(staging.entry(this.staged(path)));
    const signature = [ino, later ? constants.S_IFDIR | mode : stored, mtimeMs, ctimeMs] as const;
    if (target) this.placed.set(path, { item: target, signature });
    else if (placed?.item.directory && target === null)
      this.placed.set(path, { item: tombstoneOf(placed.item, '', 0), signature });
    // A mode that a user has just changed must still show as an edit.
    else if (placed?.item.directory)
      this.placed.set(path, {
        item: placed.item,
        signature: old && isUnchanged(placed, old) ? signature : UNKNOWN_SIGNATURE,
      });
  }
}
