import type { Landmark } from '../../repository/index/revision.js';
import type { Version } from '../../repository/version.js';
import type { Adoption, Announcement, Identity } from '../schemas.js';

/** What speaks for a node's history when it meets one that was founded apart. */
export interface Claim {
  readonly founding: Landmark;
  /** When it was founded, by the clock of the node that compares. */
  readonly foundedAt: number;
  readonly shared: boolean;
  readonly immutable: boolean;
  readonly adoptions: readonly Adoption[];
}

/** An agent that announces, a peer or this one. */
export interface Claimant {
  readonly identity: Pick<Identity, 'immutable'>;
  readonly announcement: Pick<Announcement, 'lineage'> & { readonly head: { founding: Version } | null };
  /** None for the node that compares. */
  readonly connection?: { readonly clockOffsetMs: number };
}

/**
 * Which of two histories stands. Both nodes get the same answer, except `by: 'clocks'`: that rests on a
 * measured offset, so there the master's answer counts.
 */
export type Precedence =
  | { readonly prevails: 'ours' | 'theirs'; readonly by: 'adoption' | 'sharing' | 'founding' | 'clocks' }
  | { readonly prevails: 'neither'; readonly by: 'adoption' | 'sharing' | 'immutability' };

/** Null for a node with no history. An agent that announces no lineage cannot say that it was alone. */
export function claimOf({ identity, announcement, connection }: Claimant): Claim | null {
  const { immutable } = identity;
  const { lineage, head } = announcement;
  if (!lineage)
    return (
      head && {
        founding: { id: head.founding, time: 0 },
        foundedAt: 0,
        shared: true,
        immutable,
        adoptions: [],
      }
    );
  const { history, adoptions } = lineage;
  if (!history) return null;
  return {
    ...history,
    foundedAt: history.foundedAt - (connection?.clockOffsetMs ?? 0),
    immutable,
    adoptions,
  };
}

/** The round of the last adoption that leads from one history to the other, by way of earlier ones too; 0 if none does. */
function roundOfAdoption(from: Version, to: Version, adoptions: readonly Adoption[]): number {
  const reached = new Set([from]);
  let last = 0;
  for (const round of [...new Set(adoptions.map((adoption) => adoption.round))].sort((a, b) => a - b)) {
    const ofRound = adoptions.filter((adoption) => adoption.round === round);
    // A set's iterator also visits what is added meanwhile.
    for (const founding of reached)
      for (const adoption of ofRound.filter((each) => each.from === founding)) {
        reached.add(adoption.to);
        if (adoption.to === to) last = round;
      }
  }
  return last;
}

/** An operator has given `from` up for `to`, and none has said the opposite at the same time or since. */
export const isAdopted = (from: Version, to: Version, adoptions: readonly Adoption[]): boolean =>
  roundOfAdoption(from, to, adoptions) > roundOfAdoption(to, from, adoptions);

/** Null if there is nothing to decide: the two are one history, or a node has none. */
export function precedence(ours: Claim | null, theirs: Claim | null): Precedence | null {
  if (!ours || !theirs || ours.founding.id === theirs.founding.id) return null;
  const adoptions = [...ours.adoptions, ...theirs.adoptions];
  const toOurs = roundOfAdoption(theirs.founding.id, ours.founding.id, adoptions);
  const toTheirs = roundOfAdoption(ours.founding.id, theirs.founding.id, adoptions);
  if (toOurs !== toTheirs) return { prevails: toOurs > toTheirs ? 'ours' : 'theirs', by: 'adoption' };
  if (toOurs > 0) return { prevails: 'neither', by: 'adoption' };
  if (ours.shared && theirs.shared) return { prevails: 'neither', by: 'sharing' };

  // With one immutable node the answer may be "neither", on which no master rules: so no measurement may enter it.
  const by =
    ours.shared || theirs.shared ? 'sharing' : ours.immutable === theirs.immutable ? 'clocks' : 'founding';
  const lead = {
    sharing: Number(ours.shared) - Number(theirs.shared),
    clocks: theirs.foundedAt - ours.foundedAt,
    founding: theirs.founding.time - ours.founding.time,
  }[by];
  const oursPrevails = lead === 0 ? ours.founding.id < theirs.founding.id : lead > 0;
  const [winner, loser] = oursPrevails ? [ours, theirs] : [theirs, ours];
  if (loser.immutable && !winner.immutable) return { prevails: 'neither', by: 'immutability' };
  return { prevails: oursPrevails ? 'ours' : 'theirs', by };
}

/** Undefined for a node with no history. */
export const foundingOf = ({ announcement: { lineage, head } }: Claimant): Version | undefined =>
  lineage ? lineage.history?.founding.id : head?.founding;

/** Each has a history, and they were founded apart. */
export function areUnrelated(one: Claimant, other: Claimant): boolean {
  const [first, second] = [foundingOf(one), foundingOf(other)];
  return first !== undefined && second !== undefined && first !== second;
}

export const precedenceOf = (ours: Claimant, theirs: Claimant): Precedence | null =>
  areUnrelated(ours, theirs) ? precedence(claimOf(ours), claimOf(theirs)) : null;

/** Neither gives way, until an operator runs `adopt`. */
export const areForeign = (one: Claimant, other: Claimant): boolean =>
  precedenceOf(one, other)?.prevails === 'neither';

/** Both nodes know, without asking a master, that the first must take the history of the second. */
export function mustGiveWay(one: Claimant, other: Claimant): boolean {
  const verdict = precedenceOf(one, other);
  return verdict?.prevails === 'theirs' && verdict.by !== 'clocks';
}

const WHY_NEITHER = {
  adoption: 'both sides ran adopt at the same time',
  sharing: 'each has been shared by several nodes',
  immutability: 'an immutable node never gives way to a mutable one by itself',
};
const EARLIER_FOUNDING = 'of two histories that were never shared, the one founded earlier stands';
const WHY_IT_PREVAILS = {
  adoption: 'an operator ran adopt',
  sharing: 'a history that only one node has held gives way to one that several have shared',
  founding: EARLIER_FOUNDING,
  clocks: EARLIER_FOUNDING,
};

/** A clause to follow "because". */
export const reasonOf = (verdict: Precedence): string =>
  verdict.prevails === 'neither' ? WHY_NEITHER[verdict.by] : WHY_IT_PREVAILS[verdict.by];
