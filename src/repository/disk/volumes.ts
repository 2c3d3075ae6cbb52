import { realpathSync, type Stats } from 'node:fs';
import { Cell, type Database } from '../index/database.js';
import type { Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { isLive } from '../item.js';
import { deploymentOf, isAtOrBelow, nameOf, parentOf, RESERVED_NAME } from '../path.js';
import { identityOf } from './content-directory.js';
import { mountPointsBelow } from './mounts.js';
import { Tree } from './tree.js';

export interface VolumesParts {
  readonly directory: string;
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly disturbed: (deployment: string) => void;
}

/** A mount point or subvolume inside the content directory, and the identity of what is mounted there. */
type Volume = readonly [path: string, identity: string];

const LOST_AND_FOUND = 'lost+found';

/** The volumes inside the content directory: those that are there, and those that the placement describes. */
export class Volumes {
  readonly #recorded: Cell<readonly Volume[]>;
  #mounted = new Map<string, string>();
  #directories: string[] = [];
  /** Node-local ones too, which are not looked at but cannot be moved either. */
  #points: string[] = [];
  /** Directories with a device of their own that are in no mount table. */
  readonly #subvolumes = new Set<string>();
  /** Missing ones that an operator has given up. */
  readonly #abandoned = new Set<string>();

  constructor(private readonly parts: VolumesParts) {
    this.#recorded = new Cell<readonly Volume[]>(parts.database, 'volumes', []);
  }

  /** The mounted directories that hold content. */
  get directories(): readonly string[] {
    return this.#directories;
  }

  /** Looks at the mounts again, and has the deployments scanned in which they have changed. */
  refresh(): void {
    const { directory, replica, disturbed } = this.parts;
    const tree = new Tree(directory);
    const table = new Set(mountPointsBelow(realpathSync(directory)));
    const mounted = new Map<string, string>();
    const directories: string[] = [];
    const local: string[] = [];
    for (const path of new Set([
      ...table,
      ...this.#subvolumes,
      ...this.#recorded.value.map(([point]) => point),
    ])) {
      const ignored = replica.ignores(path, true);
      if (ignored && !this.#subvolumes.has(path)) continue;
      try {
        const stats = tree.stat(path);
        if (!stats || !(table.has(path) || hasOwnDevice(tree, path, stats))) continue;
        if (ignored) {
          local.push(path);
          continue;
        }
        mounted.set(path, identityOf(stats));
        if (stats.isDirectory()) directories.push(path);
      } catch {
        // A volume that does not answer is unreadable, which counts as unchanged.
        const identity = this.#mounted.get(path) ?? new Map(this.#recorded.value).get(path);
        if (identity !== undefined) mounted.set(path, identity);
      }
    }
    tree.release();
    const before = this.#mounted;
    this.#mounted = mounted;
    this.#directories = directories;
    this.#points = [...new Set([...table, ...local, ...mounted.keys()])];
    for (const path of new Set([...before.keys(), ...mounted.keys()]))
      if (before.get(path) !== mounted.get(path)) disturbed(deploymentOf(path));
  }

  /** For a directory that a scan enters. */
  entering(tree: Tree, path: string, stats: Stats, rootDevice: number): void {
    if (stats.dev !== rootDevice && !this.#mounted.has(path) && hasOwnDevice(tree, path, stats))
      this.#subvolumes.add(path);
  }

  /** For a subvolume that a swap has met. It counts from the next `refresh`. */
  notice(path: string): void {
    this.#subvolumes.add(path);
  }

  /** What a volume has at its top for the agent, or for `fsck`, is no content. */
  isOwn(path: string): boolean {
    if (this.#directories.length === 0 || !this.#directories.includes(parentOf(path))) return false;
    const { replica, placement } = this.parts;
    const name = nameOf(path);
    return (
      (name === RESERVED_NAME || name === LOST_AND_FOUND) &&
      !isLive(replica.get(path)) &&
      !placement.has(path)
    );
  }

  /** Whether a volume is mounted at or below the path, which can then be neither renamed nor removed. */
  anchors(path: string): boolean {
    return this.#points.some((point) => isAtOrBelow(point, path));
  }

  /** The recorded volumes of a deployment that are not mounted. */
  absentIn(deployment: string): string[] {
    return this.#recorded.value.flatMap(([path]) =>
      deploymentOf(path) === deployment && !this.#mounted.has(path) && !this.#abandoned.has(path) ? path : [],
    );
  }

  /** The placement of the deployment does not describe the volumes that it has now. */
  changedIn(deployment: string): boolean {
    const within = (volumes: Iterable<Volume>) =>
      JSON.stringify([...volumes].filter(([path]) => deploymentOf(path) === deployment).sort());
    return (
      this.#mounted.size + this.#recorded.value.length > 0 &&
      within(this.#mounted) !== within(this.#recorded.value)
    );
  }

  /** The volumes of a deployment that are not those that its placement describes, each with the reason. */
  replacedIn(deployment: string): [path: string, reason: string][] {
    const recorded = new Map(this.#recorded.value);
    const isNew = ([path, identity]: Volume) =>
      recorded.has(path)
        ? recorded.get(path) !== identity
        : // An index may be older than the list of its volumes.
          this.parts.placement.get(path)?.signature[0] !== parseInt(identity, 10);
    const reasons: [string, string][] = [
      ...[...this.#mounted]
        .filter(isNew)
        .map(([path]): [string, string] => [
          path,
          `is not as it was, since another volume was mounted at ${path}`,
        ]),
      ...[...this.#abandoned].map((path): [string, string] => [
        path,
        `was on the volume at ${path}, which an operator has given up`,
      ]),
    ];
    return reasons.filter(([path]) => deploymentOf(path) === deployment);
  }

  /** Has what the missing volumes held written to the directories that are there in their place. */
  abandon(paths: readonly string[]): void {
    for (const path of paths) this.#abandoned.add(path);
  }

  /** Call with the placement of a scan of the whole deployment. */
  record(deployment: string): void {
    if (!this.changedIn(deployment)) return;
    const { placement } = this.parts;
    const isIn = (path: string) => deploymentOf(path) === deployment;
    for (const [path] of this.replacedIn(deployment)) {
      const placed = placement.get(path);
      // The ctime of the directory that was there before says nothing of this one.
      if (placed?.item.directory)
        placement.put(path, { ...placed, signature: [placed.signature[0], placed.signature[1], 0, 0] });
    }
    this.#recorded.set([
      ...this.#recorded.value.filter(([path]) => !isIn(path)),
      ...[...this.#mounted].filter(([path]) => isIn(path)),
    ]);
    for (const path of this.#abandoned) if (isIn(path)) this.#abandoned.delete(path);
  }

  /** For a content directory that has been replaced. */
  forget(): void {
    this.#recorded.set([]);
  }
}

function hasOwnDevice(tree: Tree, path: string, stats: Stats): boolean {
  return stats.isDirectory() && stats.dev !== tree.statDirectory(parentOf(path))?.dev;
}
