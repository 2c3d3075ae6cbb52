/** `TERM-SEQUENCE`. A term is a random id under which one process counts its offers or its commits. */
export type Version = string;

/** The highest sequence seen of each term. */
export type Seen = Readonly<Record<string, number>>;

export function versionOf(term: string, sequence: number): Version {
  return `${term}-${sequence}`;
}

/** Of a revision's id, its number. */
export const sequenceOf = (version: Version): number => Number(version.slice(version.indexOf('-') + 1));

export function hasSeen(seen: Seen, version: Version | undefined): boolean {
  if (version === undefined) return false;
  const dash = version.indexOf('-');
  return (seen[version.slice(0, dash)] ?? -1) >= parseInt(version.slice(dash + 1), 10);
}

export function seenOf(version: Version): Seen {
  const dash = version.indexOf('-');
  return { [version.slice(0, dash)]: parseInt(version.slice(dash + 1), 10) };
}

// An item that is written again with no new change bears `VERSION~BASIS`: an *echo* of the version that last changed it.

/** The basis of an expiry, and of a removal that takes back a failed addition. */
export const NO_BASIS = '';

export const isEcho = (version: Version | undefined): boolean => version?.includes('~') ?? false;

export const basisOf = (version: Version | undefined): Version | undefined =>
  version?.slice(version.indexOf('~') + 1);

export const echoOf = (version: Version, of?: Version): Version => `${version}~${basisOf(of) ?? NO_BASIS}`;

/** Grows with every version that is seen. */
export const markOf = (seen: Seen): number =>
  Object.values(seen).reduce((sum, sequence) => sum + sequence, 0);

export function covers(seen: Seen, other: Seen): boolean {
  return Object.entries(other).every(([term, sequence]) => (seen[term] ?? 0) >= sequence);
}

/** The part of `other` that `seen` lacks. */
export function unseenIn(seen: Seen, other: Seen): Seen {
  return Object.fromEntries(
    Object.entries(other).filter(([term, sequence]) => (seen[term] ?? -1) < sequence),
  );
}

export function unionOf(seen: Seen, other: Seen): Seen {
  return { ...seen, ...unseenIn(seen, other) };
}
