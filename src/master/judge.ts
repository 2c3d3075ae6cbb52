import { askPolicy, describeOrder, type Answer } from '../sync-policy/ask-policy.js';
import { isBookkeeping } from '../repository/bookkeeping.js';
import type { Order } from '../repository/item.js';
import type { SynchronizationPolicy } from '../sync-policy/synchronization-policy.js';
import { rulingOnCheckout, type ChangedCode } from './checkouts.js';
import {
  contestsAmong,
  rulingByTime,
  rulingByWeight,
  standOf,
  type Contest,
  type Ruling,
} from './contests.js';
import type { Lanes } from './lanes.js';
import { isConflict, isContested, type Setting, type Unit } from './units.js';

export interface Rules extends Setting {
  readonly policy: SynchronizationPolicy;
  /** The merge policy's, by each contest's root. With none, the later change wins. */
  readonly rulings?: ReadonlyMap<string, Ruling>;
}

export interface Judgement {
  /** A unit with none keeps the cluster's version without a decision. */
  readonly answers: Map<Unit, Answer>;
  /** How each contest ends. The policy may have overruled the merge policy. */
  readonly rulings: Map<Contest, Ruling & { readonly overruled?: boolean }>;
  /** The units that a conflict has decided. */
  readonly contested: Set<Unit>;
  /** Between sites: why the deployment is not taken at all. */
  readonly held?: { readonly unit: Unit; readonly answer: Answer };
}

/** A node with no records is dated by its files: a directory's own mtime only says when it was unpacked. */
function dateOf(unit: Unit): number | undefined {
  const files = unit.order === 'unproven' ? unit.all.filter(({ theirs }) => theirs?.hash !== undefined) : [];
  const real = files.filter(({ path }) => !isBookkeeping(path));
  const dating = [real, files].find(({ length }) => length > 0) ?? unit.deciding;
  return standOf(dating, 'theirs').latest?.timestamp;
}

/** A ruling that changes our version is put to the policy as a win of theirs. */
const changesOurs = (ruling?: Ruling) => ruling?.pick === 'theirs' || ruling?.instead !== undefined;

export function judge(unit: Unit, order: Order, ruling: Ruling | undefined, given: Rules): Answer {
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

// An untouched old copy is no change of theirs, so rejecting it says nothing about their changes.
const binds = (unit: Unit) => unit.order !== 'stale' && !contestsOnlyAMode(unit);

function answerAll(units: readonly Unit[], answers: Map<Unit, Answer>, answer: Answer): void {
  for (const unit of units)
    if ((answers.get(unit)?.accepted ?? false) !== answer.accepted) answers.set(unit, answer);
}

/** Gives all units one answer if any is rejected or wins a conflict. Returns that one. */
function bindTogether(units: readonly Unit[], answers: Map<Unit, Answer>, whole: string): Unit | undefined {
  const refused = units.find((unit) => binds(unit) && answers.get(unit)?.accepted === false);
  const cause = refused ?? units.find(isConflict);
  if (!cause) return undefined;
  const { path } = cause.root;
  const what = refused ? `${path} was rejected` : `this side won the conflict on ${path}`;
  answerAll(units, answers, { accepted: !refused, reason: `${whole} stands or falls whole, and ${what}` });
  return cause;
}

/** Answers each unit that the other side has a say in. Between sites, returns the first that is refused. */
function ask(
  units: readonly Unit[],
  rulingOn: (unit: Unit) => Ruling | undefined,
  given: Rules,
  answers: Map<Unit, Answer>,
): Judgement['held'] {
  for (const unit of units) {
    if (!unit.order) continue;
    const ruling = rulingOn(unit);
    const answer = judge(unit, unit.order, ruling, given);
    const loses = ruling !== undefined && !changesOurs(ruling);
    // Every site must end a conflict in the same way, or not at all.
    if (given.occasion === 'site' && (ruling?.failed || (!answer.accepted && !loses && unit.root.theirs)))
      return { unit, answer: { ...answer, failed: answer.failed ?? ruling?.failed } };
    answers.set(unit, ruling?.failed ? { ...answer, failed: true } : answer);
  }
  return undefined;
}

/** Brings the rulings into line with what the policy has answered. */
function overrule({ answers, rulings }: Judgement, given: Rules): void {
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
}

/** One repository's metadata comes whole from one side. The policy can refuse it, but not accept what has lost. */
function judgeCheckout(
  units: readonly Unit[],
  ruling: Ruling | undefined,
  given: Rules,
  { answers, contested }: Judgement,
): Judgement['held'] {
  const reason = `version-control metadata is not blended, and ${ruling?.reason ?? ''}`;
  if (ruling) for (const unit of units) contested.add(unit);
  if (ruling?.pick === 'ours') {
    for (const unit of units) if (unit.order) answers.set(unit, { accepted: false, reason });
    return undefined;
  }
  const held = ask(units, () => ruling, given, answers);
  if (!held && !bindTogether(units, answers, 'version-control metadata') && ruling)
    answerAll(units, answers, { accepted: true, reason });
  return held;
}

/** Asks the policy about each of a deployment's units. `elsewhere` speaks for a checkout of the whole directory. */
export function judgeDeployment(lanes: Lanes, given: Rules, elsewhere: ChangedCode): Judgement {
  const { code, data, checkouts } = lanes;
  const contests = contestsAmong(lanes, given);
  const rulings: Judgement['rulings'] = new Map();
  for (const contest of given.refusal === undefined ? new Set(contests.values()) : [])
    rulings.set(
      contest,
      given.rulings?.get(contest.root) ?? rulingByWeight(contest) ?? rulingByTime(contest),
    );
  const answers = new Map<Unit, Answer>();
  const judgement = {
    answers,
    rulings,
    contested: new Set([...rulings.keys()].flatMap(({ units }) => units)),
  };

  const rulingOn = (unit: Unit) => {
    const contest = contests.get(unit);
    return contest && rulings.get(contest);
  };
  const held = ask([...code, ...data], rulingOn, given, answers);
  if (held) return { ...judgement, held };
  const binding = given.conflictScope === 'deployment' && bindTogether(code, answers, 'a deployment');
  overrule(judgement, given);
  for (const unit of code)
    if (!answers.has(unit) && unit.all.some(({ theirsNew }) => theirsNew))
      answers.set(unit, { accepted: false, reason: `the cluster has removed ${unit.root.path} meanwhile` });

  const bound: Ruling | undefined = binding
    ? { pick: answers.get(binding)?.accepted ? 'theirs' : 'ours', reason: 'it goes with its deployment' }
    : undefined;
  for (const [root, units] of checkouts) {
    const ruling = bound ?? rulingOnCheckout(root, units, { code, answers, elsewhere }, given);
    const refused = judgeCheckout(units, ruling, given, judgement);
    if (refused) return { ...judgement, held: refused };
  }
  return judgement;
}
