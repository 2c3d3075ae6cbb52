import {
  chmodSync,
  constants,
  copyFileSync,
  linkSync,
  lstatSync,
  symlinkSync,
  utimesSync,
  type Stats,
} from 'node:fs';
import { codeOf, DeploysyncError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { withSnapshot } from '../index/database.js';
import { walkPlaced, type Placed } from '../index/placement.js';
import { isFile, isLive, type Item } from '../item.js';
import { childOf, isAtOrBelow, nameOf, parentOf } from '../path.js';
import { passOnAttributes, type OnLoss } from './attributes.js';
import type { Clearance } from './local-changes.js';
import { modeToLand } from './local-modes.js';
import type { Way } from './rename-into-place.js';
import { StagedDirectories } from './staged-directories.js';
import type { Workbench } from './workbench.js';
import { EntryWriter } from './entry-writer.js';
import { fileTime } from './file-times.js';
import { formerOf, giveBack, MOST_FORMER_PATHS, type Former } from './former-attributes.js';
import { isInVolume } from './staging.js';
import { isUnchanged } from './survey.js';
import type { SyncBatch } from './sync-batch.js';
import { forSystem, isSpecial, modeOf, signatureOf } from './tree.js';

/** Thrown where the disk differs from the placement: that is a local edit, and must be scanned first. */
export class Edited extends Error {
  constructor(readonly path: string) {
    super(`${path} was edited`);
  }
}

/** Thrown at a subvolume that no scan has met, as it is node-local. It holds its deployment in place. */
export class InSubvolume extends Edited {}

/**
 * What becomes of a directory. In a `removed` one the node-local files live on, in a husk. In one that
 * is `overwritten` by a file they have no place, and are kept when the old tree is swept.
 */
type Fate = 'stays' | 'removed' | 'overwritten';

/** Within one tick of the filesystem's clock, a second change leaves the ctime as it is. */
const [TICK_MS, COARSE_TICK_MS] = [50, 2_000];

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
  /** The carried files whose placement changes only in its ctime. After a crash `Relinks` accounts for that. */
  readonly relinked: Placed[] = [];
  /** The old tree's directories, as they were before they were listed. Null if one had only just changed. */
  listed: Map<string, Pick<Stats, 'ino' | 'mtimeMs' | 'ctimeMs'>> | null = new Map();
  /** The mtime of each inode that is replaced or removed. */
  readonly replaced = new Map<number, number>();
  /** The local changes that are taken out, to be kept. */
  readonly evicted = new Set<string>();
  /** What the paths that go have on this node alone. */
  readonly removed: Former[] = [];
  /** What was at the path when it was last checked. */
  old: Stats | null = null;
  /** How it became visible. */
  way?: Way | 'piecemeal';
  /** The first attribute that the agent may not give to the new version. */
  firstLoss?: { readonly path: string; readonly what: string };
  /** What lies below its top directory has been placed already, and is not in `placed`. */
  filled = false;
  readonly #directories: StagedDirectories;

  constructor(
    readonly path: string,
    /** In tree order. */
    readonly targets: ReadonlyMap<string, Item | null>,
    private readonly workbench: Workbench,
    readonly clearance: Pick<Clearance, 'own' | 'filling' | 'evicts'>,
  ) {
    this.slot = workbench.staging.newSlotFor(path);
    this.#directories = new StagedDirectories(path, this.slot, targets, workbench, (at) => this.#lostAt(at));
  }

  #lostAt(path: string): OnLoss {
    return (what) => (this.firstLoss ??= { path, what });
  }

  /** A mode that the top directory can get only once it is in place. */
  get rootMode(): number | undefined {
    return this.#directories.rootMode;
  }

  /** Where a path is in staging. */
  staged(path: string): string {
    return this.#directories.staged(path);
  }

  /** Writes what changes. Of the live tree, only the directories are looked at yet. */
  async write(batch: SyncBatch): Promise<void> {
    const { staging } = this.workbench;
    staging.prepare(this.slot);
    const moved = await this.#directories.asInPlace(() => this.#writeTargets(batch));
    const top = moved ? this.placed.get(this.path) : undefined;
    // The move changed its ctime.
    if (top)
      this.placed.set(this.path, { ...top, signature: signatureOf(lstatSync(staging.entry(this.slot))) });
  }

  /** Each file must be in staging when this resolves. */
  async #writeTargets(batch: SyncBatch): Promise<void> {
    const many = this.targets.size > LIMITS.itemsPerPage / 2 && !isInVolume(this.slot);
    const writer = new EntryWriter(this.workbench, batch, this.placed, many);
    try {
      for (const [path, item] of this.targets) {
        if (!item) this.placed.set(path, null);
        const waiting = item && this.#add(item, writer, batch);
        if (waiting) await waiting;
      }
      await writer.land();
    } finally {
      await writer.stop();
    }
  }

  #add(item: Item, writer: EntryWriter, batch: SyncBatch): Promise<void> | undefined {
    const { relativePath: path } = item;
    if (item.directory) this.#directories.make(path, this.filled ? item : undefined);
    else this.#directories.make(parentOf(path));
    const writing = item.directory ? undefined : writer.add(item, this.staged(path));
    const breathe = async () => {
      if (batch.full) await batch.drain();
      if (this.workbench.pace.due) await this.workbench.pace.rest();
    };
    return (writing ?? this.workbench.pace.due) ? Promise.resolve(writing).then(breathe) : undefined;
  }

  /** After `write` has made the top directory: writes all below it, depth first. `take` empties `placed` of those. */
  async fill(pages: AsyncIterable<readonly Item[]>, batch: SyncBatch, take: () => void): Promise<void> {
    this.filled = true;
    const writer = new EntryWriter(this.workbench, batch, this.placed, !isInVolume(this.slot));
    let last = { mark: 0, passed: new Array<string>() };
    const finishLast = async () => {
      await writer.land(last.mark);
      await this.#directories.finish(this.placed, batch, last.passed);
      take();
    };
    try {
      for await (const page of pages) {
        for (const item of page) {
          const waiting = this.#add(item, writer, batch);
          if (waiting) await waiting;
        }
        const mark = writer.handOver();
        await finishLast();
        last = { mark, passed: this.#directories.passedAt(page.at(-1)?.relativePath ?? '') };
      }
      last.passed = this.#directories.passedAt('');
      await finishLast();
    } finally {
      await writer.stop();
    }
  }

  /** After a preview, whose links have changed the ctimes. Throws if a staged file has been written to. */
  async recheck(): Promise<void> {
    const { staging, placement, pace } = this.workbench;
    const look = ({ item: { relativePath: path, size }, signature: [, mode, mtimeMs] }: Placed) => {
      const stats = lstatSync(staging.entry(this.staged(path)));
      if (stats.mtimeMs !== mtimeMs || stats.mode !== mode || stats.size !== (size ?? stats.size))
        throw new DeploysyncError('changed', `the staged ${path} was changed; a hook may only read it`);
      return stats;
    };
    for (const [path, placed] of this.placed) {
      if (placed) this.placed.set(path, { item: placed.item, signature: signatureOf(look(placed)) });
      if (pace.due) await pace.rest();
    }
    if (this.filled)
      await withSnapshot(placement, async (snapshot) => {
        for (const placed of walkPlaced(snapshot, this.path)) {
          look(placed);
          if (pace.due) await pace.rest();
        }
      });
  }

  /** Checks the live tree against the placement, and links all that stays into the staged one. */
  async complete(batch: SyncBatch): Promise<void> {
    const { live, placement } = this.workbench;
    this.old = live.stat(this.path);
    const root = placement.get(this.path);
    if (this.old && this.filled) throw new Edited(this.path);
    if (this.old) await this.#visit(this.path, root, this.old, 'stays', batch);
    else if (isLive(root?.item) && this.targets.get(this.path) !== null && !this.clearance.evicts)
      throw new Edited(this.path);

    await this.#directories.finish(this.placed, batch);
  }

  /** After `complete`, on the way back: each path that returns gets what it had when it went. */
  async giveBack(formers: ReadonlyMap<string, Former>, batch: SyncBatch): Promise<void> {
    const { staging, placement, owner, pace } = this.workbench;
    for (const [path, item] of formers.size > 0 ? this.targets : []) {
      const [former, before] = [formers.get(path), placement.get(path)?.item];
      if (!item || !former || (isLive(before) && before.directory === item.directory)) continue;
      if (path === this.path && this.rootMode !== undefined) continue;
      const staged = this.staged(path);
      if (!giveBack(former, item, staging.entry(staged), owner, this.#lostAt(path))) continue;
      const stats = lstatSync(staging.entry(staged));
      this.placed.set(path, { item, signature: signatureOf(stats) });
      if (!stats.isSymbolicLink() && stats.mode & 0o400) batch.addToOpen(() => staging.openFile(staged));
      if (batch.full) await batch.drain();
      if (pace.due) await pace.rest();
    }
  }

  async #visit(
    path: string,
    placed: Placed | undefined,
    stats: Stats,
    parent: Fate,
    batch: SyncBatch,
  ): Promise<void> {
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
    const goes = target !== undefined && (!target || target.directory !== stats.isDirectory());
    if (goes && placed && !husk && this.removed.length < MOST_FORMER_PATHS) {
      const former = formerOf(placed, live.entry(path), stats, this.workbench.owner);
      if (former) this.removed.push(former);
    }
    if (!stats.isDirectory()) {
      const hasPlace = path !== this.path && parent !== 'overwritten' && !target;
      if (hasPlace && (local || untouched)) {
        if (!unchanged) await relinks.spareEdit(this.workbench, path, stats);
        this.#carry(path, unchanged ? placed : undefined, stats);
      } else if (unchanged) this.replaced.set(stats.ino, stats.mtimeMs);
      if (target) this.#succeed(path, placed, stats, batch);
      if (batch.full) await batch.drain();
      return;
    }
    if (stats.dev !== this.old?.dev) throw new InSubvolume(path);
    const { ino, mtimeMs, ctimeMs } = stats;
    if (Date.now() - ctimeMs > (ctimeMs % 1000 === 0 ? COARSE_TICK_MS : TICK_MS))
      this.listed?.set(path, { ino, mtimeMs, ctimeMs });
    else this.listed = null;

    const overwritten = parent === 'overwritten' || (isLive(target) && !target.directory);
    const lives = !overwritten && (local || Boolean(target) || (untouched && !husk));
    if (lives && local && !this.#mayRecreate(stats)) throw cannotCarry(path);
    if (lives) this.#directories.make(path);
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
      if (childStats) await this.#visit(child, children.get(name), childStats, fate, batch);
      if (childStats) children.delete(name);
      if (pace.due) await pace.rest();
    }
    for (const { item } of children.values()) {
      const rewritten = this.targets.get(item.relativePath) ?? this.#directories.has(item.relativePath);
      if (isLive(item) && rewritten && !evicts) throw new Edited(item.relativePath);
    }
    if (this.#directories.succeeds(path, stats)) {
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
    this.#directories.make(parentOf(path));
    const [from, to] = [live.entry(path), staging.entry(this.staged(path))];
    let shared = true;
    try {
      linkSync(from, to);
    } catch (error) {
      // The kernel may forbid a link to another user's file, or the filesystem may have none.
      const isOfOtherProject = codeOf(error) === 'EXDEV' && this.#directories.hasProject(parentOf(path));
      if (codeOf(error) !== 'EPERM' && !isOfOtherProject) throw error;
      // A copy would cut a node-local file off from whoever is writing to it.
      if (!placed) throw cannotCarry(path);
      if (stats.isSymbolicLink()) symlinkSync(forSystem(live.linkTarget(path)), to);
      else {
        copyFileSync(from, to, constants.COPYFILE_EXCL);
        utimesSync(to, fileTime(stats.atimeMs), fileTime(stats.mtimeMs));
      }
      passOnAttributes({ from, old: stats, to, sameBytes: true, lost: this.#lostAt(path) });
      if (stats.isFile()) chmodSync(to, modeOf(stats));
      this.replaced.set(stats.ino, stats.mtimeMs);
      shared = false;
    }
    const linked = lstatSync(to);
    // An overlay filesystem may have given it another inode.
    if (shared) this.carried.set(path, linked.ino);
    relinks.changed(stats, linked);
    // Linking changes the ctime. If the mtime moved as well, someone wrote to it: let a scan read it.
    const written = shared && (linked.mtimeMs !== stats.mtimeMs || linked.size !== stats.size);
    if (!placed || written) return;
    const next = { item: placed.item, signature: signatureOf(linked) };
    if (linked.ino === stats.ino) this.relinked.push(next);
    else this.placed.set(path, next);
  }

  /** A file that replaces one of its kind gets that one's attributes. */
  #succeed(path: string, before: Placed | undefined, old: Stats, batch: SyncBatch): void {
    const { live, staging, owner } = this.workbench;
    const next = this.placed.get(path);
    if (!next || next.item.directory || !(isFile(next.item) ? old.isFile() : old.isSymbolicLink())) return;
    const { item } = next;
    const [from, to] = [live.entry(path), staging.entry(this.staged(path))];
    const sameBytes = item.hash === before?.item.hash;
    const changed = passOnAttributes({ from, old, to, owner, sameBytes, lost: this.#lostAt(path) });
    const mode = isFile(item) ? modeToLand(from, old, before, item.mode ?? 0o644) : undefined;
    if (!changed && mode === item.mode) return;
    if (mode !== undefined) chmodSync(to, mode);
    if ((mode ?? 0) & 0o400) batch.addToOpen(() => staging.openFile(this.staged(path)));
    this.placed.set(path, { item, signature: signatureOf(lstatSync(to)) });
  }

  /** An overlay filesystem may give a file another inode as it moves it. */
  displacedAs(before: Stats, after: Stats | null): void {
    if (after && this.replaced.get(before.ino) === after.mtimeMs) this.replaced.set(after.ino, after.mtimeMs);
  }
}
