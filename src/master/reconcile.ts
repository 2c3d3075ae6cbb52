import { isBookkeeping } from '../repository/bookkeeping.js';
import { pathOf, type Difference } from '../repository/difference.js';
import type { Decision } from '../repository/index/decision-log.js';
import type { Losers } from '../repository/index/revision.js';
import { isLive, sameContent, tombstoneOf, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { byDeployment } from '../repository/path.js';
import { echoOf, type Version } from '../repository/version.js';
import type { Answer } from '../sync-policy/ask-policy.js';
import { changedCodeAmong, type ChangedCode } from './checkouts.js';
import { opposite, type Contest, type Ruling, type Side } from './contests.js';
import { judgeDeployment, type Judgement, type Rules } from './judge.js';
import { lanesOf, type Lanes } from './lanes.js';
import { noteLosses, type Losses } from './losses.js';
import { shelter } from './shelter.js';
import { isContested, matters, type Unit } from './units.js';

export interface ReconcileContext extends Rules {
  /** The other side's node, or site. */
  readonly node: string;
  /** The revision that the outcome would become, and its time. */
  readonly version: Version;
  readonly now: number;
  /** The cluster's live items at and below a path, for a ruling that removes them all. */
  readonly subtree?: (path: string) => readonly Item[];
  /** All the cluster's records. They are read only for a conflict in a top-level `.git` or the like. */
  readonly records?: () => Iterable<Item>;
}

export interface Outcome {
  /** The cluster's records that change. */
  readonly changes: Map<string, Item | null>;
  readonly decisions: Decision[];
  /** The other side's items that give way to the cluster's, by path, with the reason. */
  readonly rejected: Map<string, string>;
  readonly losers: Losers[];
  readonly policyErrors: Decision[];
  readonly rulings: Judgement['rulings'];
  readonly losses: Losses;
  /** Between sites: the deployments that are not taken, with the decision that says why. */
  readonly held: Map<string, Decision>;
}

/** The versions in one deployment whose holders are to keep them. */
class Lost {
  readonly versions = new Set<Version>();
  reason = '';

  add(item: Item | null | false, reason: string): void {
    if (!item || item.removed || item.version === undefined) return;
    this.versions.add(item.version);
    this.reason ||= reason;
  }
}

/**
 * The record for a path once `side` has won it. A winner that the loser had already seen gets the
 * new revision's version, or a third replica would take it for the older of the two. Between sites
 * every winner of a conflict gets it, so that two sites that ended one differently find out.
 */
function recordFor(
  difference: Difference,
  side: Side,
  contested: boolean,
  given: ReconcileContext,
): Item | null {
  const winner = difference[side];
  const restated = contested && given.occasion === 'site';
  const isNew = difference[`${side}New`] && !difference.bothSeen && !restated;
  if (isNew && (!winner || winner.version !== undefined)) return winner;
  const loser = difference[opposite(side)];
  const record = winner ?? (loser && tombstoneOf(loser, given.node, loser.timestamp, given.now));
  return record && { ...record, version: restated ? echoOf(given.version, record.version) : given.version };
}

/** Puts what a merge policy has made in place of both sides' versions, except at the `spared` paths. */
function replace(
  contest: Contest,
  { instead, reason = '' }: Ruling,
  given: ReconcileContext,
  { lost, spared }: { lost: Lost; spared: ReadonlySet<string> },
  outcome: Outcome,
): void {
  if (!instead) return;
  const differences = new Map(
    contest.units.flatMap(({ all }) => all.map((each) => [each.path, each] as const)),
  );
  const common = instead === 'removal' ? (given.subtree?.(contest.root) ?? []) : [];
  for (const item of common) {
    const path = item.relativePath;
    if (!differences.has(path))
      differences.set(path, { path, ours: item, theirs: item, oursNew: false, theirsNew: false });
  }
  // A site that has seen our change has made the same result of it.
  const version =
    given.occasion === 'site' ? echoOf(given.version, contest.ours.latest?.version) : given.version;
  const because = `both sides changed it, and ${reason}`;
  const removed: Item[] = [];
  for (const { path, ours, theirs } of differences.values()) {
    if (instead === 'removal' && spared.has(path)) continue;
    const either = ours ?? theirs;
    const record =
      instead === 'removal'
        ? either && tombstoneOf(either, either.originatingNode, given.now)
        : instead.get(path);
    if (!record) continue;
    outcome.changes.set(path, { ...record, version });
    if (isLive(theirs) && !sameContent(record, theirs) && theirs !== ours)
      outcome.rejected.set(path, because);
    lost.add(ours, because);
    lost.add(given.occasion === 'merge' && theirs, because);
    const file = [ours, theirs].find((item) => isLive(item) && !item.directory);
    if (file && instead === 'removal' && !isBookkeeping(path)) removed.push(file);
  }
  if (removed.length > 0) outcome.losses.set(contest, removed);
}

function summedUp(deployment: string, decisions: Decision[]): Decision[] {
  const unlisted = decisions.splice(LIMITS.decisionsPerDeployment);
  for (const accepted of [true, false]) {
    const [first, ...rest] = unlisted.filter((decision) => decision.accepted === accepted);
    if (first)
      decisions.push({ ...first, reason: `${first.reason} (and ${rest.length} more in ${deployment})` });
  }
  return decisions;
}

function settle(lanes: Lanes, given: ReconcileContext, elsewhere: ChangedCode, outcome: Outcome): void {
  const { node, occasion } = given;
  const { deployment, units } = lanes;
  const decisionOn = ({ kind, root }: Unit, { accepted, reason, failed }: Answer): Decision => {
    const decision = { node, occasion, kind, path: root.path, accepted, reason };
    if (failed) outcome.policyErrors.push(decision);
    return decision;
  };
  const judgement = judgeDeployment(lanes, given, elsewhere);
  const { answers, rulings, contested } = judgement;
  const { exceptions, spared, held } = shelter(lanes, judgement, given);
  if (held) return void outcome.held.set(deployment, decisionOn(held.unit, held.answer));
  const conflicted = units.some(isContested);
  // Only between replicas has the other side recorded a rejected version, so only then is there one to undo.
  const betweenReplicas = occasion === 'merge' || occasion === 'site';
  const decisions: Decision[] = [];
  const lost = new Lost();
  for (const unit of units) {
    const answer = (unit.all.length === 1 ? exceptions.get(unit.root) : undefined) ?? answers.get(unit);
    const decision = answer && decisionOn(unit, answer);
    if (decision && (occasion === 'join' || occasion === 'merge' || conflicted || !decision.accepted))
      decisions.push(decision);
    for (const difference of unit.all) {
      const exception = exceptions.get(difference);
      const { accepted, reason = '' } = exception ?? answer ?? {};
      if (accepted === undefined) continue;
      const { path, ours, theirs, oursNew } = difference;
      if (!accepted && isLive(theirs) && !sameContent(ours, theirs)) outcome.rejected.set(path, reason);
      if (accepted || betweenReplicas) {
        const byConflict = contested.has(unit) || exception !== undefined;
        const record = recordFor(difference, accepted ? 'theirs' : 'ours', byConflict, given);
        if (record !== ours) outcome.changes.set(path, record);
      }
      const unforeseen = oursNew || exception !== undefined;
      if (accepted) lost.add(unforeseen && ours, `it gave way to ${node}'s version: ${reason}`);
      else lost.add(occasion === 'merge' && theirs, reason);
    }
  }
  for (const [contest, ruling] of rulings) {
    replace(contest, ruling, given, { lost, spared }, outcome);
    outcome.rulings.set(contest, ruling);
  }
  if (given.refusal === undefined && !given.withoutRecords) noteLosses(lanes, rulings, exceptions, outcome);
  if (lost.versions.size > 0)
    outcome.losers.push({ deployment, versions: [...lost.versions], reason: lost.reason });
  outcome.decisions.push(...summedUp(deployment, decisions));
}

/**
 * Decides every difference between the cluster and another side. It is pure. Each unit is taken whole
 * from one side, and a shared file keeps the directories above it, so the result is a tree whenever both sides are.
 */
export function reconcile(differences: Iterable<Difference>, given: ReconcileContext): Outcome {
  const outcome: Outcome = {
    changes: new Map(),
    decisions: [],
    rejected: new Map(),
    losers: [],
    policyErrors: [],
    rulings: new Map(),
    losses: new Map(),
    held: new Map(),
  };
  const takesVersions =
    (given.occasion === 'merge' || given.occasion === 'site') && given.refusal === undefined;
  const groups = byDeployment(differences, pathOf);
  const elsewhere = changedCodeAmong(groups, outcome.changes, given);
  // Top-level metadata goes by what has become of all the rest.
  const inOrder = [...groups].sort(([a], [b]) => Number(isBookkeeping(a)) - Number(isBookkeeping(b)));
  for (const [deployment, group] of inOrder) {
    settle(lanesOf(deployment, group, given), given, elsewhere, outcome);
    if (!takesVersions || outcome.held.has(deployment)) continue;
    for (const difference of group) {
      const { path, ours, theirs, oursNew, theirsNew, bothSeen } = difference;
      if (!theirs || !theirsNew || bothSeen || matters(difference) || outcome.changes.has(path)) continue;
      // The same content under a later version: taking it lets what was built on it count as a successor.
      if (!oursNew) outcome.changes.set(path, theirs);
      // So does taking a concurrent one, from a site that may never hear of ours.
      else if (given.occasion === 'site')
        outcome.changes.set(path, { ...(ours ?? theirs), version: theirs.version });
    }
  }
  return outcome;
}
