import { pathOf, type Difference } from '../repository/difference.js';
import { isDirectory, isLive, sameContent, type Item } from '../repository/item.js';
import { byDeployment, parentOf } from '../repository/path.js';
import { ancestorsOf } from '../repository/shared-paths.js';
import { basisOf, isEcho, NO_BASIS } from '../repository/version.js';
import { lanesOf, type Lanes } from './lanes.js';
import { isConflict, reshapes, type Setting, type Unit } from './units.js';

export type Side = 'ours' | 'theirs';
export const SIDES = ['ours', 'theirs'] as const;
export const opposite = (side: Side): Side => (side === 'ours' ? 'theirs' : 'ours');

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
  /** The deployment, or the one path if it is shared or `conflictScope` is `file`. */
  readonly root: string;
  readonly units: readonly Unit[];
  /** The paths on which the sides conflict. None if they differ only in a directory's mode. */
  readonly conflicts: readonly Difference[];
  /** It is about shared paths, and not about code. */
  readonly shared?: boolean;
  /** The rules for shared paths leave only this outcome. */
  readonly forced?: Ruling;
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

/** The side has made or changed a file or symlink there, and has not only restated one. */
export function wroteFile(difference: Difference, side: Side): boolean {
  const item = difference[side];
  return (
    difference[`${side}New`] && isLive(item) && !item.directory && weightOf(difference, side) === WEIGHT.NEWS
  );
}

/** A `touch` shows only to the side that receives it, and two sites must weigh the same changes. */
export const weighedIn = (units: readonly Unit[]): Difference[] =>
  units.flatMap((unit) => unit.deciding).filter(({ ours, theirs }) => !sameContent(ours, theirs));

function contestOf(root: string, units: readonly Unit[]): Contest {
  const all = weighedIn(units);
  const conflicts = units.filter(isConflict).map((unit) => unit.root);
  return { root, units, conflicts, ours: standOf(all, 'ours'), theirs: standOf(all, 'theirs') };
}

/** By path: the side whose new shared files are at or below it, in a directory that the other side lacks. */
function uploadsInRemovedDirectories({ data, differences }: Lanes): Map<string, Side> {
  const reshaped = new Set(differences.filter(reshapes).map(pathOf));
  const sides = new Map<string, Side>();
  for (const difference of data.flatMap((unit) => unit.all)) {
    const { path } = difference;
    const side = reshaped.has(parentOf(path)) && SIDES.find((each) => wroteFile(difference, each));
    if (!side) continue;
    sides.set(path, side);
    for (const above of ancestorsOf(path)) if (reshaped.has(above)) sides.set(above, side);
  }
  return sides;
}

function sharedContestOf(unit: Unit, uploader?: Side): Contest {
  const contest = contestOf(unit.root.path, [unit]);
  const holdsFile = SIDES.some((side) => isLive(unit.root[side]) && !isDirectory(unit.root[side]));
  return {
    ...contest,
    conflicts: holdsFile ? contest.conflicts : [],
    shared: true,
    forced: uploader && { pick: uploader, reason: 'a new shared file outlasts the removal of its directory' },
  };
}

const isConcurrent = ({ order }: Unit) => order === 'concurrent';

/** A deployment's contests, by each unit that the answer is for. Metadata is in none of its own. */
export function contestsAmong(lanes: Lanes, given: Setting): Map<Unit, Contest> {
  const { deployment, code, data, checkouts } = lanes;
  const concurrent = code.filter(isConcurrent);
  const entire = given.conflictScope === 'deployment' && concurrent.some(isConflict);
  const whole = entire
    ? { ...contestOf(deployment, code), units: [...code, ...[...checkouts.values()].flat()] }
    : undefined;
  const contests = new Map(concurrent.map((unit) => [unit, whole ?? contestOf(unit.root.path, [unit])]));
  let uploaders: Map<string, Side> | undefined;
  for (const unit of data.filter(isConcurrent)) {
    uploaders ??= uploadsInRemovedDirectories(lanes);
    contests.set(unit, sharedContestOf(unit, uploaders.get(unit.root.path)));
  }
  return contests;
}

export function contestsIn(differences: readonly Difference[], given: Setting): Contest[] {
  if (given.withoutRecords || !differences.some(({ oursNew }) => oursNew)) return [];
  return [...byDeployment(differences, pathOf)].flatMap(([deployment, group]) =>
    group.some(({ oursNew }) => oursNew) && group.some(({ theirsNew }) => theirsNew)
      ? [...new Set(contestsAmong(lanesOf(deployment, group, given), given).values())]
      : [],
  );
}

/** The ruling that no merge policy changes, if there is one. */
export function rulingByWeight({ ours, theirs, forced }: Contest): Ruling | undefined {
  if (forced) return forced;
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
