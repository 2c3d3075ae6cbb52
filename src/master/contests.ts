import { pathOf, type Difference } from '../repository/difference.js';
import { sameContent, type Item } from '../repository/item.js';
import { byDeployment } from '../repository/path.js';
import { basisOf, isEcho, NO_BASIS } from '../repository/version.js';
import { isConflict, unitsOf, type Setting, type Unit } from './units.js';

export type Side = 'ours' | 'theirs';

/** What a side's changes count for. Only between two `NEWS` is the merge policy asked. */
export const WEIGHT = {
  /** An expiry, or a removal that has been purged. */
  NOTHING: 0,
  /** They only restate what the other side has seen, as the way back from a failed rollout does. */
  ECHO: 1,
  NEWS: 2,
} as const;

export interface Stand {
  readonly weight: number;
  /** The latest of its weightiest changes. */
  readonly latest?: Item;
}

/** Concurrent changes that are settled together. */
export interface Contest extends Record<Side, Stand> {
  /** The deployment, or with `conflictScope: file` the one path. */
  readonly root: string;
  readonly units: readonly Unit[];
  /** The paths on which the sides conflict. None if they differ only in a directory's mode. */
  readonly conflicts: readonly Difference[];
}

/** A merge policy's answer to a contest. */
export interface Ruling {
  /** The side whose version stands. */
  readonly pick: Side;
  /** What goes on top of that: new files by path, or the removal of the root. */
  readonly instead?: ReadonlyMap<string, Item> | 'removal';
  /** It completes "both sides changed it, and". */
  readonly reason?: string;
  /** An operator is to rule. */
  readonly open?: boolean;
  /** The merge policy gave no answer. */
  readonly failed?: boolean;
}

function weightOf(difference: Difference, side: Side): number {
  const version = difference[side]?.version;
  if (basisOf(version) === NO_BASIS) return WEIGHT.NOTHING;
  return isEcho(version) && !difference[`${side}BasisNew`] ? WEIGHT.ECHO : WEIGHT.NEWS;
}

export function standOf(differences: readonly Difference[], side: Side): Stand {
  let stand: Stand = { weight: WEIGHT.NOTHING };
  for (const difference of differences) {
    const item = difference[`${side}New`] && difference[side];
    if (!item) continue;
    const weight = weightOf(difference, side);
    const later = item.timestamp > (stand.latest?.timestamp ?? -Infinity);
    if (weight > stand.weight || (weight === stand.weight && later)) stand = { weight, latest: item };
  }
  return stand;
}

/** A deployment's contests, by each unit that the answer is for. */
export function contestsAmong(
  deployment: string,
  units: readonly Unit[],
  given: Setting,
): Map<Unit, Contest> {
  const contestOf = (root: string, among: readonly Unit[]): Contest => {
    // A `touch` shows only to the side that receives it, and two sites must weigh the same changes.
    const all = among.flatMap((unit) => unit.all).filter(({ ours, theirs }) => !sameContent(ours, theirs));
    const conflicts = among.filter(isConflict).map((unit) => unit.root);
    return { root, units: among, conflicts, ours: standOf(all, 'ours'), theirs: standOf(all, 'theirs') };
  };
  const concurrent = units.filter(({ order }) => order === 'concurrent');
  const entire = given.conflictScope === 'deployment' && concurrent.some(isConflict);
  const whole = entire ? contestOf(deployment, units) : undefined;
  return new Map(concurrent.map((unit) => [unit, whole ?? contestOf(unit.root.path, [unit])]));
}

export function contestsIn(differences: readonly Difference[], given: Setting): Contest[] {
  if (given.withoutRecords || !differences.some(({ oursNew }) => oursNew)) return [];
  return [...byDeployment(differences, pathOf)].flatMap(([deployment, group]) =>
    group.some(({ oursNew }) => oursNew) && group.some(({ theirsNew }) => theirsNew)
      ? [...new Set(contestsAmong(deployment, unitsOf(deployment, group, given), given).values())]
      : [],
  );
}

/** The ruling that no merge policy changes, if there is one. */
export function rulingByWeight({ ours, theirs }: Contest): Ruling | undefined {
  if (!ours.latest || !theirs.latest) return { pick: theirs.latest ? 'theirs' : 'ours' };
  if (ours.weight === theirs.weight) return undefined;
  const pick = ours.weight > theirs.weight ? 'ours' : 'theirs';
  const loser = pick === 'ours' ? 'this side' : 'the cluster';
  const what =
    Math.min(ours.weight, theirs.weight) === WEIGHT.NOTHING
      ? 'let it expire or took it back'
      : 'went back to what both had, or changed its mode or mtime';
  return { pick, reason: `${loser} only ${what}` };
}

/** The later change wins, and a tie keeps ours. */
export function rulingByTime({ ours, theirs }: Contest): Ruling {
  return { pick: (theirs.latest?.timestamp ?? 0) > (ours.latest?.timestamp ?? 0) ? 'theirs' : 'ours' };
}
