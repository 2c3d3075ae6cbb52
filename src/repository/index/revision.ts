import type { Item } from '../item.js';
import type { Seen, Version } from '../version.js';

/** A revision that later ones point back to. */
export interface Landmark {
  readonly id: Version;
  readonly time: number;
}

/** The versions in a deployment that lost a conflict or were rejected. A node that holds them keeps them. */
export interface Losers {
  readonly deployment: string;
  readonly versions: readonly Version[];
  readonly reason: string;
}

export interface Revision {
  readonly id: Version;
  readonly number: number;
  readonly parents: readonly Version[];
  readonly time: number;
  readonly origin: string;
  readonly message: string;
  /** What the step to this revision adds to `Seen`. */
  readonly saw: Seen;
  readonly losers: readonly Losers[];
  readonly founding: Landmark;
  /** The latest revision, the founding aside, that a mutable master made. */
  readonly lastMutable: Landmark | null;
  readonly ignore: { readonly patterns: readonly string[]; readonly version: Version };
}

/** New records by path. Null drops the record and leaves no tombstone. */
export type RecordChanges = ReadonlyMap<string, Item | null>;

/** What takes a replica from its head to `revision`: one revision's changes, or several at once. */
export interface Step {
  readonly revision: Revision;
  readonly changes: RecordChanges;
}
