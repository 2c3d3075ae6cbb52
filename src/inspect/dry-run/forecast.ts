import type { Decision } from '../../repository/index/decision-log.js';
import type { Placement } from '../../repository/index/placement.js';
import { isDirectory, isLive, type Item } from '../../repository/item.js';
import { inTreeOrder, subtrees } from '../../repository/path.js';
import type { Problem } from '../../base/problems.js';
import type { Plan } from '../../repository/workspace.js';

/**
 * How the node's history stands to the cluster's.
 *
 * - `founds`: the cluster has no content. `new`: the node has no records. `follows`: it is level or behind.
 * - `ahead`: the cluster lacks revisions of the node's. `merges`: each has revisions that the other lacks.
 * - `gives-way`, `takes-over`, `foreign`: they were founded apart, and the cluster's history prevails, the node's, or neither.
 * - `refuses`: the node serves as immutable what a mutable master has changed.
 * - `overrules`: the same, but the master is immutable by now, so those changes are put to the policy.
 */
export type Footing =
  | 'founds'
  | 'new'
  | 'follows'
  | 'ahead'
  | 'merges'
  | 'gives-way'
  | 'takes-over'
  | 'foreign'
  | 'refuses'
  | 'overrules';

/** What happens to an item, with all below it that goes the same way. */
export interface Effect {
  readonly action: 'add' | 'fetch' | 'replace' | 'remove' | 'keep';
  readonly path: string;
  readonly directory: boolean;
  readonly files: number;
  readonly bytes: number;
}

/** What a join would do. */
export interface Forecast {
  readonly footing: Footing;
  /** Why, if the two were founded apart. */
  readonly because: string | null;
  /** The node's revision before the join. */
  readonly revision: number | null;
  /** Its directory is not one that it has records of. */
  readonly withoutRecords: boolean;
  readonly decisions: readonly Decision[];
  /** On this node. */
  readonly here: readonly Effect[];
  /** On the nodes of the cluster. */
  readonly there: readonly Effect[];
  /** Deployments that would not be offered yet. */
  readonly waiting: readonly string[];
  /** Paths that a crash left in the middle of a step. What is said of their deployments may be wrong. */
  readonly unfinished: readonly string[];
  readonly problems: readonly Problem[];
  readonly policyErrors: number;
}

export interface Move {
  readonly path: string;
  readonly before: Item | null | undefined;
  readonly after: Item | null | undefined;
}

/** `arrival` is the word for what was not there before. */
export function effectsOf(moves: Iterable<Move>, arrival: 'add' | 'fetch' | 'keep'): Effect[] {
  const sorted = inTreeOrder(moves, ({ path }) => path);
  const encloses = ({ before, after }: Move) => isDirectory(before) !== isDirectory(after);
  return subtrees(sorted, ({ path }) => path, encloses).map((run) => {
    const [{ path, before, after }] = run;
    const side = isLive(after) ? 'after' : 'before';
    const files = run.map((move) => move[side]).filter((item) => isLive(item) && !item.directory);
    return {
      action: isLive(after) ? (isLive(before) ? 'replace' : arrival) : 'remove',
      path,
      directory: isDirectory(run[0][side]),
      files: files.length,
      bytes: files.reduce((sum, item) => sum + (item?.size ?? 0), 0),
    };
  });
}

export function* movesIn(plans: readonly Plan[], placement: Placement): Generator<Move> {
  for (const { targets } of plans)
    for (const [path, after] of targets) yield { path, before: placement.get(path)?.item, after };
}
