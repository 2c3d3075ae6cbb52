import { constants } from 'node:fs';
import { LIMITS } from '../../base/limits.js';
import type { Placed, Placement } from '../index/placement.js';
import { isDirectory, isLive, tombstoneOf, type Item } from '../item.js';
import { inTreeOrder, isAtOrBelow, parentOf, subtrees } from '../path.js';
import type { Plan } from '../workspace.js';
import { inRanks, rankOf } from './apply-order.js';
import type { Clearance } from './local-changes.js';
import { localSetgid } from './local-modes.js';
import { isHeldByLayers, mayHaveLayers } from './overlay.js';
import { Swap } from './swap.js';
import type { Volumes } from './volumes.js';
import type { Workbench } from './workbench.js';

/** The renames that one plan takes. */
export interface Work {
  readonly plan: Plan;
  /** All that changes lies at or below it. */
  readonly root: string;
  readonly swaps: Swap[];
  /** Directories that only change their mode, or that become husks as a volume holds them in place. */
  readonly remoded: Placed[];
  readonly spared: Clearance['spared'];
  /** What keeps the plan from being the one exchange that it should be. */
  readonly obstacle?: 'volume' | 'layers';
}

export interface PlanningParts {
  readonly workbench: Workbench;
  readonly inPlace: boolean;
  readonly volumes: Volumes;
}

/** Whether the path is a directory that an overlay filesystem will not rename. */
export function isImmovable({ live, staging }: Workbench, path: string): boolean {
  if (!live.statDirectory(path) || !mayHaveLayers(live.directory(path))) return false;
  const probe = staging.newSlotFor(path);
  staging.prepare(probe);
  return isHeldByLayers(live, path, staging, probe);
}

function isLarge(placement: Placement, deployment: string): boolean {
  let items = 0;
  const directories = [deployment];
  for (const directory of directories) {
    for (const { item } of placement.children(directory)) {
      if (++items > LIMITS.itemsExchangedWhole) return true;
      if (item.directory) directories.push(item.relativePath);
    }
  }
  return false;
}

/** The deepest path that holds all of `targets`, which are in tree order. */
function commonRootOf(targets: readonly (readonly [string, unknown])[], deployment: string): string {
  let root = targets[0]?.[0] ?? deployment;
  while (root !== deployment && !isAtOrBelow(targets.at(-1)?.[0] ?? '', root)) root = parentOf(root);
  return root;
}

/**
 * One changed path is one rename, and several are one exchange. That costs a link for each file in the
 * directory, so in a large deployment it is the deepest one that holds all the changes.
 */
export function workFor(plan: Plan, clearance: Clearance, parts: PlanningParts): Work {
  const { workbench, volumes } = parts;
  const { deployment } = plan;
  const { spared } = clearance;
  const targets = inTreeOrder(clearance.targets, ([path]) => path);
  const deepest = commonRootOf(targets, deployment);
  const work = { plan, root: deepest, spared };
  if (parts.inPlace || plan.inPlace === true || targets.length < 2)
    return { ...work, ...renamesFor(targets, clearance, parts) };
  if (volumes.anchors(deployment))
    return { ...work, ...renamesFor(targets, clearance, parts), obstacle: 'volume' };
  const choices = deepest === deployment || isLarge(workbench.placement, deployment) ? [] : [deployment];
  const goes = (path: string) => clearance.targets.has(path) && !isDirectory(clearance.targets.get(path));
  const root = [...choices, deepest].find((path) => goes(path) || !isImmovable(workbench, path));
  if (root === undefined) return { ...work, ...renamesFor(targets, clearance, parts), obstacle: 'layers' };
  return { ...work, root, swaps: [new Swap(root, new Map(targets), workbench, clearance)], remoded: [] };
}

/** One for each changed file, and for each directory that comes or goes. */
function renamesFor(
  targets: readonly [string, Item | null][],
  clearance: Clearance,
  { workbench, volumes }: PlanningParts,
): Pick<Work, 'swaps' | 'remoded'> {
  const [swaps, remoded]: [Swap[], Placed[]] = [[], []];
  const staysDirectory = (path: string) => {
    const [target, placed] = [clearance.targets.get(path), workbench.placement.get(path)?.item];
    if (!placed?.directory) return false;
    if (volumes.anchors(path)) return !isLive(target) || target.directory;
    return isDirectory(target) && (isLive(placed) || isImmovable(workbench, path));
  };
  for (const run of subtrees(
    targets,
    ([path]) => path,
    ([path]) => !staysDirectory(path),
  )) {
    const [path, item] = run[0];
    const placed = workbench.placement.get(path);
    if (!placed || !staysDirectory(path)) swaps.push(new Swap(path, new Map(run), workbench, clearance));
    else if (!item) remoded.push({ item: tombstoneOf(placed.item, '', 0), signature: placed.signature });
    else {
      const mode = constants.S_IFDIR | (item.mode ?? 0o755) | localSetgid(placed);
      remoded.push({ item, signature: [placed.signature[0], mode, 0, 0] });
    }
  }
  return {
    swaps: inRanks(swaps, ({ path, targets }) => rankOf(path, targets, workbench.placement)),
    remoded,
  };
}
