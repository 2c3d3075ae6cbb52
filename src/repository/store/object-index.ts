import type { Database, Table } from '../index/database.js';
import { pagesOf } from '../index/paged-list.js';

/** A blob, a file's list, or a blob that was written in bulk and is best read so. */
type Kind = 'b' | 'l' | 'k';
export type Location = readonly [hash: string, pack: number, offset: number, length: number, kind: Kind];

const LOCATIONS_PER_RUN = 32;
/** Objects are mostly read in the order in which they were written, by a few readers at once. */
const CACHED_RUNS = 256;
const PREFIX_DIGITS = 8;
const LEAST_SLOTS = 1024;
const MOST_LOAD = 0.75;

const keyOf = (run: number) => String(run).padStart(10, '0');
const prefixOf = (hash: string, at = 0) => parseInt(hash.slice(at, at + PREFIX_DIGITS), 16);

/** From the first 32 bits of a hash to the runs that may hold it, in 11 to 21 bytes an object. */
class Candidates {
  /** Pairs of a prefix and a run. Runs count from 1, so a zero marks a free slot. */
  #slots = new Uint32Array(2 * LEAST_SLOTS);
  size = 0;

  add(prefix: number, run: number): void {
    if (++this.size > (this.#slots.length / 2) * MOST_LOAD) {
      const old = this.#slots;
      this.#slots = new Uint32Array(2 * old.length);
      for (let at = 0; at < old.length; at += 2)
        if (old[at + 1]) this.#insert(old[at] ?? 0, old[at + 1] ?? 0);
    }
    this.#insert(prefix, run);
  }

  #insert(prefix: number, run: number): void {
    const mask = this.#slots.length - 1;
    let at = (prefix << 1) & mask;
    while (this.#slots[at + 1]) at = (at + 2) & mask;
    this.#slots[at] = prefix;
    this.#slots[at + 1] = run;
  }

  /** The first result that `look` gives for one of the runs. */
  find<Result>(prefix: number, look: (run: number) => Result | undefined): Result | undefined {
    const mask = this.#slots.length - 1;
    for (let at = (prefix << 1) & mask, run; (run = this.#slots[at + 1]); at = (at + 2) & mask) {
      const result = this.#slots[at] === prefix ? look(run) : undefined;
      if (result !== undefined) return result;
    }
    return undefined;
  }
}

/**
 * Where each object is. A table by hash would have a page rewritten for every object that is added, so locations are
 * appended in *runs*, and memory says which run to read. Memory may name too many, but never too few.
 */
export class ObjectIndex {
  readonly #runs: Table<readonly Location[]>;
  /** Each run's number and the prefixes of its hashes: all that a start has to read. */
  readonly #prefixes: Table<[run: number, prefixes: string]>;
  /** State formats 1 and 2 kept locations by hash. Those stay there until their objects go or move. */
  readonly #byHash: Table<Location>;
  readonly #anyByHash: boolean;
  readonly #cache = new Map<number, readonly Location[]>();
  #candidates = new Candidates();
  #lastRun = 0;
  #removed = 0;

  constructor(private readonly database: Database) {
    this.#runs = database.table('locations');
    this.#prefixes = database.table('location-keys');
    this.#byHash = database.table('objects');
    const [first] = this.#byHash.values();
    this.#anyByHash = first !== undefined;
    this.#load();
    database.onAbort(() => this.#cache.clear());
  }

  #load(): void {
    const candidates = new Candidates();
    for (const [run, prefixes] of this.#prefixes.values()) {
      for (let at = 0; at < prefixes.length; at += PREFIX_DIGITS) candidates.add(prefixOf(prefixes, at), run);
      this.#lastRun = Math.max(this.#lastRun, run);
    }
    [this.#candidates, this.#removed] = [candidates, 0];
  }

  #read(run: number): readonly Location[] {
    let locations = this.#cache.get(run);
    if (!locations) {
      if (this.#cache.size >= CACHED_RUNS) this.#cache.clear();
      this.#cache.set(run, (locations = this.#runs.get(keyOf(run)) ?? []));
    }
    return locations;
  }

  get(hash: string): Location | undefined {
    const inRun = (run: number) => this.#read(run).find((location) => location[0] === hash);
    return (
      this.#candidates.find(prefixOf(hash), inRun) ?? (this.#anyByHash ? this.#byHash.get(hash) : undefined)
    );
  }

  has(hash: string): boolean {
    return this.get(hash) !== undefined;
  }

  *values(): Generator<Location> {
    yield* this.#byHash.values();
    for (const locations of this.#runs.values()) yield* locations;
  }

  /** In place of any earlier locations of the same objects. Like `remove`, it is a transaction of its own. */
  add(locations: readonly Location[]): void {
    this.#change(() => {
      this.#remove(locations.map((location) => location[0]));
      for (const page of pagesOf(locations, LOCATIONS_PER_RUN)) {
        const run = ++this.#lastRun;
        this.#write(run, page);
        for (const location of page) this.#candidates.add(prefixOf(location[0]), run);
      }
    });
  }

  remove(hashes: readonly string[]): void {
    this.#change(() => this.#remove(hashes));
  }

  #change(write: () => void): void {
    this.database.transaction(write);
    if (this.#removed > LEAST_SLOTS + this.#candidates.size / 2) this.#load();
  }

  #remove(hashes: readonly string[]): void {
    const going = new Map<number, Set<string>>();
    for (const hash of hashes) {
      const holds = (run: number) =>
        this.#read(run).some((location) => location[0] === hash) ? run : undefined;
      const run = this.#candidates.find(prefixOf(hash), holds);
      if (run !== undefined) going.set(run, (going.get(run) ?? new Set<string>()).add(hash));
      else if (this.#anyByHash) this.#byHash.delete(hash);
    }
    for (const [run, own] of going) {
      this.#write(
        run,
        this.#read(run).filter(([hash]) => !own.has(hash)),
      );
      this.#removed += own.size;
    }
  }

  #write(run: number, locations: readonly Location[]): void {
    const key = keyOf(run);
    this.#cache.delete(run);
    if (locations.length === 0) {
      for (const table of [this.#runs, this.#prefixes]) table.delete(key);
      return;
    }
    this.#runs.put(key, locations);
    this.#prefixes.put(key, [run, locations.map(([hash]) => hash.slice(0, PREFIX_DIGITS)).join('')]);
  }
}
