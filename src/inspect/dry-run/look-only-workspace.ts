import { createHash } from 'node:crypto';
import { existsSync, readSync } from 'node:fs';
import { Listeners } from '../../base/listeners.js';
import { ContentDirectory } from '../../repository/disk/content-directory.js';
import { DamageCheck } from '../../repository/disk/damage-check.js';
import type { ScanStore } from '../../repository/disk/findings-reader.js';
import { Hints } from '../../repository/disk/hints.js';
import { Intent } from '../../repository/disk/intent.js';
import { KnownDamage } from '../../repository/disk/known-damage.js';
import { Relinks } from '../../repository/disk/relinks.js';
import { Scanner, type ScannerParts } from '../../repository/disk/scanner.js';
import { Staging } from '../../repository/disk/staging.js';
import { Tree } from '../../repository/disk/tree.js';
import { DeploysyncError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { Pace } from '../../base/pace.js';
import type { Plan, ScanManner, Scanned, Staged, Workspace } from '../../repository/workspace.js';

export interface LookOnlyParts extends Omit<
  ScannerParts,
  'store' | 'hints' | 'dataHints' | 'displacedLinks' | 'watching' | 'relinks' | 'damage' | 'check'
> {
  /** The node's own, which is only read. */
  readonly stateDirectory: string;
  /** A temporary one. */
  readonly emptyDirectory: string;
  readonly log: Log;
}

const BLOCK_BYTES = 1024 * 1024;

function hashingOnly(directory: string): ScanStore {
  const block = Buffer.allocUnsafe(BLOCK_BYTES);
  return {
    directory,
    listenerFor: () => undefined,
    beginWrite: () => ({ flush: () => Promise.resolve() }),
    async addFile(fd, size, pace) {
      const hash = createHash('sha256');
      for (let position = 0, length; position < size; position += length) {
        length = readSync(fd, block, 0, Math.min(block.length, size - position), position);
        if (length === 0) throw new DeploysyncError('changed', 'it shrank while it was read');
        hash.update(block.subarray(0, length));
        if (pace.due) await pace.rest();
      }
      return hash.digest('hex');
    },
  };
}

/** A content directory that exists, and is scanned but never written. What would be applied to it ends in `plans`. */
export class LookOnlyWorkspace implements Workspace {
  readonly settled = new Listeners();
  readonly unsettled = false;
  readonly plans: Plan[] = [];
  /** Paths that a crash left in the middle of a step, which only a real start can finish. */
  readonly unfinished = new Set<string>();
  readonly #intent: Intent;
  readonly #relinks: Relinks;
  #recovered = false;
  readonly #root: ContentDirectory;
  readonly #hints: Hints;
  readonly #check: DamageCheck;
  readonly #scanner: Scanner;

  constructor(private readonly parts: LookOnlyParts) {
    const { directory, stateDirectory, database, settleMs, layout } = parts;
    this.#root = new ContentDirectory(directory, stateDirectory, database, layout);
    this.#intent = new Intent(database);
    this.#relinks = new Relinks(database);
    this.#hints = new Hints(settleMs, () => undefined);
    this.#check = new DamageCheck({ ...parts, root: this.#root, hints: this.#hints, lookOnly: true });
    this.#scanner = new Scanner({
      ...parts,
      check: this.#check,
      hints: this.#hints,
      dataHints: new Hints(settleMs, () => undefined),
      displacedLinks: () => 0,
      lookOnly: true,
      store: hashingOnly(parts.emptyDirectory),
      watching: { entering: () => undefined, unreliable: false },
      relinks: this.#relinks,
      damage: new KnownDamage(database),
    });
  }

  deployments(): string[] {
    return this.#root.deployments(this.parts.replica.ignores);
  }

  replacement() {
    const adopt = this.#root.check(this.parts.replica.ignores, this.parts.placement);
    if (!adopt) return null;
    const accept = () => {
      adopt();
      this.#check.startAfresh();
      this.#intent.close();
    };
    return { deployments: this.deployments(), accept };
  }

  rescan(deployments?: readonly string[]): void {
    const placed = () => this.parts.placement.children('').map(({ item }) => item.relativePath);
    for (const name of deployments ?? [...this.deployments(), ...placed()]) this.#hints.routine(name);
  }

  async scan(manner: ScanManner): Promise<Scanned[]> {
    if (!this.#recovered) await this.#recover();
    this.#recovered = true;
    return this.#scanner.scan(manner);
  }

  /** Records what an apply had done when the agent crashed, so that it does not pass for edits. */
  async #recover(): Promise<void> {
    if (!this.#intent.open && !this.#relinks.open) return;
    const { directory, placement, signal } = this.parts;
    const [outside, inside] = this.#root.stagingPlaces;
    // A staging directory that is gone would be made anew, and so be empty.
    const root = [inside, outside].find(existsSync) ?? this.parts.emptyDirectory;
    this.#check.lookAround();
    const [live, staging] = [
      new Tree(directory),
      new Staging(root, directory, this.#check.volumes.directories),
    ];
    const release = () => [live, staging].forEach((tree) => tree.release());
    const scene = { live, staging, placement, pace: new Pace(signal, release) };
    await this.#relinks
      .recover(scene, () => this.#intent.recover(scene, (path) => this.unfinished.add(path)))
      .finally(release);
  }

  abandonMissingVolumes(): string[] {
    return [];
  }

  /** A dry run checks nobody's health. */
  holdsAsPlaced(): Promise<boolean> {
    return Promise.resolve(false);
  }

  busy(deployment: string): Promise<boolean> {
    return Promise.resolve(this.#check.doubts(deployment));
  }

  stage(plans: readonly Plan[]): Promise<Staged> {
    for (const plan of plans) this.plans.push(plan);
    const nothing = () => Promise.resolve();
    return Promise.resolve({
      plans,
      preview: nothing,
      abandon: nothing,
      switchOver: () => Promise.resolve(new Map()),
    });
  }

  tidy(): Promise<void> {
    return Promise.resolve();
  }
}
