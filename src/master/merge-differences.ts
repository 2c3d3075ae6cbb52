import type { Difference } from '../repository/difference.js';
import { isLive, tombstoneOf, type Item } from '../repository/item.js';
import { basisOf, hasSeen, type Seen } from '../repository/version.js';

export interface MergeSides {
  readonly ourSeen: Seen;
  readonly theirSeen: Seen;
  readonly theirNode: string;
  readonly now: number;
}

/** Sorts one differing record of two replicas into stale, successor or concurrent, by history alone. */
export function mergeDifference(
  path: string,
  ours: Item | null,
  theirs: Item | null,
  sides: MergeSides,
): Difference {
  const theySawOurs = hasSeen(sides.theirSeen, ours?.version);
  const weSawTheirs = hasSeen(sides.ourSeen, theirs?.version);
  // Seen and gone means removed: that side has purged the tombstone.
  if (!theirs && isLive(ours) && theySawOurs) {
    const tombstone = tombstoneOf(ours, sides.theirNode, ours.timestamp, sides.now);
    return { path, ours, theirs: tombstone, oursNew: false, theirsNew: true };
  }
  const bases = {
    oursBasisNew: !hasSeen(sides.theirSeen, basisOf(ours?.version)),
    theirsBasisNew: !hasSeen(sides.ourSeen, basisOf(theirs?.version)),
  };
  // Each has seen both versions and holds a different one: two masters settled it differently.
  if (theySawOurs && weSawTheirs)
    return { path, ours, theirs, oursNew: true, theirsNew: true, bothSeen: true, ...bases };
  return {
    path,
    ours,
    theirs,
    oursNew: ours ? !theySawOurs : weSawTheirs,
    theirsNew: theirs !== null && !weSawTheirs,
    ...bases,
  };
}
