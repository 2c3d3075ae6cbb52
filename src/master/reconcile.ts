import { pathOf, type Difference } from '../repository/difference.js';
import type { ChangeKind, Decision, Occasion } from '../repository/index/decision-log.js';
import type { Losers } from '../repository/index/revision.js';
import {
  isDirectory,
  isLive,
  sameContent,
  sameOnDisk,
  tombstoneOf,
  type Item,
  type Order,
} from '../repository/item.js';
import { LIMITS } from '../repository/limits.js';
import { byDeployment, inTreeOrder, subtrees } from '../repository/path.js';
import type { Version } from '../repository/version.js';
import { askPolicy, describeOrder, type Answer } from '../sync-policy/ask-policy.js';
import { newest } from '../sync-policy/merge-policy.js';
import type { SynchronizationPolicy } from '../sync-policy/synchronization-policy.js';

export interface Circumstances {
  readonly occasion: Occasion;
  /** The other side's node. */
  readonly node: string;
  readonly policy: SynchronizationPolicy;
  readonly conflictScope: 'deployment' | 'file';
  /** Rejects every change with this reason, and asks no policy. */
  readonly refusal?: string;
  /** For a node with no records: whether the cluster has, or has removed, the deployment. */
  readonly withoutRecords?: { knows(deployment: string): boolean };
  /** The revision that the outcome would become, and its time. */
  readonly version: Version;
  readonly now: number;
}

export interface Outcome {
  /** The cluster's records that change. */
  readonly changes: Map<string, Item | null>;
  readonly decisions: Decision[];
  /** The other side's items that give way to the cluster's, by path, with the reason. */
  readonly rejected: Map<string, string>;
  readonly losers: Losers[];
  readonly policyErrors: Decision[];
}

/** One decision's worth: an item, or a directory that came, went or changed type with all below it. */
interface Unit {
  readonly root: Difference;
  readonly all: readonly Difference[];
  readonly kind: ChangeKind;
  /** Null where the other side is only behind. */
  readonly order: Order | null;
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
  given: Circumstances,
): Order | null {
  if (!all.some((difference) => difference.theirsNew)) {
    return given.occasion !== 'live' && (kind === 'addition' || kind === 'reincarnation') ? 'stale' : null;
  }
  if (given.withoutRecords) return given.withoutRecords.knows(deployment) ? 'foreign' : 'unproven';
  return all.some((difference) => difference.oursNew) ? 'concurrent' : 'successor';
}

function isContested({ order, kind }: Unit): boolean {
  return order === 'concurrent' || (order === 'foreign' && kind === 'update');
}

/** Two sides that made the same directory under different umasks have not made two builds. */
function isConflict(unit: Unit): boolean {
  return isContested(unit) && !(isDirectory(unit.root.ours) && isDirectory(unit.root.theirs));
}

/** Equal content is no conflict, but a `touch` on top of the current version is a change. */
function matters(difference: Difference): boolean {
  const { ours, theirs, oursNew, theirsNew } = difference;
  return !sameContent(ours, theirs) || (theirsNew && !oursNew && !sameOnDisk(ours, theirs));
}

function latestChange(differences: readonly Difference[], side: 'ours' | 'theirs'): Item | undefined {
  const changed = differences.flatMap((difference) => (difference[`${side}New`] && difference[side]) || []);
  return changed.reduce<Item | undefined>(
    (last, item) => (last && last.timestamp >= item.timestamp ? last : item),
    undefined,
  );
}

function theirsWins(differences: readonly Difference[]): boolean {
  const ours = latestChange(differences, 'ours');
  const theirs = latestChange(differences, 'theirs');
  if (!ours || !theirs) return theirs !== undefined;
  return newest.merge(ours.relativePath, ours, [theirs]) === theirs;
}

/** A node with no records is dated by its files: a directory's own mtime only says when it was unpacked. */
function dateOf(unit: Unit): number | undefined {
  const files = unit.order === 'unproven' ? unit.all.filter(({ theirs }) => theirs?.hash !== undefined) : [];
  return latestChange(files.length > 0 ? files : unit.all, 'theirs')?.timestamp;
}

function judge(unit: Unit, order: Order, winsConflict: boolean, given: Circumstances): Answer {
  if (given.refusal !== undefined) return { accepted: false, reason: given.refusal };
  const { root, kind } = unit;
  if (!root.theirs) return { accepted: false, reason: 'never having held an item is not a removal' };
  const timestamp = dateOf(unit) ?? root.theirs.timestamp;
  const offered = { ...root.theirs, timestamp, order, ...(order === 'concurrent' && { winsConflict }) };
  if (given.occasion === 'live') {
    return { accepted: order !== 'concurrent' || winsConflict, reason: describeOrder({ kind, offered }) };
  }
  const previous = root.theirsNew ? (root.previous ?? null) : root.theirs;
  return askPolicy(given.policy, {
    occasion: given.occasion === 'join' ? 'join' : 'merge',
    kind,
    offered,
    current: root.ours,
    previous,
  });
}

/** The answer for each unit. A unit with none keeps the cluster's version without a decision. */
function judgeDeployment(units: readonly Unit[], given: Circumstances): Map<Unit, Answer> {
  const entire = given.conflictScope === 'deployment';
  const winsAll = entire && units.some(isConflict) && theirsWins(units.flatMap((unit) => unit.all));
  const answers = new Map<Unit, Answer>();
  for (const unit of units) {
    const wins = entire && isConflict(unit) ? winsAll : isContested(unit) && theirsWins(unit.all);
    if (unit.order) answers.set(unit, judge(unit, unit.order, wins, given));
  }
  if (!entire) return answers;

  // An untouched old copy is no change of theirs, so rejecting it says nothing about their changes.
  const binds = (unit: Unit) => unit.order !== 'stale' && isConflict(unit) === isContested(unit);
  const refused = units.find((unit) => binds(unit) && answers.get(unit)?.accepted === false);
  const won = units.find(isConflict);
  if (!refused && !won) return answers;
  const accepted = !refused;
  const reason = refused
    ? `a deployment stands or falls whole, and ${refused.root.path} was rejected`
    : `a deployment stands or falls whole, and this side won the conflict on ${won?.root.path ?? ''}`;
  for (const unit of units) {
    if ((answers.get(unit)?.accepted ?? false) !== accepted) answers.set(unit, { accepted, reason });
  }
  return answers;
}

/**
 * The record for a path once `side` has won it. A winner that the loser had already seen gets the
 * new revision's version, or a third replica would take it for the older of the two.
 */
function recordFor(difference: Difference, side: 'ours' | 'theirs', given: Circumstances): Item | null {
  const winner = difference[side];
  if (difference[`${side}New`] && (!winner || winner.version !== undefined)) return winner;
  const loser = difference[side === 'ours' ? 'theirs' : 'ours'];
  const record = winner ?? (loser && tombstoneOf(loser, given.node, loser.timestamp, given.now));
  return record && { ...record, version: given.version };
}

function settle(deployment: string, units: readonly Unit[], given: Circumstances, outcome: Outcome): void {
  const answers = judgeDeployment(units, given);
  const conflicted = units.some(isContested);
  const decisions: Decision[] = [];
  const lost = new Set<Version>();
  let lostBecause = '';
  for (const unit of units) {
    const answer = answers.get(unit);
    if (!answer) continue;
    const { accepted, reason } = answer;
    const decision = {
      node: given.node,
      occasion: given.occasion,
      kind: unit.kind,
      path: unit.root.path,
      accepted,
      reason,
    };
    if (answer.failed) outcome.policyErrors.push(decision);
    if (given.occasion !== 'live' || conflicted || !accepted) decisions.push(decision);
    for (const difference of unit.all) {
      const { path, ours, theirs, oursNew } = difference;
      if (!accepted && isLive(theirs) && !sameContent(ours, theirs)) outcome.rejected.set(path, reason);
      // Only in a merge have other replicas taken the rejected version in, so only then is there one to undo.
      if (accepted || given.occasion === 'merge') {
        const record = recordFor(difference, accepted ? 'theirs' : 'ours', given);
        if (record !== ours) outcome.changes.set(path, record);
      }
      const loser = accepted ? oursNew && ours : given.occasion === 'merge' && theirs;
      if (!loser || loser.removed || loser.version === undefined) continue;
      lost.add(loser.version);
      lostBecause ||= accepted ? `it gave way to ${given.node}'s version: ${reason}` : reason;
    }
  }
  if (lost.size > 0) outcome.losers.push({ deployment, versions: [...lost], reason: lostBecause });
  const unlisted = decisions.splice(LIMITS.decisionsPerDeployment);
  outcome.decisions.push(...decisions);
  for (const accepted of [true, false]) {
    const [first, ...rest] = unlisted.filter((decision) => decision.accepted === accepted);
    if (first)
      outcome.decisions.push({
        ...first,
        reason: `${first.reason} (and ${rest.length} more in ${deployment})`,
      });
  }
}

/**
 * Decides every difference between the cluster and another side. It is pure. Since each unit is
 * taken whole from one side, the result is a tree whenever both sides are.
 */
export function reconcile(differences: Iterable<Difference>, given: Circumstances): Outcome {
  const outcome: Outcome = {
    changes: new Map(),
    decisions: [],
    rejected: new Map(),
    losers: [],
    policyErrors: [],
  };
  for (const [deployment, group] of byDeployment(differences, pathOf)) {
    const sorted = inTreeOrder(group.filter(matters), pathOf);
    const units = subtrees(
      sorted,
      pathOf,
      ({ ours, theirs }) => isDirectory(ours) !== isDirectory(theirs),
    ).map((all) => {
      const kind = kindOf(all[0]);
      return { root: all[0], all, kind, order: orderOf(all, kind, deployment, given) };
    });
    settle(deployment, units, given, outcome);
    if (given.occasion !== 'merge' || given.refusal !== undefined) continue;
    // The same content under a later version: taking it lets what was built on it count as a successor.
    for (const difference of group) {
      const { path, theirs, oursNew, theirsNew } = difference;
      if (theirs && theirsNew && !oursNew && !matters(difference)) outcome.changes.set(path, theirs);
    }
  }
  return outcome;
}
