import { chmodSync, constants } from 'node:fs';
import { causeOf, codeOf, DeploysyncError, isAbsence, isDiskFault, isDiskFull } from '../../base/errors.js';
import type { Database } from '../index/database.js';
import { place, UNKNOWN_SIGNATURE, type Placed } from '../index/placement.js';
import { isDirectory, isFile, isLive, tombstoneOf, type FileItem } from '../item.js';
import { inTreeOrder, parentOf, subtrees } from '../path.js';
import { rootOf, type Failure, type Plan } from '../workspace.js';
import { inRanks, rankOf } from './apply-order.js';
import type { Displaced } from './displaced.js';
import { placeDirectories, type SyncedDirectories } from './durable.js';
import type { Incidents } from './incidents.js';
import { placeRemoded, setModes, type FinalMode, type Intent } from './intent.js';
import type { Layout } from './layout.js';
import type { Clearance } from './local-changes.js';
import { asideOf, renameIntoPlace } from './rename-into-place.js';
import { isUnchanged } from './survey.js';
import type { Workbench } from './workbench.js';
import { Edited, Swap } from './swap.js';
import { SyncBatch } from './sync-batch.js';
import { modeOf, signatureOf } from './tree.js';
import type { Volumes } from './volumes.js';

export interface SwitchoverParts {
  readonly workbench: Workbench;
  readonly inPlace: boolean;
  readonly layout: Layout;
  readonly database: Database;
  readonly intent: Intent;
  readonly displaced: Displaced;
  readonly incidents: Incidents;
  readonly volumes: Volumes;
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

interface Work {
  readonly plan: Plan;
  readonly swaps: Swap[];
  /** Directories that only change their mode, or that become husks as a volume holds them in place. */
  readonly remoded: Placed[];
  readonly spared: Clearance['spared'];
}

const AT_MOUNT_POINT =
  'something is mounted on a path that has to be replaced; unmount it, or add it to "ignore"';
const CURES = new Map<string | undefined, string>([
  ['EXDEV', AT_MOUNT_POINT],
  ['EBUSY', AT_MOUNT_POINT],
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
  /** Those that are staged on. */
  readonly #filesystems: string[];
  readonly #batch: SyncBatch;
  readonly #renamedIn: SyncedDirectories = new Map();

  constructor(private readonly parts: SwitchoverParts) {
    this.#filesystems = [parts.workbench.staging.root];
    this.#batch = new SyncBatch(this.#filesystems);
  }

  /** One changed path is one rename; several are one exchange of the whole deployment, unless a volume holds that in place. */
  #workFor(plan: Plan, clearance: Clearance): Work {
    const { workbench, volumes } = this.parts;
    const { spared } = clearance;
    const inPlace = this.parts.inPlace || plan.inPlace === true || volumes.anchors(plan.deployment);
    const targets = inTreeOrder(clearance.targets, ([path]) => path);
    if (!inPlace && targets.length > 1)
      return {
        plan,
        swaps: [new Swap(plan.deployment, new Map(targets), workbench, clearance)],
        remoded: [],
        spared,
      };
    const work: Work = { plan, swaps: [], remoded: [], spared };
    const staysDirectory = (path: string) => {
      const [target, placed] = [clearance.targets.get(path), workbench.placement.get(path)?.item];
      return volumes.anchors(path)
        ? placed?.directory === true && (!isLive(target) || target.directory)
        : isDirectory(target) && isDirectory(placed);
    };
    for (const run of subtrees(
      targets,
      ([path]) => path,
      ([path]) => !staysDirectory(path),
    )) {
      const [path, item] = run[0];
      const placed = workbench.placement.get(path);
      if (!placed || !staysDirectory(path))
        work.swaps.push(new Swap(path, new Map(run), workbench, clearance));
      else if (!item)
        work.remoded.push({ item: tombstoneOf(placed.item, '', 0), signature: placed.signature });
      else
        work.remoded.push({
          item,
          signature: [placed.signature[0], constants.S_IFDIR | (item.mode ?? 0), 0, 0],
        });
    }
    return {
      ...work,
      swaps: inRanks(work.swaps, ({ path, targets }) => rankOf(path, targets, workbench.placement)),
    };
  }

  /** Runs a step for each deployment. One that fails drops out, and the others go on. */
  async #forEach(step: (work: Work) => Promise<void> | void): Promise<void> {
    const { workbench, signal, edited } = this.parts;
    for (const work of this.#works) {
      try {
        const running = step(work);
        if (running) await running;
      } catch (error) {
        if (this.#made.size === 0) signal.throwIfAborted();
        const root = rootOf(work.plan);
        const moved = error instanceof Edited || isAbsence(error);
        if (moved) edited(error instanceof Edited ? error.path : root);
        this.#failures.set(root, moved ? 'edited' : problemOf(root, error));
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
    for (const plan of inRanks(ranked, layout.rankOf ?? (() => 0)))
      this.#works.push(this.#workFor(plan, await clearanceFor(plan)));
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
    });
    await batch.drain();
    await this.#dropCompanions();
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
    await this.#forEach(async ({ swaps, remoded }) => {
      for (const swap of swaps) await swap.complete(batch);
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
        const intended = swaps.map(({ path, slot, placed }) => ({
          path,
          slot,
          placed,
          inode: staging.stat(slot)?.ino ?? null,
        }));
        intent.declare(
          staging,
          intended,
          works.flatMap((work) => finalModes.get(work) ?? []),
          works.flatMap((work) => work.remoded),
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
          for (const swap of work.swaps) this.#rename(swap, renamed);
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
        for (const swap of this.#made) swap.placed.forEach((placed, path) => place(placement, path, placed));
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
    }
    try {
      for (const swap of this.#made) await displaced.carryOver(swap, workbench);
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
        .map(({ item: { relativePath: path, mode = 0o755 } }) => ({
          path,
          inode: live.stat(path)?.ino ?? -1,
          mode,
        }))
        .reverse(),
    ];
  }

  #rename(swap: Swap, renamed: SyncBatch): void {
    const { live, staging, relinks, placement } = this.parts.workbench;
    const { path, slot, old } = swap;
    // The last look. A write between it and the rename is found in the displaced copy, and kept.
    const now = live.stat(path);
    const written = !now?.isDirectory() && now?.ctimeMs !== old?.ctimeMs;
    if (now?.ino !== old?.ino || (written && !swap.evicted.has(path))) throw new Edited(path);
    renameIntoPlace(live, path, staging, slot);
    this.#made.add(swap);
    if (now && now.nlink > 1) relinks.changed(now, staging.stat(slot) ?? staging.stat(asideOf(slot)));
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
