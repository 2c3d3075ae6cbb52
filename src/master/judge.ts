import { askPolicy, describeOrder, type Answer } from '../sync-policy/ask-policy.js';
import type { Order } from '../repository/item.js';
import type { SynchronizationPolicy } from '../sync-policy/synchronization-policy.js';
import {
  contestsAmong,
  rulingByTime,
  rulingByWeight,
  standOf,
  type Contest,
  type Ruling,
} from './contests.js';
import { isConflict, isContested, type Setting, type Unit } from './units.js';

export interface Rules extends Setting {
  readonly policy: SynchronizationPolicy;
  /** Rejects every change with this reason, and asks no policy. */
  readonly refusal?: string;
  /** The merge policy's, by each contest's root. With none, the later change wins. */
  readonly rulings?: ReadonlyMap<string, Ruling>;
}

export interface Judgement {
  /** A unit with none keeps the cluster's version without a decision. */
  readonly answers: Map<Unit, Answer>;
  /** How each contest ends. The policy may have overruled the merge policy. */
  readonly rulings: Map<Contest, Ruling & { readonly overruled?: boolean }>;
  /** Between sites: why the deployment is not taken at all. */
  readonly held?: { readonly unit: Unit; readonly answer: Answer };
}

/** A node with no records is dated by its files: a directory's own mtime only says when it was unpacked. */
function dateOf(unit: Unit): number | undefined {
  const files = unit.order === 'unproven' ? unit.all.filter(({ theirs }) => theirs?.hash !== undefined) : [];
  return standOf(files.length > 0 ? files : unit.all, 'theirs').latest?.timestamp;
}

/** A ruling that changes our version is put to the policy as a win of theirs. */
const changesOurs = (ruling?: Ruling) => ruling?.pick === 'theirs' || ruling?.instead !== undefined;

function judge(unit: Unit, order: Order, ruling: Ruling | undefined, given: Rules): Answer {
  if (given.refusal !== undefined) return { accepted: false, reason: given.refusal };
  const { root, kind } = unit;
  if (!root.theirs) return { accepted: false, reason: 'never having held an item is not a removal' };
  const { occasion } = given;
  const timestamp = dateOf(unit) ?? root.theirs.timestamp;
  const winsConflict = changesOurs(ruling);
  const offered = { ...root.theirs, timestamp, order, ...(order === 'concurrent' && { winsConflict }) };
  const facts = { kind, offered, ruling: ruling?.reason };
  const wins = order !== 'concurrent' || winsConflict;
  // A site's policy can refuse, but not accept what has lost: the other site would do the same.
  if (occasion === 'live' || (occasion === 'site' && !wins))
    return { accepted: wins, reason: describeOrder(facts) };
  const previous = root.theirsNew ? (root.previous ?? null) : root.theirs;
  return askPolicy(given.policy, {
    ...facts,
    occasion: occasion === 'join' ? 'join' : 'merge',
    current: root.ours,
    previous,
  });
}

const contestsOnlyAMode = (unit: Unit) => isContested(unit) && !isConflict(unit);

function bindTogether(units: readonly Unit[], answers: Map<Unit, Answer>): void {
  // An untouched old copy is no change of theirs, so rejecting it says nothing about their changes.
  const binds = (unit: Unit) => unit.order !== 'stale' && !contestsOnlyAMode(unit);
  const refused = units.find((unit) => binds(unit) && answers.get(unit)?.accepted === false);
  const won = units.find(isConflict);
  if (!refused && !won) return;
  const accepted = !refused;
  const reason = refused
    ? `a deployment stands or falls whole, and ${refused.root.path} was rejected`
    : `a deployment stands or falls whole, and this side won the conflict on ${won?.root.path ?? ''}`;
  for (const unit of units) {
    if ((answers.get(unit)?.accepted ?? false) !== accepted) answers.set(unit, { accepted, reason });
  }
}

/** Asks the policy about each of a deployment's units. */
export function judgeDeployment(deployment: string, units: readonly Unit[], given: Rules): Judgement {
  const contests = contestsAmong(deployment, units, given);
  const rulings: Judgement['rulings'] = new Map();
  for (const contest of given.refusal === undefined ? new Set(contests.values()) : [])
    rulings.set(
      contest,
      given.rulings?.get(contest.root) ?? rulingByWeight(contest) ?? rulingByTime(contest),
    );

  const answers = new Map<Unit, Answer>();
  for (const unit of units) {
    if (!unit.order) continue;
    const contest = contests.get(unit);
    const ruling = contest && rulings.get(contest);
    const answer = judge(unit, unit.order, ruling, given);
    const loses = ruling !== undefined && !changesOurs(ruling);
    // Every site must end a conflict in the same way, or not at all.
    if (given.occasion === 'site' && (ruling?.failed || (!answer.accepted && !loses && unit.root.theirs)))
      return {
        answers,
        rulings,
        held: { unit, answer: { ...answer, failed: answer.failed ?? ruling?.failed } },
      };
    answers.set(unit, ruling?.failed ? { ...answer, failed: true } : answer);
  }
  if (given.conflictScope === 'deployment') bindTogether(units, answers);

  for (const [contest, ruling] of rulings) {
    const said = contest.units.filter(isConflict).flatMap((unit) => answers.get(unit) ?? []);
    const accepted = said.every((answer) => answer.accepted);
    const fixed = given.occasion !== 'site' && said.some((answer) => answer.fixed);
    if (said.length > 0 && (fixed || accepted !== changesOurs(ruling)))
      rulings.set(contest, { pick: accepted ? 'theirs' : 'ours', overruled: true });
    else if (ruling.instead && ruling.pick === 'ours')
      for (const unit of contest.units)
        if (answers.has(unit)) answers.set(unit, { accepted: false, reason: said[0]?.reason ?? '' });
  }
  return { answers, rulings };
}
