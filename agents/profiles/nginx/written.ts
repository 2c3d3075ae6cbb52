import { Cell, type Database } from '../../../src/repository/index/database.js';
import { openPlacement, type Placement } from '../../../src/repository/index/placement.js';
import { look } from '../profile.js';
import type { NginxConfig } from './config.js';

const MOST_NAMES = 1_000;

/** Knows the caches, logs and the like that nginx makes at the top of the content directory. */
export class WrittenNames {
  readonly #placement: Placement;
  /** They stay nginx's when their directive has gone. */
  readonly #known: Cell<readonly string[]>;
  /** Those of a config that has been tested, and may not be in place. `nginx -t` makes them too. */
  #expected: readonly string[] = [];
  #last = { atMs: -Infinity, names: [] as readonly string[] };
  /** The inode of each that has been found not to be nginx's. */
  readonly #others = new Map<string, number>();

  constructor(
    private readonly directory: string,
    database: Database,
    private readonly read: () => readonly string[],
  ) {
    this.#placement = openPlacement(database);
    this.#known = new Cell<readonly string[]>(database, 'nginx-written', []);
  }

  expect(config: NginxConfig, prefix: string): void {
    this.#expected = config.writtenIn(this.directory, prefix).map(({ path }) => path);
  }

  /** What is content stays content. */
  has(name: string): boolean {
    if (this.#placement.has(name)) return false;
    const stats = look(this.directory, name);
    const known = this.#known.value;
    if (!stats) {
      if (known.includes(name)) this.#note(known.filter((each) => each !== name));
      return false;
    }
    if (known.includes(name)) return true;
    if (this.#others.get(name) === stats.ino) return false;
    // A file's time may lag the clock by a tick.
    if (stats.ctimeMs + 20 > this.#last.atMs) this.#last = { atMs: Date.now(), names: this.read() };
    if (this.#others.size >= MOST_NAMES) this.#others.clear();
    // A rotated log keeps its name, with a number or a date.
    const stem = name.replace(/[.-]\d[\d-]*(?:\.(?:gz|xz|bz2|zst))?$/, '');
    const names = [...this.#expected, ...this.#last.names];
    const isWritten = names.includes(name) || (stats.isFile() && names.includes(stem));
    if (isWritten) this.#note([...known.slice(1 - MOST_NAMES), name]);
    else this.#others.set(name, stats.ino);
    return isWritten;
  }

  #note(names: readonly string[]): void {
    try {
      this.#known.set(names);
    } catch {
      // The disk is full. It is noted at the next look.
    }
  }
}
