import { pathOf, type Difference } from '../repository/difference.js';
import type { ChangeKind, Occasion } from '../repository/index/decision-log.js';
import { isDirectory, isLive, sameContent, sameOnDisk, type Order } from '../repository/item.js';
import { inTreeOrder, subtrees } from '../repository/path.js';

/** One decision's worth: an item, or a directory that came, went or changed type with all below it. */
export interface Unit {
  readonly root: Difference;
  readonly all: readonly Difference[];
  readonly kind: ChangeKind;
  /** Null where the other side is only behind. */
  readonly order: Order | null;
}

export interface Setting {
  readonly occasion: Occasion;
  readonly conflictScope: 'deployment' | 'file';
  /** For a node with no records: whether the cluster has, or has removed, the deployment. */
  readonly withoutRecords?: { knows(deployment: string): boolean };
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

/** A deployment's differences, in tree order. */
export function unitsOf(deployment: string, differences: readonly Difference[], given: Setting): Unit[] {
  return subtrees(
    inTreeOrder(differences.filter(matters), pathOf),
    pathOf,
    ({ ours, theirs }) => isDirectory(ours) !== isDirectory(theirs),
  ).map((all) => {
    const kind = kindOf(all[0]);
    return { root: all[0], all, kind, order: orderOf(all, kind, deployment, given) };
  });
}
