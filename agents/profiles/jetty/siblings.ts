import type { Problem } from '../../../src/base/problems.js';
import { bornAtMs, identityOf } from '../../../src/repository/disk/content-directory.js';
import type { CastOff } from '../../../src/repository/disk/layout.js';
import { Cell, type Database } from '../../../src/repository/index/database.js';
import { openPlacement, type Placement } from '../../../src/repository/index/placement.js';
import { isDirectory, isLive } from '../../../src/repository/item.js';
import { attempt } from '../java-processes.js';
import { look } from '../profile.js';
import { isWar, stemOf } from './apps.js';

const MOST_KNOWN = 1_000;
/** Jetty deletes a directory and makes it again within this time. */
const REMAKE_MS = 2_000;

/** `unpacked`: Jetty may have made it, so it must not outlive the WAR. */
type Entry = readonly [name: string, identity: string, unpacked: boolean];

/**
 * Jetty never serves `shop/` beside `shop.war`. Jetty 9 deletes that directory and unpacks the WAR in its
 * place, or serves the directory instead if that is newer. Whichever of the two came second stays on this node.
 */
export class Siblings {
  readonly #placement: Placement;
  /** The directories beside a WAR that are not content. */
  readonly #known: Cell<readonly Entry[]>;
  /** Those that are. */
  readonly #placed = new Set<string>();
  readonly #goneSinceMs = new Map<string, number>();
  readonly #startedAtMs = Date.now();

  constructor(
    private readonly directory: string,
    database: Database,
    /** Somebody's own directory stands alone now, and is to ship. */
    private readonly freed: (name: string) => void,
  ) {
    this.#placement = openPlacement(database);
    this.#known = new Cell<readonly Entry[]>(database, 'jetty-siblings', []);
  }

  #warBeside(name: string): string | undefined {
    const isFile = (war: string) => look(this.directory, war)?.isDirectory() === false;
    return look(this.directory, name)?.isDirectory()
      ? [`${name}.war`, `${name}.WAR`].find(isFile)
      : undefined;
  }

  #isContent = (name: string) => isDirectory(this.#placement.get(name)?.item);

  #remember(name: string, entry?: Entry): void {
    const others = this.#known.value.filter(([other]) => other !== name);
    // If the disk is full, it is noted at the next look.
    attempt(() => this.#known.set([...others, ...(entry ? [entry] : [])].slice(-MOST_KNOWN)));
  }

  readonly owns = (name: string): boolean => {
    if (isWar(name)) this.owns(stemOf(name));
    const [stats, war] = [look(this.directory, name), this.#warBeside(name)];
    const entry = this.#known.value.find(([each]) => each === name);
    if (!stats?.isDirectory()) return false;
    if (this.#isContent(name)) {
      if (war !== undefined && this.#placed.size < MOST_KNOWN) this.#placed.add(name);
      return false;
    }
    const identity = identityOf(stats);
    if (entry?.[1] === identity) return war !== undefined || entry[2];
    if (war === undefined) return false;
    // Jetty unpacks only in the place of a directory. One that the agent saw arrive is somebody's own.
    this.#remember(name, [name, identity, entry !== undefined || bornAtMs(stats) < this.#startedAtMs]);
    return true;
  };

  readonly overwrites = (name: string): string | null =>
    this.#isContent(name) && this.#warBeside(name) !== undefined
      ? `differs while ${name}.war lies beside it, which Jetty unpacks in its place`
      : null;

  readonly withholds = (name: string): Problem | null => {
    const stem = stemOf(name);
    if (this.#warBeside(stem) !== name || !this.#isContent(stem) || isLive(this.#placement.get(name)?.item))
      return null;
    const message = `it does not ship, because Jetty would unpack it over ${stem}/ on every node; undeploy ${stem}, or remove it and restart Jetty`;
    return { code: 'name-clash', path: name, message };
  };

  /** What Jetty unpacked would bring the app back once its WAR has gone. */
  readonly castOffs = (): CastOff[] =>
    this.#known.value.flatMap(([name]) => {
      const isThere = look(this.directory, name) !== undefined;
      const sinceMs = (isThere ? undefined : this.#goneSinceMs.get(name)) ?? performance.now();
      this.#goneSinceMs.delete(name);
      if (!isThere && performance.now() - sinceMs < REMAKE_MS) this.#goneSinceMs.set(name, sinceMs);
      else if (!this.owns(name)) {
        this.#remember(name);
        if (isThere) this.freed(name);
      } else if (this.#warBeside(name) === undefined) return { path: name, isReproducible: () => false };
      return [];
    });

  readonly problems = (): Problem[] => {
    for (const name of this.#placed) if (this.#warBeside(name) === undefined) this.#placed.delete(name);
    return [...new Set([...this.#placed, ...this.#known.value.map(([name]) => name)])].flatMap((name) => {
      const war = this.#warBeside(name);
      if (war === undefined || this.withholds(war)) return [];
      const cure = this.#isContent(name)
        ? 'undeploy one of them'
        : `${name}/ does not ship; remove one of them`;
      const message = `Jetty cannot serve both it and ${war}, and may unpack that over it; ${cure}`;
      return { code: 'name-clash' as const, path: name, message };
    });
  };
}
