import { existsSync, mkdirSync, renameSync, statSync, type Stats } from 'node:fs';
import { join } from 'node:path';
import { codeOf, DeploysyncError } from '../../base/errors.js';
import type { Ignores } from '../ignore-rules.js';
import { Cell, type Database } from '../index/database.js';
import type { Placement } from '../index/placement.js';
import { isLive } from '../item.js';
import { RESERVED_NAME } from '../path.js';
import { hidingPlaceIn, leaveHidingPlace, prepareHidingPlace } from './hiding-place.js';
import type { Layout } from './layout.js';
import { copyUp } from './overlay.js';
import { Tree } from './tree.js';
import { WITNESS_NAME } from './witness.js';

/** Long enough for `mv webapps old; mv new webapps` to finish before we make a directory in its way. */
const MISSING_GRACE_MS = 1_000;

// Without statx, libuv reports the ctime as the birth time. With it, /proc has none.
const HAS_BIRTH_TIMES =
  process.platform !== 'linux' || statSync('/proc/self', { throwIfNoEntry: false })?.birthtimeMs === 0;

/** Zero where the system does not say. */
export const bornAtMs = ({ birthtimeMs }: Stats): number => (HAS_BIRTH_TIMES ? birthtimeMs : 0);

/** The device number is left out, as it may change at a reboot. */
export const identityOf = (stats: Stats): string => `${stats.ino} ${bornAtMs(stats)}`;

/** Knows whether the content directory is still the one that the placement describes. */
export class ContentDirectory {
  readonly #identity: Cell<string | null>;
  readonly #hidingPlace: string;
  #device?: number;
  #missingSinceMs?: number;

  constructor(
    readonly path: string,
    private readonly stateDirectory: string,
    database: Database,
    private readonly layout: Layout,
  ) {
    this.#hidingPlace = hidingPlaceIn(layout.hiddenName ?? RESERVED_NAME);
    this.#identity = new Cell<string | null>(database, 'content-directory', null);
    mkdirSync(path, { recursive: true });
  }

  /** Its top-level names that are not node-local. */
  deployments(ignores: Ignores): string[] {
    const tree = new Tree(this.path);
    try {
      return tree
        .list('')
        .filter((name) =>
          ignores(name, false) === ignores(name, true)
            ? !ignores(name, false)
            : !ignores(name, tree.stat(name)?.isDirectory() ?? false),
        );
    } finally {
      tree.release();
    }
  }

  /** Whether this is the directory that the placement describes. */
  is(stats: Stats): boolean {
    return identityOf(stats) === this.#identity.value && (this.#device ?? stats.dev) === stats.dev;
  }

  /** Null if it is the same; otherwise a function that takes the present one as ours. */
  check(ignores: Ignores, placement: Placement): (() => void) | null {
    const emptiedWhileStopped = () =>
      this.deployments(ignores).length === 0 && placement.children('').some(({ item }) => isLive(item));
    let stats = statSync(this.path, { throwIfNoEntry: false });
    if (!stats) {
      this.#missingSinceMs ??= performance.now();
      if (performance.now() - this.#missingSinceMs < MISSING_GRACE_MS)
        throw new DeploysyncError('moved', 'the content directory is missing');
      mkdirSync(this.path, { recursive: true });
      stats = statSync(this.path);
      // No device has this number, so the new directory is another even if it got the old inode.
      this.#device = -1;
    }
    this.#missingSinceMs = undefined;
    if (identityOf(stats) !== this.#identity.value && copyUp(this.path)) {
      stats = statSync(this.path);
      // An overlay of several filesystems numbers its directories anew at each mount.
      const bornThen = this.#identity.value?.endsWith(` ${bornAtMs(stats)}`) && bornAtMs(stats) > 0;
      if (bornThen && this.#device === undefined) this.#identity.set(identityOf(stats));
    }
    const identity = identityOf(stats);
    const { dev } = stats;
    if (
      identity === this.#identity.value &&
      (this.#device === undefined ? !emptiedWhileStopped() : this.#device === dev)
    ) {
      this.#device = dev;
      return null;
    }
    return () => {
      this.#identity.set(identity);
      this.#device = dev;
    };
  }

  /** Where staging may be: in the state directory, or else in the content directory. */
  get stagingPlaces(): readonly [outside: string, inside: string] {
    return [join(this.stateDirectory, 'staging'), join(this.path, this.#hidingPlace)];
  }

  #sharesMountWith(directory: string): boolean {
    try {
      // Linux checks the mounts before it looks for the name, so this tells a bind mount too.
      renameSync(join(directory, 'no-such-file'), join(this.path, RESERVED_NAME));
    } catch (error) {
      if (codeOf(error) === 'EXDEV') return false;
    }
    return statSync(directory).dev === statSync(this.path).dev;
  }

  /** On the content's mount. It is `apart` if the index is on another, and does not go back with a snapshot of this. */
  witnessPlace(): { path: string; apart: boolean } {
    const apart = existsSync(this.stateDirectory) && !this.#sharesMountWith(this.stateDirectory);
    return { path: join(apart ? this.stagingPlaces[1] : this.stateDirectory, WITNESS_NAME), apart };
  }

  /** Where a rename reaches the content from: in the state directory, unless a mount lies between. */
  stagingPath(): string {
    const [outside, inside] = this.stagingPlaces;
    mkdirSync(outside, { recursive: true, mode: 0o700 });
    const content = new Tree(this.path);
    try {
      const { formerHiddenName } = this.layout;
      if (formerHiddenName) leaveHidingPlace(content, hidingPlaceIn(formerHiddenName), this.#hidingPlace);
      if (this.#sharesMountWith(outside)) return outside;
      prepareHidingPlace(content, this.#hidingPlace);
      return inside;
    } finally {
      content.release();
    }
  }
}
