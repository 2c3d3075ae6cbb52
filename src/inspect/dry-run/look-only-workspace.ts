import { createHash } from 'node:crypto';
import { readSync } from 'node:fs';
import { ContentDirectory } from '../../repository/disk/content-directory.js';
import { Hints } from '../../repository/disk/hints.js';
import { KnownDamage } from '../../repository/disk/known-damage.js';
import { Relinks } from '../../repository/disk/relinks.js';
import { Scanner, type ScannerParts, type ScanStore } from '../../repository/disk/scanner.js';
import { DeploysyncError } from '../../repository/errors.js';
import { isLive } from '../../repository/item.js';
import type { Plan, ScanManner, Scanned, Staged, Workspace } from '../../repository/workspace.js';

export interface LookOnlyParts extends Omit<
  ScannerParts,
  'store' | 'hints' | 'watching' | 'relinks' | 'damage'
> {
  /** The temporary one. */
  readonly stateDirectory: string;
}

const BLOCK_BYTES = 1024 * 1024;

function hashingOnly(directory: string): ScanStore {
  const block = Buffer.allocUnsafe(BLOCK_BYTES);
  return {
    packs: { directory },
    listenerFor: () => undefined,
    flush: () => Promise.resolve(),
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
  onSettled: () => void = () => undefined;
  readonly unsettled = false;
  readonly plans: Plan[] = [];
  readonly #root: ContentDirectory;
  readonly #hints: Hints;
  readonly #scanner: Scanner;

  constructor(private readonly parts: LookOnlyParts) {
    const { directory, stateDirectory, database, settleMs } = parts;
    this.#root = new ContentDirectory(directory, stateDirectory, database);
    this.#hints = new Hints(settleMs, () => undefined);
    this.#scanner = new Scanner({
      ...parts,
      hints: this.#hints,
      store: hashingOnly(stateDirectory),
      watching: { entering: () => undefined, unreliable: false },
      relinks: new Relinks(database),
      damage: new KnownDamage(database),
    });
  }

  deployments(): string[] {
    return this.#root.deployments(this.parts.replica.ignores);
  }

  replacement() {
    const hadContent = () => this.parts.placement.children('').some(({ item }) => isLive(item));
    const accept = this.#root.check(() => this.deployments().length === 0 && hadContent());
    return accept && { deployments: this.deployments(), accept };
  }

  rescan(deployments?: readonly string[]): void {
    const placed = () => this.parts.placement.children('').map(({ item }) => item.relativePath);
    for (const name of deployments ?? [...this.deployments(), ...placed()]) this.#hints.routine(name);
  }

  scan(manner: ScanManner): Promise<Scanned[]> {
    return this.#scanner.scan(manner);
  }

  busy(): Promise<boolean> {
    return Promise.resolve(false);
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
