import { closeSync, readSync, statSync, type Stats } from 'node:fs';
import type { Ignores } from '../ignore-rules.js';
import type { Database } from '../index/database.js';
import type { Placed, Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { isFile, isLive, pathOfItem, typeOf } from '../item.js';
import type { Log } from '../../base/log.js';
import { isAtOrBelow, parentOf } from '../path.js';
import type { Problem } from '../../base/problems.js';
import type { ContentDirectory } from './content-directory.js';
import { diagnose, wasAroundTheStop } from './diagnose.js';
import type { Hint, Hints } from './hints.js';
import { Incidents } from './incidents.js';
import type { Layout } from './layout.js';
import { ShortWrites } from './short-writes.js';
import type { Finding, Surveyor } from './survey.js';
import type { Tree } from './tree.js';
import { Volumes } from './volumes.js';

export interface DamageCheckParts {
  readonly directory: string;
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly root: ContentDirectory;
  readonly hints: Hints;
  readonly log: Log;
  readonly layout: Pick<Layout, 'overwrites'>;
  readonly lookOnly?: boolean;
}

/** What a scan of a doubted deployment needs. */
export interface Doubt {
  /** Whether a file must be read although `lstat` shows no change. */
  readonly rereads: (placed: Placed) => boolean;
  /** For a survey that has found nothing suspect. */
  clear(): void;
}

const ZEROS = Buffer.alloc(64 * 1024);
/** Of a larger file that begins with so many zeros, no more is read. */
const MOST_ZEROS_READ = 16 * 1024 * 1024;

function isZeroFilled(tree: Tree, path: string): boolean {
  const block = Buffer.allocUnsafe(ZEROS.length);
  let fd;
  try {
    fd = tree.openFile(path);
    for (let position = 0, length; position < MOST_ZEROS_READ; position += length) {
      length = readSync(fd, block, 0, block.length, position);
      if (length === 0) return position > 0;
      if (ZEROS.compare(block, 0, length, 0, length) !== 0) return false;
    }
    return true;
  } catch {
    // The scan reads it next, and lists the cause.
    return false;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** Whether a placed item is gone, or is another. A copy that was made with `cp -a` is neither. */
function isLacking({ placed, observed }: Finding): boolean {
  if (!isLive(placed?.item)) return false;
  const { item } = placed;
  if (observed?.type !== typeOf(item)) return true;
  return (
    isFile(item) && (observed.size !== item.size || Math.abs(observed.mtimeMs - placed.signature[2]) >= 1000)
  );
}

/** Gathers the evidence on which a scan decides whether a difference is an edit. */
export class DamageCheck {
  readonly incidents: Incidents;
  readonly volumes: Volumes;
  readonly shortWrites: ShortWrites;
  /** The volumes that each deployment waits for. */
  readonly #missing = new Map<string, string[]>();
  #rootDevice = 0;

  constructor(private readonly parts: DamageCheckParts) {
    const { root, replica, placement, hints } = parts;
    const disturbed = (deployment: string) => hints.disturb(deployment);
    const deployments = () => [
      ...new Set([
        ...root.deployments(replica.ignores),
        ...placement.children('').map(({ item }) => pathOfItem(item)),
      ]),
    ];
    this.incidents = new Incidents({ ...parts, deployments, disturbed });
    this.volumes = new Volumes({ ...parts, disturbed });
    this.shortWrites = new ShortWrites({ ...parts, volumes: this.volumes });
  }

  /** Call before and after a scan. What has happened to the filesystems meanwhile disturbs it. */
  lookAround(): void {
    const stats = statSync(this.parts.directory, { throwIfNoEntry: false });
    if (!stats) return;
    this.#rootDevice = stats.dev;
    this.incidents.examine();
    this.volumes.refresh();
  }

  /** Inside the transaction that takes on another content directory. */
  startAfresh(): void {
    this.incidents.startAfresh();
    this.volumes.forget();
    this.#missing.clear();
  }

  /** The cluster's rules, and what the volumes have of their own. */
  readonly ignores: Ignores = (path, directory) =>
    this.parts.replica.ignores(path, directory) || this.volumes.isOwn(path);

  entering(tree: Tree, path: string, stats: Stats): void {
    this.volumes.entering(tree, path, stats, this.#rootDevice);
  }

  /** Something has befallen the deployment, so that only a scan of all of it will do. */
  doubts(deployment: string): boolean {
    return this.incidents.of(deployment).length > 0 || this.volumes.changedIn(deployment);
  }

  /** Inside the transaction that places a scan of the deployment. */
  scanned(deployment: string): void {
    this.incidents.close(deployment);
    this.volumes.record(deployment);
    this.shortWrites.forget(deployment);
  }

  /** Call before a survey of the deployment. Null unless it is doubted. */
  doubtOf(deployment: string, tree: Tree): Doubt | null {
    if (!this.doubts(deployment)) return null;
    const incidents = this.incidents.of(deployment);
    const cuts = incidents.filter((incident) => incident.kind === 'power-cut');
    return {
      rereads: ({ item, signature }) =>
        cuts.some((cut) => wasAroundTheStop(signature[3], cut)) &&
        isFile(item) &&
        isZeroFilled(tree, item.relativePath),
      clear: () => {
        if (JSON.stringify(this.incidents.of(deployment)) === JSON.stringify(incidents))
          this.parts.database.transaction(() => this.scanned(deployment));
      },
    };
  }

  /** One whose content is there all the same was moved, and one that went with the directory above it was removed. */
  missingVolumes(deployment: string, findings: readonly Finding[], tree: Tree): Problem[] {
    const missing = this.volumes
      .absentIn(deployment)
      .filter(
        (volume) =>
          tree.statDirectory(parentOf(volume)) !== null &&
          findings.some((finding) => isAtOrBelow(finding.path, volume) && isLacking(finding)),
      );
    if (missing.length > 0) this.#missing.set(deployment, missing);
    else this.#missing.delete(deployment);
    const message =
      'a volume was mounted here, and is not now; the other nodes keep its files, and its deployment waits on this one. Mount it again, or run "deploysync reject" to have the files written here without it';
    return missing.map((path) => ({ code: 'missing-volume', path, message }));
  }

  /** Returns the deployments that were waiting. */
  abandonMissingVolumes(): string[] {
    const deployments = [...this.#missing.keys()];
    this.volumes.abandon([...this.#missing.values()].flat());
    this.#missing.clear();
    return deployments;
  }

  /** The findings that no user made on purpose, by path, with the reason. */
  async suspects(
    { deployment, firstEventWallMs }: Hint,
    findings: readonly Finding[],
    { tree, pace }: Surveyor,
  ): Promise<Map<string, string>> {
    const { incidents } = this;
    const replaced = this.volumes.replacedIn(deployment);
    const reasonFor = diagnose(findings, {
      incidents: incidents.of(deployment),
      placement: this.parts.placement,
      directoryAt: (path) => tree.statDirectory(path),
      rootCtimeMs: incidents.rootCtimeMs,
      isZeroFilled: (path) => isZeroFilled(tree, path),
      ranOutOfRoom: this.shortWrites.testFor(deployment),
      otherVolume: (path) => replaced.find(([volume]) => isAtOrBelow(path, volume))?.[1] ?? null,
      behind: this.parts.replica.pending.has(deployment),
      watched: firstEventWallMs < Infinity,
      clock: () => incidents.clock(firstEventWallMs),
    });
    const overwritten = this.parts.layout.overwrites?.(deployment);
    const suspects = new Map<string, string>();
    for (const finding of findings) {
      const reason = overwritten ?? reasonFor(finding);
      if (reason !== null) suspects.set(finding.path, reason);
      if (pace.due) await pace.rest();
    }
    return suspects;
  }
}
