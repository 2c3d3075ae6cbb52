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
  return (seen[version.slice(0, dash)] ?? -1) >= Number(version.slice(dash + 1));
}

export function seenOf(version: Version): Seen {
  const dash = version.indexOf('-');
  return { [version.slice(0, dash)]: Number(version.slice(dash + 1)) };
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
