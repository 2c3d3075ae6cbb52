import type { Stats } from 'node:fs';
import { bornAtMs, identityOf } from '../../../src/repository/disk/content-directory.js';
import { Cell, type Database } from '../../../src/repository/index/database.js';
import { openPlacement, type Placement } from '../../../src/repository/index/placement.js';
import { isDirectory } from '../../../src/repository/item.js';
import { look } from '../profile.js';
import { isBesideWar, trackerOf, warsFor } from './webapps.js';

/** `hadWar`: it was seen with its WAR. A directory that came without one may be the only copy of its app. */
type Entry = readonly [name: string, identity: string, hadWar?: boolean];

/** Knows the directories that Tomcat has unpacked, also once their WAR and their tracker have gone. */
export class UnpackedDirectories {
  readonly #placement: Placement;
  readonly #known: Cell<readonly Entry[]>;

  constructor(
    private readonly directory: string,
    database: Database,
  ) {
    this.#placement = openPlacement(database);
    this.#known = new Cell<readonly Entry[]>(database, 'tomcat-unpacked', []);
  }

  /** A directory that Tomcat makes in the place of another often gets its inode. */
  #isPlaced(name: string, stats: Stats): boolean {
    const placed = this.#placement.get(name);
    if (!placed || !isDirectory(placed.item)) return false;
    const [inode, , , ctimeMs] = placed.signature;
    return inode === stats.ino && (ctimeMs === 0 || bornAtMs(stats) <= ctimeMs);
  }

  /** On disk, or until its removal has been scanned. */
  #hasWar(name: string): boolean {
    return isBesideWar(this.directory, name) || warsFor(name).some((war) => this.#placement.has(war));
  }

  has(name: string): boolean {
    const { directory } = this;
    const stats = look(directory, name);
    if (!stats?.isDirectory()) return false;
    const isBeside = isBesideWar(directory, name);
    const hasTracker = trackerOf(directory, name) !== undefined;
    // Content stays content beside a WAR of its name, and also if it was copied with a tracker in it.
    if (!(isBeside && hasTracker) && this.#isPlaced(name, stats)) return false;
    const identity = identityOf(stats);
    const entry = this.#known.value.find((each) => each[0] === name && each[1] === identity);
    if (!entry && !isBeside && !hasTracker) return false;
    const hadWar = entry?.[2] === true || this.#hasWar(name);
    if (entry && (entry[2] ?? false) === hadWar) return true;
    try {
      // One whose WAR is still placed says that the WAR had been unpacked.
      const others = this.#known.value.filter(
        ([other]) => other !== name && (look(directory, other) ?? this.#hasWar(other)),
      );
      this.#known.set([...others, [name, identity, hadWar]]);
    } catch {
      // The disk is full. It is noted at the next look.
    }
    return true;
  }

  wasSeen(name: string): boolean {
    return this.#known.value.some(([each]) => each === name);
  }

  /** Those whose WAR has gone, or was never seen. */
  alone(): { name: string; hadWar: boolean }[] {
    return this.#known.value.flatMap(([name]) => {
      if (this.#hasWar(name) || !this.has(name)) return [];
      return { name, hadWar: this.#known.value.some((entry) => entry[0] === name && entry[2]) };
    });
  }
}
