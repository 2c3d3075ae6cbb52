import { isBookkeeping } from '../repository/bookkeeping.js';
import type { Difference } from '../repository/difference.js';
import type { RecordChanges } from '../repository/index/revision.js';
import { isLive, pathOfItem, type Item } from '../repository/item.js';
import { opposite, SIDES, standOf, wroteFile, type Contest, type Side } from './contests.js';
import type { Judgement } from './judge.js';
import type { Lanes } from './lanes.js';
import type { Unit } from './units.js';

/** The files that each contest has taken off the servers: their paths hold no file afterwards. */
export type Losses = Map<Contest, Item[]>;

interface Result {
  readonly changes: RecordChanges;
  readonly rulings: Judgement['rulings'];
  readonly losses: Losses;
}

/** The side whose new or changed file is gone, if there is one. */
function loserAt(difference: Difference, changes: RecordChanges): Side | undefined {
  const { path, ours } = difference;
  const after = changes.has(path) ? changes.get(path) : ours;
  if ((isLive(after) && !after.directory) || isBookkeeping(path)) return undefined;
  return SIDES.find((side) => wroteFile(difference, side));
}

/** For files that fell with no contest: uploads to a deployment that was removed, or a file where uploads need a directory. */
function contestOver(unit: Unit, lost: readonly Difference[], loser: Side, shared: boolean): Contest {
  const stand = (side: Side) => standOf(side === loser ? lost : [unit.root], side);
  return {
    root: unit.root.path,
    units: [unit],
    conflicts: lost.slice(0, 1),
    ours: stand('ours'),
    theirs: stand('theirs'),
    shared,
    forced: { pick: opposite(loser) },
  };
}

/** Call it once the deployment's changes are made. What the policy rejects with no conflict is no loss. */
export function noteLosses(
  lanes: Lanes,
  rulings: Judgement['rulings'],
  exceptions: ReadonlyMap<Difference, unknown>,
  result: Result,
): void {
  if (!lanes.differences.some(({ oursNew }) => oursNew)) return;
  const contests = new Map([...rulings.keys()].flatMap((each) => each.units.map((unit) => [unit, each])));
  // A policy's removal has listed what it took.
  const listed = new Set(
    [...rulings.keys()].flatMap((each) => result.losses.get(each) ?? []).map(pathOfItem),
  );
  for (const unit of lanes.units) {
    let contest = contests.get(unit);
    if (contest?.conflicts.length === 0) contest = undefined;
    for (const side of SIDES) {
      const undeployed = lanes.entire && unit.root[`${opposite(side)}New`];
      const counts = (each: Difference) => contest ?? (exceptions.has(each) || undeployed);
      const lost = unit.all.filter(
        (each) => counts(each) && !listed.has(each.path) && loserAt(each, result.changes) === side,
      );
      if (lost.length === 0) continue;
      const shared = lost.every((each) => lanes.shared.has(each));
      const cause = contest ?? contestOver(unit, lost, side, shared);
      if (cause.forced && !contest) result.rulings.set(cause, cause.forced);
      const files = result.losses.get(cause) ?? [];
      for (const { [side]: file } of lost) if (file) files.push(file);
      result.losses.set(cause, files);
    }
  }
}
