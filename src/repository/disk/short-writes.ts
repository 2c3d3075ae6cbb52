import { statfsSync } from 'node:fs';
import { isDiskFault } from '../../base/errors.js';
import type { Database, Table } from '../index/database.js';
import { isAtOrBelow } from '../path.js';
import type { Finding } from './survey.js';
import { forSystem } from './tree.js';
import type { Volumes } from './volumes.js';

export interface ShortWritesParts {
  readonly directory: string;
  readonly database: Database;
  readonly volumes: Pick<Volumes, 'directories'>;
}

/** A filesystem refuses a write while it still shows some room: at most this, or a twentieth of it. */
const NEARLY_FULL_BYTES = 16 * 1024 * 1024;
const FULL_BYTES = 64 * 1024;
const SECTOR_BYTES = 512;
/** For each deployment. One is enough to have all of it repaired. */
const MOST_REMEMBERED = 100;

/** Null unless it is a file that has been written to. No `chown` or `mv` changes the key. */
function keyOf({ placed, observed }: Finding): string | null {
  if (observed?.type !== 'file') return null;
  const { ino, size, mtimeMs } = observed;
  return size === placed?.item.size && mtimeMs === placed.signature[2] ? null : `${ino} ${size} ${mtimeMs}`;
}

/** The files that a full disk may have cut short. They stay suspect after somebody has made room. */
export class ShortWrites {
  readonly #stored: Table<string[]>;
  /** Those that the index, on the same full disk, could not take. */
  readonly #unstored = new Map<string, string[]>();

  constructor(private readonly parts: ShortWritesParts) {
    this.#stored = parts.database.table('short-writes');
  }

  #of(deployment: string): string[] {
    return this.#unstored.get(deployment) ?? this.#stored.get(deployment) ?? [];
  }

  /** Call as soon as a survey has found them. */
  note(deployment: string, findings: readonly Finding[]): void {
    const rooms = new Map<string, Room>();
    const fresh = findings.filter((finding) => {
      if (finding.observed?.type !== 'file') return false;
      const volume = this.#volumeOf(finding.path);
      const room = rooms.get(volume) ?? roomIn(`${this.parts.directory}/${volume}`);
      rooms.set(volume, room);
      // A write that runs out of room nearly always ends with a block.
      return room === 'none' || (room === 'little' && finding.observed.size % SECTOR_BYTES === 0);
    });
    const known = this.#of(deployment);
    const all = [
      ...new Set([...known, ...fresh.flatMap((each) => keyOf(each) ?? []).slice(-MOST_REMEMBERED)]),
    ];
    if (all.length > known.length) this.#unstored.set(deployment, all.slice(-MOST_REMEMBERED));
    const unstored = this.#unstored.get(deployment);
    if (!unstored) return;
    try {
      this.parts.database.transaction(() => this.#stored.put(deployment, unstored));
      this.#unstored.delete(deployment);
    } catch (error) {
      if (!isDiskFault(error)) throw error;
    }
  }

  #volumeOf(path: string): string {
    return this.parts.volumes.directories.reduce(
      (deepest, volume) => (volume.length > deepest.length && isAtOrBelow(path, volume) ? volume : deepest),
      '',
    );
  }

  /** A test for the findings in one deployment. */
  testFor(deployment: string): (finding: Finding) => boolean {
    const keys = new Set<string | null>(this.#of(deployment));
    return (finding) => keys.size > 0 && keys.has(keyOf(finding));
  }

  /** Inside the transaction that places a scan of the deployment. */
  forget(deployment: string): void {
    this.#unstored.delete(deployment);
    if (this.#stored.has(deployment)) this.#stored.delete(deployment);
  }
}

type Room = 'none' | 'little' | 'enough';

function roomIn(directory: string): Room {
  try {
    const { bavail, bfree, blocks, bsize } = statfsSync(forSystem(directory));
    if (blocks === 0) return 'enough';
    if (bfree * bsize < FULL_BYTES) return 'none';
    return bavail * bsize < Math.min(NEARLY_FULL_BYTES, (blocks * bsize) / 20) ? 'little' : 'enough';
  } catch {
    // The scan reads the file next, and lists the cause.
    return 'enough';
  }
}
