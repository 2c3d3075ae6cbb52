import { closeSync, fstatSync, statSync, unlinkSync, utimesSync, type Stats } from 'node:fs';
import { isDiskFull } from '../../base/errors.js';
import { Cell, withSnapshot, type Database, type Snapshot } from '../index/database.js';
import { walkPlaced, UNKNOWN_INODE, type Placed } from '../index/placement.js';
import { isFile, isLive, type Item } from '../item.js';
import { childOf } from '../path.js';
import { identityOf } from './content-directory.js';
import type { Scene, Workbench } from './workbench.js';
import type { Finding, Observed } from './survey.js';
import { signatureOf, type Tree } from './tree.js';

type Seen = Omit<Observed, 'type' | 'bornAtMs'>;

interface Note {
  /** By the filesystem's clock. */
  readonly sinceMs: number;
  readonly roots: readonly string[];
  /** The staging directory. One that was made anew tells nothing of when the work ended. */
  readonly staging: string;
}

const MOST_INODES = 500_000;

/** A swap links files and symlinks into the next version. */
const isLinked = (item: Item) => isLive(item) && !item.directory;

function differsOnlyInCtime({ item, signature }: Placed, seen: Seen): boolean {
  const [inode, mode, mtimeMs, ctimeMs] = signature;
  const same =
    seen.ino === inode &&
    seen.mode === mode &&
    seen.mtimeMs === mtimeMs &&
    (!isFile(item) || seen.size === item.size);
  return isLinked(item) && same && seen.ctimeMs !== ctimeMs;
}

const toBeRead = ({ item, signature: [, ...rest] }: Placed): Placed => ({
  item,
  signature: [UNKNOWN_INODE, ...rest],
});

/** Every link, unlink and rename of ours also changes a directory in staging. */
async function lastChangeIn({ staging, pace }: Scene): Promise<number> {
  let lastMs = statSync(staging.root).ctimeMs;
  const directories = [''];
  for (const directory of directories) {
    for (const name of staging.list(directory)) {
      const stats = staging.stat(childOf(directory, name));
      if (stats?.isDirectory()) {
        directories.push(childOf(directory, name));
        lastMs = Math.max(lastMs, stats.ctimeMs);
      }
      if (pace.due) await pace.rest();
    }
  }
  return lastMs;
}

function openIfAllowed(tree: Tree, path: string): number | undefined {
  try {
    return tree.openFile(path);
  } catch {
    return undefined;
  }
}

/**
 * Tells the ctimes that the agent changes, by giving a live file a name or taking one away, from those
 * of edits. A scan would read such a file, and would publish any silent corruption in it as an edit.
 */
export class Relinks {
  readonly #stored: Cell<Note | null>;
  #note: Note | null;
  /** The note under which `spareEdit` has been through all the roots. */
  #sparedFor: Note | null = null;
  /** By inode, the span of ctimes in which only the agent has changed it. */
  readonly #spans = new Map<number, { fromMs: number; toMs: number; names: number }>();

  constructor(private readonly database: Database) {
    this.#stored = new Cell<Note | null>(database, 'relinks', null);
    this.#note = this.#stored.value;
  }

  get open(): boolean {
    return this.#note !== null;
  }

  /** Call before the files at and below `roots` are relinked. */
  begin({ staging }: Workbench, roots: readonly string[]): void {
    if (roots.length === 0) return;
    if (!this.#note) utimesSync(staging.root, new Date(), new Date());
    const stats = statSync(staging.root);
    this.#note = {
      sinceMs: stats.ctimeMs,
      staging: identityOf(stats),
      ...this.#note,
      roots: [...new Set([...(this.#note?.roots ?? []), ...roots])],
    };
    try {
      this.#stored.set(this.#note);
    } catch (error) {
      // The work may be what makes room.
      if (!isDiskFull(error)) throw error;
    }
  }

  /**
   * Call before relinking a file, which would hide an edit that only its ctime shows. A `cp -al` makes
   * every file look like one, so the first has all the others marked in its transaction.
   */
  async spareEdit(workbench: Workbench, path: string, stats: Stats): Promise<void> {
    const placed = workbench.placement.get(path);
    if (!placed || !differsOnlyInCtime(placed, stats) || this.explains(placed, stats)) return;
    const unlessOurs = (other: Placed, seen: Stats) =>
      this.explains(other, seen) ? undefined : toBeRead(other);
    const others = this.#sparedFor === this.#note ? [] : await this.#sign(workbench, unlessOurs);
    this.#sparedFor = this.#note;
    this.#record(workbench, [toBeRead(placed), ...others]);
  }

  changed(before: Seen, after: Stats | null): void {
    if (after?.ino !== before.ino || after.isDirectory()) return;
    const known = this.#spans.get(after.ino);
    const fromMs = known?.toMs === before.ctimeMs ? known.fromMs : before.ctimeMs;
    if (after.nlink === 0) this.#spans.delete(after.ino);
    else if (known || this.#spans.size < MOST_INODES)
      this.#spans.set(after.ino, { fromMs, toMs: after.ctimeMs, names: after.nlink });
  }

  /** Removes a name in staging, whose file may be live under another. A symlink cannot be held open, so `live` looks at that name. */
  unlink(staging: Tree, path: string, stats: Stats, live?: () => Stats | null): void {
    const fd = stats.nlink > 1 && stats.isFile() ? openIfAllowed(staging, path) : undefined;
    try {
      unlinkSync(staging.entry(path));
      if (fd !== undefined) this.changed(stats, fstatSync(fd));
      else if (live && stats.nlink > 1 && stats.isSymbolicLink()) this.changed(stats, live());
      else this.#spans.delete(stats.ino);
    } finally {
      if (fd !== undefined) closeSync(fd);
    }
  }

  /** Whether the file differs from its placement only by what the agent did. */
  explains(placed: Placed, seen: Seen): boolean {
    const span = this.#spans.get(seen.ino);
    return (
      span?.toMs === seen.ctimeMs && span.fromMs <= placed.signature[3] && differsOnlyInCtime(placed, seen)
    );
  }

  unexplained(findings: readonly Finding[]): Finding[] {
    return findings.filter(
      ({ placed, observed }) => !(placed && observed && this.explains(placed, observed)),
    );
  }

  /** For work that has recorded the new signatures itself. */
  close(): void {
    this.#stored.set(null);
    this.#note = null;
  }

  /** Records the new signatures; `alongside` joins that transaction. */
  async end(workbench: Workbench, alongside?: () => void): Promise<void> {
    const signed = await this.#sign(workbench, (placed, stats) => {
      if (!this.explains(placed, stats)) return undefined;
      if (this.#spans.get(stats.ino)?.names === 1) this.#spans.delete(stats.ino);
      return { item: placed.item, signature: signatureOf(stats) };
    });
    this.database.transaction(() => {
      this.#record(workbench, signed);
      alongside?.();
      this.close();
    });
  }

  /**
   * After a crash, a ctime from the time of the work is taken to be the work's. At worst, an edit in
   * those moments that kept both size and mtime stays on this node, where `verify` finds it.
   */
  async recover(workbench: Scene, finishRenames: () => void): Promise<void> {
    if (!this.#note) return finishRenames();
    const { sinceMs, staging } = this.#note;
    const untilMs =
      staging === identityOf(statSync(workbench.staging.root)) ? await lastChangeIn(workbench) : sinceMs;
    finishRenames();
    const signed = await this.#sign(workbench, (placed, stats) =>
      stats.ctimeMs >= sinceMs && stats.ctimeMs <= untilMs
        ? { item: placed.item, signature: signatureOf(stats) }
        : toBeRead(placed),
    );
    this.#record(workbench, signed);
  }

  #record({ placement }: Scene, signed: readonly Placed[]): void {
    this.database.transaction(() => {
      for (const placed of signed) placement.put(placed.item.relativePath, placed);
    });
  }

  /** What `anew` makes of the noted files that differ only in their ctime. */
  async #sign(
    { live, placement, pace }: Scene,
    anew: (placed: Placed, stats: Stats) => Placed | undefined,
  ): Promise<Placed[]> {
    const signed: Placed[] = [];
    const roots = this.#note?.roots ?? [];
    function* noted(snapshot: Snapshot<Placed>): Generator<Placed> {
      for (const root of roots) {
        const placed = placement.get(root);
        if (placed) yield placed;
        yield* walkPlaced(snapshot, root);
      }
    }
    await withSnapshot(placement, async (snapshot) => {
      for (const placed of noted(snapshot)) {
        let stats = null;
        try {
          stats = isLinked(placed.item) ? live.stat(placed.item.relativePath) : null;
        } catch {
          // What cannot be looked at has not been relinked either.
        }
        const next = stats && differsOnlyInCtime(placed, stats) ? anew(placed, stats) : undefined;
        if (next) signed.push(next);
        if (pace.due) await pace.rest();
      }
    });
    return signed;
  }
}
