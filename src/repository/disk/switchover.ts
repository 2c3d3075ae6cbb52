import { chmodSync, type Stats } from 'node:fs';
import { causeOf, codeOf, DeploysyncError, isAbsence, isDiskFault, isDiskFull } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Problems } from '../../base/problems.js';
import type { Database, Snapshot } from '../index/database.js';
import { place, UNKNOWN_SIGNATURE } from '../index/placement.js';
import { isDirectory, isFile, type FileItem, type Item } from '../item.js';
import { parentOf } from '../path.js';
import { rootOf, type Failure, type Plan } from '../workspace.js';
import { inRanks, rankOf } from './apply-order.js';
import type { Displaced } from './displaced.js';
import { placeDirectories, type SyncedDirectories } from './durable.js';
import type { Fills } from './fills.js';
import type { FormerAttributes } from './former-attributes.js';
import type { Incidents } from './incidents.js';
import { placeRemoded, setModes, type FinalMode, type Intent } from './intent.js';
import type { Layout } from './layout.js';
import type { Clearance } from './local-changes.js';
import { asideOf, renameIntoPlace } from './rename-into-place.js';
import { reportShortfalls } from './shortfalls.js';
import { isUnchanged } from './survey.js';
import { isImmovable, workFor, type PlanningParts, type Work } from './swap-plan.js';
import { Edited, InSubvolume, type Swap } from './swap.js';
import { SyncBatch } from './sync-batch.js';
import { takeApart } from './take-apart.js';
import { modeOf, signatureOf } from './tree.js';

export interface SwitchoverParts extends PlanningParts {
  readonly problems: Problems;
  readonly log: Log;
  readonly layout: Layout;
  readonly database: Database;
  readonly intent: Intent;
  readonly fills: Fills;
  readonly former: FormerAttributes;
  readonly displaced: Displaced;
  readonly incidents: Incidents;
  readonly signal: AbortSignal;
  /** Fetches what the store lacks, and says what could not be had. */
  readonly obtain: (files: readonly FileItem[]) => Promise<Map<string, Error>>;
  /** The placement may not describe the deployment, which has to be scanned first. */
  readonly doubts: (deployment: string) => boolean;
  readonly edited: (path: string) => void;
  readonly clearanceFor: (plan: Plan) => Promise<Clearance>;
  /** Throws if the plan would show a symlink or a page before what it points to. */
  readonly requireOrder: (plan: Plan) => void;
}

const CURES = new Map<string | undefined, string>([
  [
    'EXDEV',
    'a path that has to be replaced lies across a mount, a subvolume, a project quota or the layers of an overlay filesystem; run "deploysync doctor", or add it to "ignore"',
  ],
  ['EBUSY', 'something is mounted on a path that has to be replaced; unmount it, or add it to "ignore"'],
  ['cannot-carry', 'run the agent as that user, or set "apply: in-place"'],
  [
    'servers-own',
    'a running server removes it soon after its archive has gone; otherwise remove it yourself',
  ],
]);

function problemOf(path: string, error: unknown): Failure {
  const code = codeOf(error);
  const cause = causeOf(error);
  if (isDiskFull(error))
    return { code: 'disk-full', path, message: `${cause}; the old version stays until there is room` };
  if (isDiskFault(error))
    return {
      code: 'io-error',
      path,
      message: `cannot update it: ${cause}; check the disk, and the agent keeps trying`,
    };
  if (code === 'content-unavailable')
    return {
      code,
      path,
      message: `${cause}; the old version stays until a node that has it is back, or it is deployed again`,
    };
  if (code === 'EEXIST')
    return {
      code: 'name-collision',
      path,
      message:
        'it has names that this filesystem cannot tell apart, by case or Unicode form; rename one of them',
    };
  const cure = CURES.get(code) ?? 'the agent keeps trying';
  return { code: 'cannot-apply', path, message: `cannot update it: ${cause}; ${cure}` };
}

/** One round of applying: stages the plans out of sight, then makes them visible. */
export class Switchover {
  #works: Work[] = [];
  readonly #failures = new Map<string, Failure>();
  readonly #abandoned: Swap[] = [];
  readonly #made = new Set<Swap>();
  /** Those that remove a directory that cannot be renamed. */
  readonly #piecemeal = new Set<Swap>();
  readonly #roots = new Map<Plan, string>();
  /** Those that are staged on. */
  readonly #filesystems: string[];
  readonly #batch: SyncBatch;
  readonly #renamedIn: SyncedDirectories = new Map();

  constructor(private readonly parts: SwitchoverParts) {
    this.#filesystems = [parts.workbench.staging.root];
    this.#batch = new SyncBatch(this.#filesystems);
  }

  #fail(plan: Plan, error: unknown): void {
    const { signal, edited, volumes } = this.parts;
    if (this.#made.size === 0) signal.throwIfAborted();
    const root = rootOf(plan);
    if (error instanceof InSubvolume) volumes.notice(error.path);
    const moved = error instanceof Edited || isAbsence(error);
    if (moved) edited(error instanceof Edited && !(error instanceof InSubvolume) ? error.path : root);
    this.#failures.set(root, moved ? 'edited' : problemOf(root, error));
  }

  /** Runs a step for each deployment. One that fails drops out, and the others go on. */
  async #forEach(step: (work: Work) => Promise<void> | void): Promise<void> {
    const { workbench } = this.parts;
    for (const work of this.#works) {
      try {
        const running = step(work);
        if (running) await running;
      } catch (error) {
        this.#fail(work.plan, error);
        this.#abandoned.push(...work.swaps.filter((swap) => !this.#made.has(swap)));
      }
    }
    workbench.live.release();
    workbench.staging.release();
    this.#works = this.#works.filter(({ plan }) => !this.#failures.has(rootOf(plan)));
  }

  async stage(plans: readonly Plan[]): Promise<void> {
    const { obtain, layout, volumes, clearanceFor, workbench } = this.parts;
    const batch = this.#batch;
    const ranked = inRanks(plans, (plan) => rankOf(rootOf(plan), plan.targets, workbench.placement));
    for (const plan of inRanks(ranked, layout.rankOf ?? (() => 0))) {
      const clearance = await clearanceFor(plan);
      try {
        const work = workFor(plan, clearance, this.parts);
        this.#works.push(work);
        this.#roots.set(plan, work.root);
      } catch (error) {
        this.#fail(plan, error);
      } finally {
        workbench.live.release();
        workbench.staging.release();
      }
    }
    const filesOf = (swaps: readonly Swap[]) =>
      swaps.flatMap(({ targets }) => [...targets.values()].filter(isFile));
    const lacking = await obtain(filesOf(this.swaps));
    await this.#forEach(async ({ plan, swaps }) => {
      if (this.parts.doubts(plan.deployment)) throw new Edited(plan.deployment);
      if (layout.owns?.(plan.deployment))
        throw new DeploysyncError('servers-own', 'the app server has unpacked an archive under that name');
      const files = filesOf(swaps);
      const error = lacking.size > 0 && lacking.get(files.find(({ hash }) => lacking.has(hash))?.hash ?? '');
      if (error) throw error;
      const anchored = swaps.find(({ path }) => volumes.anchors(path));
      if (anchored) throw new DeploysyncError('EBUSY', `a mount point lies at or below ${anchored.path}`);
      this.#requireSpace(swaps);
      for (const swap of swaps) await swap.write(batch);
      if (plan.fill) for (const swap of swaps) await this.#fill(swap, plan.fill());
    });
    this.parts.fills.flush();
    await batch.drain();
    await this.#dropCompanions();
  }

  async #fill(swap: Swap, records: Snapshot<Item> | null): Promise<void> {
    if (!records) throw new Edited(swap.path);
    try {
      await this.parts.fills.write(swap, records, this.parts.workbench, this.#batch);
    } finally {
      records.close();
    }
  }

  #requireSpace(swaps: readonly Swap[]): void {
    const { staging, store } = this.parts.workbench;
    const needed = new Map<string, FileItem[]>();
    for (const { path, targets } of swaps) {
      const filesystem = staging.filesystemOf(path);
      const files = needed.get(filesystem) ?? [];
      for (const item of targets.values()) if (isFile(item)) files.push(item);
      needed.set(filesystem, files);
    }
    for (const [filesystem, files] of needed) {
      store.requireSpaceFor(filesystem, files);
      if (!this.#filesystems.includes(filesystem)) this.#filesystems.push(filesystem);
    }
  }

  get plans(): Plan[] {
    return this.#works.map((work) => work.plan);
  }

  /** All that the plan changes on disk, inodes included, lies at or below this. */
  rootOf(plan: Plan): string {
    return this.#roots.get(plan) ?? rootOf(plan);
  }

  get failures(): ReadonlyMap<string, Failure> {
    return this.#failures;
  }

  get swaps(): Swap[] {
    return this.#works.flatMap((work) => work.swaps);
  }

  /** What belongs with a deployment that has failed waits for it. */
  #dropCompanions(): Promise<void> {
    return this.#forEach(({ plan }) => {
      const failed = this.parts.layout
        .companionsOf?.(plan.deployment)
        .find((name) => this.#failures.has(name));
      if (failed !== undefined)
        throw new DeploysyncError('waits', `it goes together with ${failed}, which is held up`);
    });
  }

  async switchOver(alongside: (applied: readonly Plan[]) => void): Promise<Map<string, Failure>> {
    const { workbench, database, intent, displaced, incidents } = this.parts;
    const { live, staging, placement, relinks } = workbench;
    const batch = this.#batch;
    const roots = this.swaps.map(({ path }) => path);
    relinks.begin(
      workbench,
      roots.filter((path) => placement.get(path)?.item.directory),
    );
    await this.#forEach(async ({ plan, swaps, remoded }) => {
      const former = plan.returning ? this.parts.former.of(plan.deployment) : undefined;
      for (const swap of swaps) {
        await swap.complete(batch);
        if (former) await swap.giveBack(former, batch);
        const { path, old, targets } = swap;
        const goes = old?.isDirectory() && targets.has(path) && !isDirectory(targets.get(path));
        if (goes && isImmovable(workbench, path)) this.#piecemeal.add(swap);
      }
      for (const { item } of remoded) {
        const [placed, stats] = [placement.get(item.relativePath), live.stat(item.relativePath)];
        if (!placed || !stats || !(placed.item.removed ? stats.isDirectory() : isUnchanged(placed, stats)))
          throw new Edited(item.relativePath);
      }
    });
    await this.#dropCompanions();
    batch.addDirectory(() => staging.root);
    await batch.finish();

    const unlocked = new Map<Work, FinalMode[]>();
    const finalModes = new Map<Work, FinalMode[]>();
    await this.#forEach((work) => {
      unlocked.set(work, this.#readOnlyDirectories(work));
      finalModes.set(work, [...(unlocked.get(work) ?? []), ...this.#newModes(work)]);
    });
    const works = this.#works;
    const { swaps } = this;
    if (works.length > 0) {
      database.transaction(() => {
        const intended = swaps.map((swap) => ({
          path: swap.path,
          slot: swap.slot,
          placed: swap.placed,
          inode: staging.stat(swap.slot)?.ino ?? null,
          piecemeal: this.#piecemeal.has(swap) || undefined,
        }));
        intent.declare(
          staging,
          intended,
          works.flatMap((work) => finalModes.get(work) ?? []),
          works.flatMap((work) => work.remoded),
        );
        for (const { plan, swaps: own } of works)
          this.parts.former.note(
            plan.deployment,
            own.flatMap(({ removed }) => removed),
            (path) => plan.targets.get(path) === null,
          );
        displaced.expect(swaps.filter((swap) => swap.old));
        relinks.begin(workbench, roots);
      });
      const renamed = new SyncBatch(this.#filesystems);
      await this.#forEach(async (work) => {
        this.parts.requireOrder(work.plan);
        try {
          for (const { path, mode } of unlocked.get(work) ?? [])
            chmodSync(live.directory(path), mode | 0o700);
          for (const swap of work.swaps) {
            if (this.#piecemeal.has(swap)) await this.#takeApart(swap, renamed);
            else this.#rename(swap, renamed);
          }
        } finally {
          setModes(live, finalModes.get(work) ?? []);
        }
        for (const { item } of work.remoded) renamed.addDirectory(() => live.directory(item.relativePath));
        if (renamed.full) await renamed.drain();
        if (workbench.pace.due) await workbench.pace.rest().catch(() => undefined);
      });
      renamed.addDirectory(() => staging.root);
      const [stamped] = await Promise.all([incidents.stamp(), renamed.finish()]);
      database.transaction(() => {
        for (const swap of this.#made) {
          for (const placed of swap.relinked) placement.put(placed.item.relativePath, placed);
          swap.placed.forEach((placed, path) => place(placement, path, placed));
        }
        for (const [path, item] of this.#works.flatMap(({ spared }) => [...spared]))
          place(placement, path, item && { item, signature: UNKNOWN_SIGNATURE });
        placeRemoded(
          workbench,
          works.flatMap((work) => work.remoded),
        );
        placeDirectories(placement, this.#renamedIn);
        stamped(this.#renamedIn.get(''));
        intent.close();
        displaced.forget(this.#abandoned);
        if (this.#abandoned.length === 0) relinks.close();
        alongside(this.plans);
      });
      for (const work of this.#works) reportShortfalls(work, this.parts);
    }
    try {
      for (const swap of this.#made)
        if (!this.#piecemeal.has(swap)) await displaced.carryOver(swap, workbench);
      await displaced.dropLeftovers(
        workbench,
        this.#abandoned.map((swap) => swap.slot),
      );
      if (relinks.open) await relinks.end(workbench);
    } finally {
      live.release();
      staging.vacate();
    }
    return this.#failures;
  }

  /** A user other than root can rename only in, and only, a directory that it may write to. */
  #readOnlyDirectories({ swaps }: Work): FinalMode[] {
    if (process.getuid?.() === 0) return [];
    return swaps
      .flatMap(({ path }) => [parentOf(path), path])
      .flatMap((path) => {
        const stats = path === '' ? null : this.parts.workbench.live.stat(path);
        return stats?.isDirectory() && (stats.mode & 0o200) === 0
          ? [{ path, inode: stats.ino, mode: modeOf(stats) }]
          : [];
      });
  }

  #newModes({ swaps, remoded }: Work): FinalMode[] {
    const { live, staging } = this.parts.workbench;
    return [
      ...swaps.flatMap(({ path, slot, rootMode }) =>
        rootMode === undefined ? [] : [{ path, inode: staging.stat(slot)?.ino ?? -1, mode: rootMode }],
      ),
      ...remoded
        .filter(({ item }) => !item.removed)
        .map(({ item: { relativePath: path }, signature: [, mode] }) => ({
          path,
          inode: live.stat(path)?.ino ?? -1,
          mode: mode & 0o7777,
        }))
        .reverse(),
    ];
  }

  /** The last look. A write between it and the rename is found in the displaced copy, and kept. */
  #requireAsChecked({ path, old, evicted }: Swap): Stats | null {
    const now = this.parts.workbench.live.stat(path);
    const written = !now?.isDirectory() && now?.ctimeMs !== old?.ctimeMs;
    if (now?.ino !== old?.ino || (written && !evicted.has(path))) throw new Edited(path);
    return now;
  }

  #rename(swap: Swap, renamed: SyncBatch): void {
    const { live, staging, relinks } = this.parts.workbench;
    const { path, slot } = swap;
    const now = this.#requireAsChecked(swap);
    swap.way = renameIntoPlace(live, path, staging, slot);
    this.#made.add(swap);
    if (now && !now.isDirectory()) {
      const displaced = staging.stat(slot) ?? staging.stat(asideOf(slot));
      if (now.nlink > 1) relinks.changed(now, displaced);
      swap.displacedAs(now, displaced);
    }
    this.#noteRenamed(swap, renamed);
  }

  /** If it stops part way, the placement loses just what has gone. */
  async #takeApart(swap: Swap, renamed: SyncBatch): Promise<void> {
    const { workbench } = this.parts;
    const { live, staging } = workbench;
    const { path, slot, placed } = swap;
    const staged = staging.stat(slot);
    this.#requireAsChecked(swap);
    this.#made.add(swap);
    swap.way = 'piecemeal';
    try {
      await takeApart(swap, workbench);
      if (staged && !staged.isDirectory()) renameIntoPlace(live, path, staging, slot);
    } catch (error) {
      if (staged) swap.replaced.set(staged.ino, staged.mtimeMs);
      const paths = [...placed.keys()];
      placed.clear();
      for (const each of paths) if (!live.stat(each)) placed.set(each, null);
      throw error;
    } finally {
      renamed.coverFilesystems();
    }
    this.#noteRenamed(swap, renamed);
  }

  #noteRenamed(swap: Swap, renamed: SyncBatch): void {
    const { live, placement } = this.parts.workbench;
    const { path } = swap;
    const parent = parentOf(path);
    const above = live.statDirectory(parent);
    // One that a user has just replaced is for a scan to record.
    if (above && (parent === '' || above.ino === placement.get(parent)?.signature[0]))
      this.#renamedIn.set(parent, above);
    renamed.addDirectory(() => live.directory(parent));
    // The rename changed the file's ctime.
    const placed = swap.placed.get(path);
    const after = placed && live.stat(path);
    if (placed?.item.directory) {
      if (after?.ino === placed.signature[0]) this.#renamedIn.set(path, after);
    } else if (
      placed &&
      after?.ino === placed.signature[0] &&
      after.mtimeMs === placed.signature[2] &&
      after.mode === placed.signature[1]
    ) {
      swap.placed.set(path, { item: placed.item, signature: signatureOf(after) });
    }
  }
}
