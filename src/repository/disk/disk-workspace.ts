import { causeOf } from '../../base/errors.js';
import { Listeners } from '../../base/listeners.js';
import type { Database } from '../index/database.js';
import type { Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import type { Ignores } from '../ignore-rules.js';
import type { Log } from '../../base/log.js';
import { sameContent, type FileItem } from '../item.js';
import { Pace } from '../../base/pace.js';
import { nameOf } from '../path.js';
import type { Problems } from '../../base/problems.js';
import type { ContentStore } from '../store/content-store.js';
import type { Kept } from '../store/kept.js';
import {
  type Plan,
  type Retired,
  type ScanManner,
  type Scanned,
  type Staged,
  type Workspace,
} from '../workspace.js';
import { requireOrder, stageInOrder } from './apply-order.js';
import { removeCastOff } from './cast-offs.js';
import { ContentDirectory } from './content-directory.js';
import { DamageCheck } from './damage-check.js';
import { Displaced } from './displaced.js';
import { FileThreads } from './file-threads.js';
import { Fills } from './fills.js';
import { FormerAttributes } from './former-attributes.js';
import { Hints } from './hints.js';
import { ALIVE_INTERVAL_MS } from './incidents.js';
import { Inheritance } from './inheritance.js';
import { Intent } from './intent.js';
import { KnownDamage } from './known-damage.js';
import type { Layout, Owner } from './layout.js';
import { LocalChanges } from './local-changes.js';
import { buildPreview } from './preview.js';
import { probeFilesystem } from './probe.js';
import { Relinks } from './relinks.js';
import { Scanner } from './scanner.js';
import type { Workbench } from './workbench.js';
import { SCRATCH_BYTES } from './stage-file.js';
import { Staging } from './staging.js';
import { isUnchanged, survey } from './survey.js';
import type { Swap } from './swap.js';
import { Switchover } from './switchover.js';
import { Tree } from './tree.js';
import { Watching, type WatcherKind } from './watching.js';

export interface DiskWorkspaceParts {
  readonly directory: string;
  readonly stateDirectory: string;
  readonly settleMs: number;
  readonly rescanIntervalMs: number;
  readonly watcher: WatcherKind;
  readonly inPlace: boolean;
  readonly layout: Layout;
  readonly owner: Owner | undefined;
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly store: ContentStore;
  readonly kept: Kept;
  readonly problems: Problems;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly obtain: (files: readonly FileItem[]) => Promise<Map<string, Error>>;
  /** The store's upkeep. */
  readonly tidyStore: () => Promise<void>;
}

const PREVIEW = 'preview';
/** A mount raises no watch event. */
const MOUNTS_INTERVAL_MS = 2_000;
const CAST_OFF_RETRY_MS = 60_000;
const PROBE_INTERVAL_MS = 1_000;

/** The real content directory. */
export class DiskWorkspace implements Workspace {
  readonly settled = new Listeners();
  readonly damage: KnownDamage;
  readonly relinks: Relinks;
  readonly #root: ContentDirectory;
  readonly #hints: Hints;
  readonly #dataHints: Hints;
  readonly #watching: Watching;
  readonly #local: LocalChanges;
  readonly #scanner: Scanner;
  readonly #check: DamageCheck;
  readonly #timers: NodeJS.Timeout[];
  readonly #intent: Intent;
  readonly #fills: Fills;
  readonly #former: FormerAttributes;
  readonly #fileThreads: FileThreads;
  readonly #displaced: Displaced;
  readonly #scratch = Buffer.allocUnsafe(SCRATCH_BYTES);
  readonly #errands = new Set<() => Promise<void>>();
  #rescanAll = false;
  #leftovers = true;
  #lookedAroundAtMs = -Infinity;
  #castOffsDueMs = 0;

  constructor(readonly parts: DiskWorkspaceParts) {
    const { directory, stateDirectory, database, settleMs, kept, problems, layout } = parts;
    this.#root = new ContentDirectory(directory, stateDirectory, database, layout);
    this.#intent = new Intent(database);
    this.#fills = new Fills(parts);
    this.#former = new FormerAttributes(database);
    this.#fileThreads = new FileThreads(parts.log);
    const damage = (this.damage = new KnownDamage(database));
    const relinks = (this.relinks = new Relinks(database));
    this.#displaced = new Displaced(database, kept, problems);
    const hints = (this.#hints = new Hints(settleMs, () => this.settled.tell()));
    const dataHints = (this.#dataHints = new Hints(settleMs, () => this.settled.tell()));
    const check = (this.#check = new DamageCheck({ ...parts, root: this.#root, hints }));
    const probe = () => problems.set('probe', probeFilesystem(directory, check.incidents.witnessPath));
    this.#timers = [
      setInterval(() => check.incidents.alive(), ALIVE_INTERVAL_MS).unref(),
      setInterval(probe, PROBE_INTERVAL_MS).unref(),
    ];
    const hint = (path: string) => {
      const wasSettled = !this.unsettled;
      if (!this.#scanner.router.written(path)) return;
      check.incidents.alive();
      if (wasSettled) this.settled.tell();
    };
    this.#watching = new Watching({
      ...parts,
      kind: parts.watcher,
      hint,
      rescan: () => this.rescan(),
    });
    this.#scanner = new Scanner({
      ...parts,
      hints,
      dataHints,
      check,
      damage,
      relinks,
      watching: this.#watching,
      displacedLinks: (path, inode) => this.#displaced.linksTo(path, inode),
    });
    this.#local = new LocalChanges(this.#scanner, { ...parts, hints, dataHints, relinks });
  }

  readonly ignores: Ignores = (path, directory) => this.#check.ignores(path, directory);

  get retired(): Retired {
    return this.#scanner.retired;
  }

  get unsettled(): boolean {
    return this.#hints.changing || this.#dataHints.changing;
  }

  deployments(): string[] {
    return this.#root.deployments(this.parts.replica.ignores);
  }

  /** The deployments that are there, or were. */
  #everything(): string[] {
    return [...this.deployments(), ...this.parts.placement.children('').map(({ item }) => item.relativePath)];
  }

  replacement() {
    const adopt = this.#root.check(this.parts.replica.ignores, this.parts.placement);
    if (!adopt) {
      this.#check.incidents.examine();
      return null;
    }
    const accept = () => {
      adopt();
      this.#check.startAfresh();
      this.#intent.close();
      this.#watching.restart();
    };
    return { deployments: this.deployments(), accept };
  }

  rescan(deployments?: readonly string[]): void {
    if (deployments) for (const name of deployments) this.#hints.routine(name);
    else {
      this.#rescanAll = true;
      this.settled.tell();
    }
  }

  async scan(manner: ScanManner): Promise<Scanned[]> {
    await this.#recover();
    if (this.#rescanAll) {
      this.rescan(this.#everything());
      this.#rescanAll = false;
    }
    return this.#withCompanions(await this.#scanner.scan(manner));
  }

  /** Puts a deployment off while one that belongs with it is still changing. */
  #withCompanions(found: Scanned[]): Scanned[] {
    const { companionsOf } = this.parts.layout;
    if (!companionsOf) return found;
    const settled = new Set(found.map(({ deployment }) => deployment));
    const changing = (name: string) =>
      !settled.has(name) && (this.#hints.get(name)?.changingSinceMs ?? null) !== null;
    return found.filter(({ deployment, edits, data }) => {
      const hint =
        edits.length > 0 && !data && companionsOf(deployment).some(changing) && this.#hints.get(deployment);
      if (!hint) return true;
      // Both are due at the same moment, so that one scan takes them.
      const dueMs = Math.max(...companionsOf(deployment).map((name) => this.#hints.get(name)?.dueMs ?? 0));
      this.#hints.postpone(hint, Math.max(0, dueMs - performance.now() - 1));
      return false;
    });
  }

  abandonMissingVolumes(): string[] {
    const deployments = this.#check.abandonMissingVolumes();
    for (const name of deployments) this.#hints.disturb(name);
    return deployments;
  }

  async busy(deployment: string): Promise<boolean> {
    if (this.#check.doubts(deployment)) {
      // One that has gone from the disk since, and was never placed, is in no other scan.
      if (!this.#hints.get(deployment)) this.#hints.routine(deployment);
      return true;
    }
    for (const name of [deployment, ...(this.parts.layout.companionsOf?.(deployment) ?? [])])
      if (await this.#local.underWay(name)) return true;
    return false;
  }

  async holdsAsPlaced(paths: readonly string[]): Promise<boolean> {
    const { directory, placement, replica, signal } = this.parts;
    const live = new Tree(directory);
    const pace = new Pace(signal, () => live.release());
    try {
      for (const path of paths) {
        const [placed, stats] = [placement.get(path), live.stat(path)];
        const same =
          placed && stats ? isUnchanged(placed, stats) || this.relinks.explains(placed, stats) : !stats;
        // An edit that has been offered is placed already.
        if (!same || !sameContent(stats ? placed?.item : null, replica.get(path))) return false;
        if (pace.due) await pace.rest();
      }
      return true;
    } finally {
      live.release();
    }
  }

  /** Compares all of the directory with the placement now, and has what differs scanned. Returns one such path. Call it `inTurn`. */
  async findUnscanned(): Promise<string | null> {
    const { sharesAny } = this.parts.replica;
    // An upload may lie in a tree that has just been swapped out.
    if (!this.#intent.open)
      await this.#atWorkbench((workbench) => this.#displaced.revisit(workbench, sharesAny, true));
    const { findings } = await survey(this.#everything(), this.#scanner.surveyor());
    const news = this.relinks.unexplained(findings).filter(({ path }) => this.#scanner.router.differs(path));
    this.settled.tell();
    return news[0]?.path ?? null;
  }

  canFill(deployment: string): boolean {
    const live = new Tree(this.parts.directory);
    try {
      return live.stat(deployment) === null;
    } finally {
      live.release();
    }
  }

  stage(plans: readonly Plan[]): Promise<Staged> {
    return stageInOrder(plans, this.parts, (round) => this.#stage(round));
  }

  async #stage(plans: readonly Plan[]): Promise<Staged> {
    this.#check.lookAround();
    await this.#recover();
    this.#leftovers = true;
    const workbench = this.#workbench();
    const switchover = new Switchover({
      ...this.parts,
      workbench,
      intent: this.#intent,
      fills: this.#fills,
      former: this.#former,
      displaced: this.#displaced,
      incidents: this.#check.incidents,
      volumes: this.#check.volumes,
      doubts: (deployment) => this.#check.doubts(deployment),
      edited: (path) => this.#scanner.router.inTheWay(path),
      clearanceFor: (plan) => this.#local.clearanceFor(plan),
      requireOrder: (plan) => requireOrder(plan, workbench, this.parts.replica),
    });
    await switchover.stage(plans);
    return {
      plans: switchover.plans,
      failures: switchover.failures,
      preview: (inspect) => this.#preview(switchover.swaps, workbench, inspect),
      abandon: () => this.#recover(),
      switchOver: async (alongside) => {
        const failures = await switchover.switchOver(alongside);
        await this.#fills.recover();
        this.#leftovers = false;
        this.#scanner.router.applied(plans, (plan) => switchover.rootOf(plan));
        // Before a hook can start the server.
        this.parts.layout.castOffs?.();
        return failures;
      },
    };
  }

  async #preview(
    swaps: readonly Swap[],
    workbench: Workbench,
    inspect: (directory: string) => Promise<void>,
  ): Promise<void> {
    try {
      await buildPreview(PREVIEW, swaps, workbench);
      await inspect(`${workbench.staging.root}/${PREVIEW}`);
    } finally {
      await this.#atWorkbench((fresh) => this.#displaced.dropLeftovers(fresh, [PREVIEW]));
    }
    try {
      for (const swap of swaps) await swap.recheck();
    } finally {
      workbench.staging.release();
    }
  }

  /** Runs `work` where no scan or apply can overlap with it. Rejects with the signal's reason unless it has begun by then. */
  inTurn<Result>(work: () => Promise<Result>, signal: AbortSignal): Promise<Result> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const errand = () => work().then(resolve, reject);
      signal.addEventListener('abort', () => this.#errands.delete(errand) && reject(signal.reason as Error));
      this.#errands.add(errand);
      this.settled.tell();
    });
  }

  async tidy(): Promise<void> {
    if (this.#errands.size > 0 && this.#fills.open) await this.#recover();
    for (const errand of this.#errands) {
      this.#errands.delete(errand);
      await errand();
    }
    if (performance.now() - this.#lookedAroundAtMs > MOUNTS_INTERVAL_MS) {
      this.#lookedAroundAtMs = performance.now();
      this.#check.lookAround();
    }
    const pressed = this.parts.problems.list().some(({ code }) => code === 'disk-full');
    if (!this.#intent.open && (pressed || this.#displaced.anyDue))
      await this.#atWorkbench(async (workbench) => {
        // A sweep ends the note, and so must first account for what a crash left of it.
        if (this.relinks.open) await this.#recover();
        await this.#displaced.revisit(workbench, this.parts.replica.sharesAny);
        await this.#displaced.sweep(workbench, pressed);
        workbench.staging.vacate();
      });
    await this.#removeCastOffs();
    this.parts.problems.set('layout', this.parts.layout.problems?.() ?? []);
    await this.parts.tidyStore();
  }

  async #removeCastOffs(): Promise<void> {
    const { layout, kept, problems } = this.parts;
    const castOffs = layout.castOffs?.() ?? [];
    if (castOffs.length === 0) return problems.clear('cast-offs');
    if (performance.now() < this.#castOffsDueMs) return;
    this.#check.lookAround();
    for (const castOff of castOffs) {
      try {
        if (this.#check.volumes.anchors(castOff.path)) throw new Error('a mount point lies in it');
        await this.#atWorkbench((workbench) => removeCastOff(castOff, workbench, kept));
      } catch (error) {
        this.parts.signal.throwIfAborted();
        this.#castOffsDueMs = performance.now() + CAST_OFF_RETRY_MS;
        const message = `what the app server had unpacked stays in ${castOff.path} for now: ${causeOf(error)}`;
        problems.report('cast-offs', 'cannot-clean', message, nameOf(castOff.path));
      }
    }
  }

  async close(): Promise<void> {
    this.#timers.forEach(clearInterval);
    this.#check.incidents.stop();
    await Promise.all([this.#watching.close(), this.#fileThreads.end()]);
  }

  /** Deals with what a crash, or a failed round, left half done. */
  async #recover(): Promise<void> {
    if (!this.#leftovers && !this.#intent.open && !this.relinks.open) return;
    this.#check.lookAround();
    await this.#atWorkbench(async (workbench) => {
      await this.relinks.recover(workbench, () => this.#intent.recover(workbench));
      await this.#fills.recover();
      await this.#displaced.dropLeftovers(workbench);
      if (this.relinks.open) await this.relinks.end(workbench);
      workbench.staging.vacate();
    });
    this.#leftovers = false;
  }

  #workbench(): Workbench {
    const { directory, placement, store, replica, signal, owner } = this.parts;
    const live = new Tree(directory);
    const staging = new Staging(this.#root.stagingPath(), directory, this.#check.volumes.directories);
    const pace = new Pace(signal, () => [live, staging].forEach((tree) => tree.release()));
    return {
      live,
      staging,
      placement,
      store,
      ignores: replica.ignores,
      shares: replica.shares,
      temporaryKindOf: this.#scanner.temporaries.kindOf,
      owner,
      pace,
      inheritance: new Inheritance(live, staging),
      relinks: this.relinks,
      fileThreads: this.#fileThreads,
      scratch: this.#scratch,
    };
  }

  async #atWorkbench(work: (workbench: Workbench) => Promise<void>): Promise<void> {
    const workbench = this.#workbench();
    try {
      await work(workbench);
    } finally {
      workbench.live.release();
      workbench.staging.release();
    }
  }
}
