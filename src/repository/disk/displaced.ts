import { chmodSync, linkSync, mkdirSync, renameSync, rmdirSync, unlinkSync, type Stats } from 'node:fs';
import { causeOf } from '../../base/errors.js';
import { Cell, type Database } from '../index/database.js';
import { isDirectory, isFile, type Item } from '../item.js';
import { childOf, deploymentOf, parentOf } from '../path.js';
import type { Problems } from '../../base/problems.js';
import type { Kept } from '../store/kept.js';
import { ancestorsOf } from '../shared-paths.js';
import { passOnAttributes } from './attributes.js';
import { hasWriter } from './busy-paths.js';
import { readItem } from './read-item.js';
import { asideOf } from './rename-into-place.js';
import { observe } from './survey.js';
import type { Workbench } from './workbench.js';
import type { Swap } from './swap.js';
import { isSpecial, modeOf, type Tree } from './tree.js';
import { listOccupants } from './working-directories.js';

interface Entry {
  readonly slot: string;
  readonly path: string;
}

/** What is lost with the process. Without it, a file counts as known if the store has its bytes. */
type Memory = Pick<Swap, 'carried' | 'replaced' | 'evicted'>;

/** For readers that have a displaced directory open. */
const GRACE_MS = 15_000;
/** A request that began before the swap may still write an upload into the old tree. */
const REVISITS_MS = [700, 3_000, 8_000];
const OCCUPIED_RETRY_MS = 2_000;
const MOST_WAITING_TREES = 64;

/** Calls `visit` for all at and below `path`, children first. `unlock` makes read-only directories writable. */
async function walk(
  tree: Tree,
  path: string,
  workbench: Workbench,
  visit: (path: string, stats: Stats) => Promise<void> | void,
  unlock = false,
): Promise<void> {
  const stats = tree.stat(path);
  if (!stats) return;
  if (stats.isDirectory()) {
    // Unwinds the stack, which a deep tree would overflow.
    await Promise.resolve();
    if (unlock && (stats.mode & 0o700) !== 0o700) chmodSync(tree.directory(path), 0o700);
    for (const name of tree.list(path)) await walk(tree, childOf(path, name), workbench, visit, unlock);
  }
  await visit(path, stats);
  if (workbench.pace.due) await workbench.pace.rest();
}

/** For an upload that was written into a new directory of an old tree. A deployment that has gone gets none. */
function makeDirectoriesFor(path: string, staged: string, { live, staging, placement }: Workbench): void {
  if (!isDirectory(placement.get(deploymentOf(path))?.item)) return;
  const slot = deploymentOf(staged);
  for (const above of ancestorsOf(path).reverse()) {
    const inSlot = staged.slice(0, Math.max(0, staged.length - (path.length - above.length)));
    const old = inSlot.length >= slot.length && !live.stat(above) ? staging.stat(inSlot) : null;
    if (!old || !live.statDirectory(parentOf(above))) continue;
    mkdirSync(live.entry(above));
    const [from, to] = [staging.entry(inSlot), live.entry(above)];
    passOnAttributes({ from, old, to, sameBytes: true, lost: () => undefined });
    chmodSync(live.directory(above), modeOf(old));
  }
}

/** Whether no name has come or gone in the old tree since the swap listed it. That takes no look at a file. */
async function hasSameNames(swap: Swap, { staging, pace }: Workbench): Promise<boolean> {
  if (!swap.listed) return false;
  const top = swap.way === 'exchange' ? swap.slot : asideOf(swap.slot);
  for (const [path, before] of swap.listed) {
    const now = staging.stat(top + path.slice(swap.path.length));
    // The move has changed the ctime of the top one.
    const time = path === swap.path ? 'mtimeMs' : 'ctimeMs';
    if (now?.ino !== before.ino || now[time] !== before[time]) return false;
    if (pace.due) await pace.rest();
  }
  return true;
}

const isTree = ({ slot }: Entry, { staging }: Workbench) =>
  [slot, asideOf(slot)].some((name) => staging.stat(name)?.isDirectory());

/** What swaps took out of the content directory. Each is searched for late writes before it goes. */
export class Displaced {
  readonly #entries: Cell<readonly Entry[]>;
  readonly #memories = new Map<string, Memory>();
  /** The hashes that only a sweep has put in the store. If keeping them fails, the next must not take them for history. */
  readonly #unkept = new Set<string>();
  readonly #dueMs = new Map<string, number>();
  readonly #revisitsMs = new Map<string, number[]>();
  readonly #startedAtMs = performance.now();

  constructor(
    database: Database,
    private readonly kept: Kept,
    private readonly problems: Problems,
  ) {
    this.#entries = new Cell<readonly Entry[]>(database, 'displaced', []);
  }

  /** Call before the swaps, so that after a crash nothing of a user's is taken for our own leftovers. */
  expect(swaps: readonly Swap[]): void {
    if (swaps.length === 0) return;
    this.#entries.set([...this.#entries.value, ...swaps.map(({ slot, path }) => ({ slot, path }))]);
    for (const { slot, carried, replaced, evicted, old } of swaps) {
      this.#memories.set(slot, { carried, replaced, evicted });
      if (old?.isDirectory())
        this.#revisitsMs.set(
          slot,
          REVISITS_MS.map((ms) => performance.now() + ms),
        );
      this.#dueMs.set(slot, performance.now() + (old?.isDirectory() ? GRACE_MS : 0));
    }
  }

  #due(pressed: boolean): Entry[] {
    const entries = this.#entries.value;
    const over = entries.length - MOST_WAITING_TREES;
    const dueMs = (slot: string) => this.#dueMs.get(slot) ?? this.#startedAtMs + GRACE_MS;
    return entries.filter(({ slot }, index) => pressed || index < over || dueMs(slot) <= performance.now());
  }

  #toRevisit(): Entry[] {
    return this.#entries.value.filter(
      ({ slot }) => (this.#revisitsMs.get(slot)?.[0] ?? Infinity) <= performance.now(),
    );
  }

  get anyDue(): boolean {
    return this.#due(false).length + this.#toRevisit().length > 0;
  }

  /** How many of the old trees hold this file too. */
  linksTo(path: string, inode: number): number {
    return [...this.#memories.values()].filter(({ carried }) => carried.get(path) === inode).length;
  }

  /** Looks into the trees that have been displaced lately, or with `all` into every one, for what was left behind in them. */
  async revisit(workbench: Workbench, sharesAny: boolean, all = false): Promise<void> {
    const entries = all
      ? this.#entries.value.filter(({ slot }) => this.#revisitsMs.has(slot))
      : this.#toRevisit();
    if (entries.length === 0) return;
    const occupied = listOccupants(entries, this.problems);
    for (const entry of entries) {
      const later = (this.#revisitsMs.get(entry.slot) ?? []).filter((ms) => ms > performance.now());
      this.#revisitsMs.set(
        entry.slot,
        occupied.has(entry.slot) ? [performance.now() + OCCUPIED_RETRY_MS] : later,
      );
      // The sweep tries again, and lists what fails.
      if (sharesAny) await this.#search(entry, workbench, () => undefined).catch(() => undefined);
    }
  }

  /** Right after an exchange: repeats in the new tree what was done to the old one since it was linked. */
  async carryOver(swap: Swap, workbench: Workbench): Promise<void> {
    if (!swap.old?.isDirectory() || (await hasSameNames(swap, workbench))) return;
    const { live } = workbench;
    const removed = new Map(swap.carried).set(swap.path, -1);
    await this.#search(
      swap,
      workbench,
      () => undefined,
      (path) => removed.delete(path),
    );
    // With the whole old tree gone, it was not a user who removed these.
    if (removed.has(swap.path)) return;
    // Children come before their directory.
    for (const [path, inode] of removed) {
      const stats = live.stat(path);
      if (stats?.isDirectory() && live.list(path).length === 0) rmdirSync(live.entry(path));
      else if (stats?.ino === inode && !stats.isDirectory()) unlinkSync(live.entry(path));
    }
  }

  /** Calls `unknown` for each file that is not accounted for and cannot be carried over, and `present` for all. */
  async #search(
    { slot, path: root }: Entry,
    workbench: Workbench,
    unknown: (staged: string, path: string, stats: Stats) => Promise<void> | void,
    present?: (path: string) => void,
  ): Promise<void> {
    const { live, staging, placement } = workbench;
    const memory = this.#memories.get(slot);
    for (const name of [slot, asideOf(slot)]) {
      const visit = (staged: string, stats: Stats) => {
        const path = root + staged.slice(name.length);
        present?.(path);
        if (stats.isDirectory() || isSpecial(stats)) return;
        if (memory?.carried.get(path) === stats.ino || memory?.replaced.get(stats.ino) === stats.mtimeMs)
          return;
        const current = live.stat(path);
        if (current?.ino === stats.ino) return;
        // The new tree has nothing there, or only the older file that was carried into it.
        const free = current
          ? memory?.carried.get(path) === current.ino && current.mtimeMs <= stats.ctimeMs
          : !placement.get(path);
        if (!memory || memory.replaced.has(stats.ino) || memory.evicted.has(path))
          return unknown(staged, path, stats);
        if (free && workbench.shares(path, false)) makeDirectoriesFor(path, staged, workbench);
        const hasPlace = free && path !== root && live.stat(parentOf(path))?.isDirectory();
        if (!hasPlace) return unknown(staged, path, stats);
        (current ? renameSync : linkSync)(staging.entry(staged), live.entry(path));
        memory.carried.set(path, stats.ino);
        return;
      };
      await walk(staging, name, workbench, visit, true);
    }
  }

  /** Removes those whose grace is over, or with `pressed` all. */
  async sweep(workbench: Workbench, pressed: boolean): Promise<void> {
    const swept: Entry[] = [];
    const waiting = this.#entries.value.slice(-MOST_WAITING_TREES);
    const overdue = this.#due(pressed);
    const inUse = overdue.filter((entry) => !pressed && waiting.includes(entry) && isTree(entry, workbench));
    // A process would find its working directory empty.
    const occupied = inUse.length > 0 ? listOccupants(inUse, this.problems) : new Set<string>();
    for (const slot of occupied) this.#dueMs.set(slot, performance.now() + OCCUPIED_RETRY_MS);
    const due = overdue.filter(({ slot }) => !occupied.has(slot));
    // A file that was displaced by itself shares nothing with its successor.
    const trees = due.filter((entry) => isTree(entry, workbench));
    workbench.relinks.begin(
      workbench,
      trees.map(({ path }) => path),
    );
    for (const entry of due) {
      try {
        await this.#sweep(entry, workbench);
        swept.push(entry);
        this.problems.clear(`displaced ${entry.slot}`);
      } catch (error) {
        this.#dueMs.set(entry.slot, performance.now() + GRACE_MS);
        this.problems.report(
          `displaced ${entry.slot}`,
          'cannot-clean',
          `its old version stays in ${workbench.staging.root} for now: ${causeOf(error)}`,
          entry.path,
        );
      }
    }
    if (swept.length + trees.length > 0) await workbench.relinks.end(workbench, () => this.forget(swept));
  }

  async #sweep(entry: Entry, workbench: Workbench): Promise<void> {
    const { staging, store, pace, relinks } = workbench;
    const { slot, path: root } = entry;
    if (staging.stat(slot)?.isFile() && hasWriter(staging, slot)) throw new Error('it is open for writing');
    const late = new Map<Item, Stats>();
    await this.#search(entry, workbench, async (staged, path, stats) => {
      const finding = { path: staged, placed: undefined, observed: observe(stats), changedAt: stats.ctimeMs };
      const addedBytes = store.addedBytes;
      const { item } = await readItem(staging, finding, finding.observed, (fd, size) =>
        store.addFile(fd, size, pace),
      );
      if (store.addedBytes > addedBytes && isFile(item)) this.#unkept.add(item.hash);
      if (this.#memories.has(slot) || this.#unkept.has(item.hash ?? ''))
        late.set({ ...item, relativePath: path }, stats);
    });
    await this.kept.keep([...late.keys()], ({ relativePath }) =>
      this.#memories.get(slot)?.evicted.has(relativePath)
        ? 'it was changed here and could not ship, and a deploy or rollback has replaced it'
        : 'it was node-local, or written just as the cluster replaced it, and has no place in the new version',
    );
    for (const { hash = '' } of late.keys()) this.#unkept.delete(hash);
    for (const { ino, mtimeMs } of late.values()) this.#memories.get(slot)?.replaced.set(ino, mtimeMs);
    for (const name of [slot, asideOf(slot)]) {
      await walk(staging, name, workbench, async (staged, stats) => {
        if (stats.isDirectory()) return rmdirSync(staging.entry(staged));
        const path = root + staged.slice(name.length);
        if (stats.nlink > 1) await relinks.spareEdit(workbench, path, stats);
        relinks.unlink(staging, staged, stats, () => workbench.live.stat(path));
      });
    }
  }

  /** Removes what was staged and never became visible. */
  async dropLeftovers(workbench: Workbench, only?: readonly string[]): Promise<void> {
    const { staging } = workbench;
    const waiting = new Set(this.#entries.value.flatMap(({ slot }) => [slot, asideOf(slot)]));
    for (const name of (only ?? staging.list('')).filter((slot) => !waiting.has(slot))) {
      await walk(
        staging,
        name,
        workbench,
        (staged, stats) =>
          stats.isDirectory()
            ? rmdirSync(staging.entry(staged))
            : workbench.relinks.unlink(staging, staged, stats),
        true,
      );
    }
  }

  forget(entries: readonly Entry[]): void {
    const slots = new Set(entries.map((entry) => entry.slot));
    for (const slot of slots) {
      this.#memories.delete(slot);
      this.#dueMs.delete(slot);
      this.#revisitsMs.delete(slot);
      this.problems.clear(`occupied ${slot}`);
    }
    if (this.#entries.value.some(({ slot }) => slots.has(slot)))
      this.#entries.set(this.#entries.value.filter(({ slot }) => !slots.has(slot)));
  }
}
