import type { Difference } from '../repository/difference.js';
import { isDirectory, isLive, type Item } from '../repository/item.js';
import { isAtOrBelow, parentOf } from '../repository/path.js';
import { ancestorsOf } from '../repository/shared-paths.js';
import { basisOf } from '../repository/version.js';
import type { Answer } from '../sync-policy/ask-policy.js';
import { opposite, type Side } from './contests.js';
import { judge, type Judgement, type Rules } from './judge.js';
import { isData, type Lanes } from './lanes.js';
import { unitOf, type Unit } from './units.js';

/** What shared paths need of the code around them. */
export interface Shelter {
  /** The paths that do not go the way of their unit. */
  readonly exceptions: Map<Difference, Answer>;
  /** Those that a merge policy's removal leaves alone. */
  readonly spared: Set<string>;
  held?: Judgement['held'];
}

interface Given extends Rules {
  readonly subtree?: (path: string) => readonly Item[];
}

const sideOf = (unit: Unit, { answers }: Judgement): Side =>
  answers.get(unit)?.accepted ? 'theirs' : 'ours';

function isEarlierRemoval(item: Item | null, undeploy: Item | null): boolean {
  if (!item?.removed || !undeploy?.removed || basisOf(item.version) === basisOf(undeploy.version))
    return false;
  return (item.recordedAt ?? item.timestamp) < (undeploy.recordedAt ?? undeploy.timestamp);
}

/** An undeploy that has lost removes no upload. One that its side had removed before stays removed. */
function keepEarlierRemovals(
  lanes: Lanes,
  judgement: Judgement,
  given: Given,
  { exceptions }: Shelter,
): void {
  const [unit] = lanes.code;
  if (!unit) return;
  const winner = sideOf(unit, judgement);
  const loser = opposite(winner);
  const occupied = new Set<string>();
  for (const difference of lanes.differences.toReversed()) {
    const isOld =
      lanes.shared.has(difference) &&
      !occupied.has(difference.path) &&
      !difference[`${winner}New`] &&
      isEarlierRemoval(difference[loser], unit.root[loser]);
    const answer =
      isOld &&
      (loser === 'ours'
        ? { accepted: false, reason: 'it is an untouched copy of something that the cluster removed' }
        : judge(unitOf([difference], given), 'successor', undefined, given));
    if (answer && answer.accepted === (loser === 'theirs')) exceptions.set(difference, answer);
    else occupied.add(parentOf(difference.path));
  }
}

/** Spares every shared item that stands. Returns the directories above them, each with a side that has it. */
function spareShared(lanes: Lanes, judgement: Judgement, given: Given, { spared }: Shelter) {
  const needed = new Map<string, Side>();
  const need = (path: string, side: Side) => {
    for (const above of ancestorsOf(path)) {
      if (needed.has(above)) break;
      needed.set(above, side);
      spared.add(above);
    }
  };
  const removals = [...judgement.rulings].flatMap(([contest, { instead }]) =>
    instead === 'removal' ? contest : [],
  );
  const removed = new Set(removals.flatMap(({ units }) => units));
  for (const unit of lanes.data) {
    const side = sideOf(unit, judgement);
    for (const difference of removed.has(unit) ? [] : unit.all) {
      spared.add(difference.path);
      if (isLive(difference[side])) need(difference.path, side);
    }
  }
  const { shares, subtree } = given;
  const differing = new Set(removals.length > 0 ? lanes.differences.map(({ path }) => path) : []);
  for (const item of removals.flatMap(({ root }) => subtree?.(root) ?? [])) {
    if (!shares || differing.has(item.relativePath) || !isData(shares, item)) continue;
    spared.add(item.relativePath);
    need(item.relativePath, 'ours');
  }
  return needed;
}

/** A directory stays, or comes back if the policy lets it, for the shared files below it. */
function keepDirectories(lanes: Lanes, judgement: Judgement, given: Given, result: Shelter): void {
  const needed = spareShared(lanes, judgement, given, result);
  if (needed.size === 0) return;
  const sides = new Map(
    lanes.units.flatMap((unit) => unit.all.map((each) => [each, sideOf(unit, judgement)])),
  );
  const ruling = { pick: 'theirs', reason: 'it holds shared files that stand' } as const;
  let refused: { path: string; answer: Answer } | undefined;
  for (const difference of lanes.differences) {
    const { path } = difference;
    const side = needed.get(path);
    if (refused && isAtOrBelow(path, refused.path)) result.exceptions.set(difference, refused.answer);
    else if (!side || isDirectory(difference[sides.get(difference) ?? 'ours'])) continue;
    else if (side === 'ours') result.exceptions.set(difference, { accepted: false, reason: ruling.reason });
    else {
      const unit = unitOf([difference], given);
      const answer = judge(unit, 'concurrent', ruling, given);
      result.exceptions.set(difference, answer);
      if (answer.accepted) continue;
      if (given.occasion === 'site') result.held ??= { unit, answer };
      refused = { path, answer: { ...answer, failed: false } };
    }
  }
}

/** Code and data are judged apart. This makes one tree of the two. */
export function shelter(lanes: Lanes, judgement: Judgement, given: Given): Shelter {
  const result: Shelter = { exceptions: new Map(), spared: new Set(), held: judgement.held };
  if (judgement.held || !given.shares) return result;
  if (!lanes.entire) keepDirectories(lanes, judgement, given, result);
  else if (lanes.shared.size > 0) keepEarlierRemovals(lanes, judgement, given, result);
  return result;
}
