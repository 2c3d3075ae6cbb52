import { hash, randomBytes } from 'node:crypto';
import { rmdirSync } from 'node:fs';
import { childOf, isAtOrBelow, RESERVED_NAME, toBytes } from '../path.js';
import { prepareHidingPlace } from './hiding-place.js';
import { Tree } from './tree.js';
import { WITNESS_NAME } from './witness.js';

const IN_VOLUME = /^[0-9a-f]{16}@([0-9a-f]{8})/;

const keyOf = (volume: string) => hash('sha256', toBytes(volume)).slice(0, 8);

export const isInVolume = (slot: string): boolean => IN_VOLUME.test(slot);

/**
 * Where new versions are built, each under a *slot* name. A rename cannot cross a mount, so a slot
 * for a path in a volume lies at the top of that volume, in a directory that is there only meanwhile.
 */
export class Staging extends Tree {
  readonly #content: Tree;
  /** The directories in the volumes, by key. */
  readonly #places: Map<string, string>;

  constructor(
    root: string,
    contentDirectory: string,
    private readonly volumes: readonly string[],
  ) {
    super(root);
    this.#content = new Tree(contentDirectory);
    this.#places = new Map(volumes.map((volume) => [keyOf(volume), childOf(volume, RESERVED_NAME)]));
  }

  #volumeOf(path: string): string | undefined {
    const around = this.volumes.filter((volume) => volume !== path && isAtOrBelow(path, volume));
    return around.sort((a, b) => b.length - a.length)[0];
  }

  newSlotFor(path: string): string {
    const [slot, volume] = [randomBytes(8).toString('hex'), this.#volumeOf(path)];
    return volume === undefined ? slot : `${slot}@${keyOf(volume)}`;
  }

  /** A directory on the filesystem where the path is staged. */
  filesystemOf(path: string): string {
    const volume = this.#volumeOf(path);
    return volume === undefined ? this.root : `${this.#content.root}/${volume}`;
  }

  /** The full path, for another process. */
  pathOf(staged: string): string {
    const place = this.#placeOf(staged);
    return `${place === undefined ? this.root : `${this.#content.root}/${place}`}/${staged}`;
  }

  /** Call before the slot is used. */
  prepare(slot: string): void {
    const place = this.#placeOf(slot);
    if (place !== undefined) prepareHidingPlace(this.#content, place, '');
  }

  /** Removes the directories in the volumes that are no longer in use. */
  vacate(): void {
    for (const place of this.#places.values()) {
      try {
        rmdirSync(this.#content.entry(place));
      } catch {
        // It is not there, or not empty.
      }
    }
    this.release();
  }

  #placeOf(path: string): string | undefined {
    const key = this.#places.size > 0 ? IN_VOLUME.exec(path)?.[1] : undefined;
    return key === undefined ? undefined : this.#places.get(key);
  }

  override entry(path: string): string | Buffer {
    const place = this.#placeOf(path);
    return place === undefined ? super.entry(path) : this.#content.entry(childOf(place, path));
  }

  override directory(path: string): string | Buffer {
    const place = this.#placeOf(path);
    return place === undefined ? super.directory(path) : this.#content.directory(childOf(place, path));
  }

  override list(path: string): string[] {
    if (path !== '') return super.list(path);
    const inVolumes = [...this.#places.values()].flatMap((place) => {
      try {
        return this.#content.list(place).filter((name) => this.#placeOf(name) === place);
      } catch {
        return [];
      }
    });
    return [...super.list('').filter((name) => name !== WITNESS_NAME), ...inVolumes];
  }

  protected override leaveAll(): void {
    super.leaveAll();
    this.#content.release();
  }
}
