import { hash } from 'node:crypto';
import type { Clock } from '../base/clock.js';
import type { Content, Supplier } from '../cluster/transfer/content.js';
import type { Difference } from '../repository/difference.js';
import type { Conflict, ConflictNote, ConflictVersion } from '../repository/index/conflict-log.js';
import type { Replica } from '../repository/index/replica.js';
import { isFile, isLive, typeOf, type FileItem, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { isAtOrBelow } from '../repository/path.js';
import { basisOf } from '../repository/version.js';
import type { SynchronizationPolicy } from '../sync-policy/synchronization-policy.js';
import { askMergePolicy, type MergeBytes, type NamedMergePolicy } from './ask-merge-policy.js';
import {
  contestsIn,
  rulingByTime,
  rulingByWeight,
  SIDES,
  WEIGHT,
  type Contest,
  type Ruling,
  type Side,
} from './contests.js';
import { reconcile, type ReconcileContext, type Outcome } from './reconcile.js';

export interface ArbiterParts {
  readonly replica: Replica;
  readonly content: Content;
  readonly clock: Clock;
  readonly policy: SynchronizationPolicy;
  readonly conflictScope: ReconcileContext['conflictScope'];
  readonly mergePolicy: NamedMergePolicy;
  /** For a merge policy that reads and makes files. The simulation has none. */
  readonly bytes?: Omit<MergeBytes, 'read'> & { read(file: FileItem, source?: Supplier): Promise<Buffer> };
}

export interface ArbiterContext extends Omit<
  ReconcileContext,
  'policy' | 'conflictScope' | 'rulings' | 'subtree' | 'records'
> {
  /** Who has the other side's bytes. */
  readonly source?: Supplier;
  /** No bytes may be fetched or stored. */
  readonly dry?: boolean;
  /** Which side's version the merge policy is given as the preferred one. By default, ours. */
  readonly preferred?: (contest: Contest) => Side;
}

export interface Verdict extends Outcome {
  readonly conflicts: readonly ConflictNote[];
}

const MOST_KEEPERS = 5;

function bytesFor({ bytes }: ArbiterParts, { dry, source }: ArbiterContext): MergeBytes {
  const none = () => Promise.reject(new Error('it needs the files, which a dry run does not send'));
  return bytes && !dry ? { ...bytes, read: (file) => bytes.read(file, source) } : { read: none, write: none };
}

async function rule(parts: ArbiterParts, contests: readonly Contest[], context: ArbiterContext) {
  const { mergePolicy, clock } = parts;
  const asking = {
    ...mergePolicy,
    clock,
    bytes: bytesFor(parts, context),
    deadlineMs: clock.monotonic() + LIMITS.mergePolicyMs,
  };
  const rulingOn = async (contest: Contest): Promise<Ruling> => {
    const preferred = context.preferred?.(contest);
    const settled = rulingByWeight(contest);
    if (settled) return settled;
    // Two results of one conflict are not merged again, or a module that answers in two ways would never be done.
    if (contest.conflicts.length === 0 || contest.ours.weight < WEIGHT.NEWS || mergePolicy.name === 'newest')
      return preferred
        ? { pick: preferred, reason: 'the order of the sites decided' }
        : rulingByTime(contest);
    const ruling = await askMergePolicy(contest, preferred ?? 'ours', asking);
    return mergePolicy.name === 'manual'
      ? { ...ruling, open: true, reason: 'it is left to an operator; see "deploysync conflicts"' }
      : ruling;
  };
  const rulings = new Map<string, Ruling>();
  for (const contest of contests) rulings.set(contest.root, await rulingOn(contest));
  return rulings;
}

function describe(
  contest: Contest,
  ruling: Ruling,
  policy: string,
  lost: readonly Item[],
  context: ArbiterContext,
): Conflict | undefined {
  const [first] = contest.conflicts;
  const [file] = lost;
  // Nobody has lost anything where a side only restated what the other had seen.
  const restates = (side: Side) => !contest[side].latest || contest[side].weight === WEIGHT.ECHO;
  if (!first || (!file && SIDES.some(restates))) return undefined;
  const versionOf = (side: Side): ConflictVersion => {
    const item = first[side];
    return {
      node: contest[side].latest?.originatingNode ?? item?.originatingNode ?? context.node,
      time: contest[side].latest?.timestamp ?? context.now,
      won: ruling.pick === side && !ruling.instead,
      ...(isLive(item) ? { type: typeOf(item), size: item.size, hash: item.hash } : { type: 'removed' }),
    };
  };
  const losers = ruling.instead === 'removal' ? SIDES.map((side) => versionOf(side).node) : undefined;
  const nodes = [...new Set(losers ?? lost.map(({ originatingNode }) => originatingNode))].slice(
    0,
    MOST_KEEPERS,
  );
  const bases = SIDES.map((side) => basisOf(contest[side].latest?.version) || contest[side].latest?.version);
  return {
    id: hash('sha256', JSON.stringify([contest.root, ...bases.sort()])).slice(0, 16),
    path: first.path,
    root: contest.root,
    time: context.now,
    occasion: context.occasion,
    policy,
    state: ruling.open || ruling.failed ? 'open' : 'settled',
    outcome: ruling.instead === 'removal' ? 'removed' : ruling.instead ? 'merged' : 'chosen',
    versions: SIDES.map(versionOf),
    revision: context.version,
    ...(contest.shared && { shared: true }),
    ...(file && { lost: { path: file.relativePath, files: lost.length, nodes } }),
  };
}

function itemsOn(side: Side, root: string, differences: readonly Difference[], replica: Replica): Item[] {
  const items = new Map<string, Item | null>(replica.subtree(root).map((item) => [item.relativePath, item]));
  for (const each of differences) if (isAtOrBelow(each.path, root)) items.set(each.path, each[side]);
  return [...items.values()].filter(isLive);
}

/** `reconcile`, with the merge policy asked first. Call it in the master's turn, so that the records stay as they are. */
export async function arbitrate(
  parts: ArbiterParts,
  differences: readonly Difference[],
  context: ArbiterContext,
): Promise<Verdict> {
  const { replica, content, policy, conflictScope, mergePolicy } = parts;
  const given = {
    ...context,
    policy,
    conflictScope,
    shares: context.shares ?? (replica.sharesAny ? replica.shares : undefined),
    subtree: (path: string) => replica.subtree(path),
    records: () => replica.all(),
  };
  const rulings = await rule(
    parts,
    context.refusal === undefined ? contestsIn(differences, given) : [],
    context,
  );
  const outcome = reconcile(differences, { ...given, rulings });
  const conflicts: ConflictNote[] = [];
  for (const [contest, ruling] of outcome.rulings) {
    const ruler = contest.forced ? 'the rule for shared paths' : mergePolicy.name;
    const by = ruling.overruled ? 'the synchronization policy' : ruler;
    const conflict = describe(contest, ruling, by, outcome.losses.get(contest) ?? [], context);
    if (!conflict) continue;
    const open = conflict.state === 'open' && !context.dry;
    const sides = open ? SIDES.map((side) => itemsOn(side, contest.root, differences, replica)) : undefined;
    // The operator may rule when the node that lost is long gone.
    if (sides) await content.fetch(sides.flat().filter(isFile), context.source);
    conflicts.push({ conflict, sides });
  }
  return { ...outcome, conflicts };
}
