import { pathOf, type Difference } from '../repository/difference.js';
import type { ChangeKind, Occasion } from '../repository/index/decision-log.js';
import { isDirectory, isLive, sameContent, sameOnDisk, type Order } from '../repository/item.js';
import { deploymentOf, subtrees } from '../repository/path.js';
import type { Shares } from '../repository/shared-paths.js';

type Run = readonly [Difference, ...Difference[]];

/** One decision's worth: an item, or a directory that came, went or changed type with all below it. */
export interface Unit {
  readonly root: Difference;
  readonly all: readonly Difference[];
  /** Those of them that order, date and weigh it. The metadata and uploads among the rest only go along. */
  readonly deciding: readonly Difference[];
  readonly kind: ChangeKind;
  /** Null where the other side is only behind. */
  readonly order: Order | null;
}

export interface Setting {
  readonly occasion: Occasion;
  readonly conflictScope: 'deployment' | 'file';
  /** For a node with no records: whether the cluster has, or has removed, the deployment. */
  readonly withoutRecords?: { knows(deployment: string): boolean };
  readonly shares?: Shares;
  /** Rejects every change with this reason, and asks no policy. */
  readonly refusal?: string;
}

function kindOf({ ours, theirs }: Difference): ChangeKind {
  if (ours === null) return 'addition';
  if (ours.removed) return 'reincarnation';
  return isLive(theirs) ? 'update' : 'removal';
}

function orderOf(
  all: readonly Difference[],
  kind: ChangeKind,
  deployment: string,
  given: Setting,
): Order | null {
  if (!all.some((difference) => difference.theirsNew)) {
    const asked = given.occasion === 'join' || given.occasion === 'merge';
    return asked && (kind === 'addition' || kind === 'reincarnation') ? 'stale' : null;
  }
  if (given.withoutRecords) return given.withoutRecords.knows(deployment) ? 'foreign' : 'unproven';
  return all.some((difference) => difference.oursNew) ? 'concurrent' : 'successor';
}

export function isContested({ order, kind }: Unit): boolean {
  return order === 'concurrent' || (order === 'foreign' && kind === 'update');
}

/** Two sides that made the same directory under different umasks have not made two builds. */
export function isConflict(unit: Unit): boolean {
  return isContested(unit) && !(isDirectory(unit.root.ours) && isDirectory(unit.root.theirs));
}

/** Equal content is no conflict, but a `touch` on top of the current version is a change. */
export function matters(difference: Difference): boolean {
  const { ours, theirs, oursNew, theirsNew } = difference;
  return !sameContent(ours, theirs) || (theirsNew && !oursNew && !sameOnDisk(ours, theirs));
}

/** It is a directory on one side only, so nothing below it is on both. */
export const reshapes = ({ ours, theirs }: Difference): boolean => isDirectory(ours) !== isDirectory(theirs);

export function unitOf(all: Run, given: Setting, deciding: readonly Difference[] = all): Unit {
  const [root] = all;
  const kind = kindOf(root);
  return { root, all, deciding, kind, order: orderOf(deciding, kind, deploymentOf(root.path), given) };
}

/** Cuts differences in tree order into the runs that make a unit each. */
export const runsOf = (sorted: readonly Difference[]): Run[] => subtrees(sorted, pathOf, reshapes);
