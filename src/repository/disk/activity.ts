import { LIMITS } from '../../base/limits.js';
import { parentOf } from '../path.js';

/** A run of writes to one file, or of new writes below one directory. Times are monotonic. */
export interface Spell {
  sinceMs: number;
  lastMs: number;
  longestGapMs: number;
  /** What it had written has shipped. */
  shipped: boolean;
}

/** A longer pause ends any spell. */
export const SPELL_GAP_MS = 5_000;
const MOST_SPELLS = 20_000;

/** Remembers for how long each path has been changing, across scans. */
export class Activity {
  readonly #files = new Map<string, Spell>();
  readonly #directories = new Map<string, Spell>();
  /** Those that hold no other, as of the last `review`. */
  busyDirectories: ReadonlyMap<string, Spell> = new Map();

  /** `pauseMs`: a pause that ends a burst. */
  constructor(private readonly pauseMs: number) {}

  note(path: string, atMs = performance.now()): void {
    if (!this.#extend(this.#files, path, atMs)) return;
    // One busy file does not make its directory busy, and neither does anything make a whole deployment so.
    for (let above = parentOf(path); above.includes('/'); above = parentOf(above))
      this.#extend(this.#directories, above, atMs);
  }

  /** Returns whether a new spell began. */
  #extend(spells: Map<string, Spell>, path: string, atMs: number): boolean {
    const spell = spells.get(path);
    const gapMs = atMs - (spell?.lastMs ?? -Infinity);
    if (gapMs <= 0) return false;
    const goesOn = spell && gapMs < (spell.shipped ? this.pauseMs : SPELL_GAP_MS);
    // The order of the map is that of the last writes.
    spells.delete(path);
    spells.set(path, {
      sinceMs: goesOn ? spell.sinceMs : atMs,
      lastMs: atMs,
      longestGapMs: goesOn ? Math.max(spell.longestGapMs, gapMs) : 0,
      shipped: false,
    });
    if (spells.size > MOST_SPELLS)
      for (const old of [...spells.keys()].slice(0, MOST_SPELLS / 2)) spells.delete(old);
    return !goesOn;
  }

  of(path: string): Spell | undefined {
    return this.#files.get(path);
  }

  shipped(path: string): void {
    const spell = this.#files.get(path);
    if (spell) spell.shipped = true;
    for (let above = parentOf(path); spell && above.includes('/'); above = parentOf(above)) {
      const directory = this.#directories.get(above);
      if (directory) directory.shipped = true;
    }
  }

  /** With the directories above it. */
  forget(path: string): void {
    this.#files.delete(path);
    for (let above = parentOf(path); above.includes('/'); above = parentOf(above))
      this.#directories.delete(above);
  }

  /** It has gone on for long, and has not paused for longer than is its habit. */
  isBusy(spell: Spell | undefined): spell is Spell {
    if (!spell || spell.lastMs - spell.sinceMs < LIMITS.busyMs) return false;
    const pauseMs = Math.max(this.pauseMs, Math.min(SPELL_GAP_MS, 2 * spell.longestGapMs));
    return performance.now() - spell.lastMs < pauseMs;
  }

  #findBusyDirectories(): Map<string, Spell> {
    const busy = new Map([...this.#directories].filter(([, spell]) => this.isBusy(spell)));
    for (const path of [...busy.keys()])
      for (let above = parentOf(path); above !== ''; above = parentOf(above)) busy.delete(above);
    return busy;
  }

  /** Call before each scan. It forgets what has been quiet for long. */
  review(): void {
    this.busyDirectories = this.#findBusyDirectories();
    const beforeMs = performance.now() - 2 * LIMITS.busyMs;
    for (const spells of [this.#files, this.#directories])
      for (const [path, { lastMs }] of spells) {
        if (lastMs > beforeMs) break;
        spells.delete(path);
      }
  }
}
