import type { Difference } from '../../repository/difference.js';
import type { Replica } from '../../repository/index/replica.js';
import type { Item } from '../../repository/item.js';
import { fromRowOrNull, toRowOrNull, type ItemRow } from '../../repository/item-row.js';
import type { Version } from '../../repository/version.js';

/** How a node's directory differs from the records at `head`, in the deployments that it names. */
export interface Offer {
  /** Its edits bear this version, whichever master commits them. So offering twice changes nothing. */
  readonly version: Version;
  readonly head: Version | null;
  readonly occasion: 'join' | 'live';
  readonly withoutRecords: boolean;
  readonly differences: readonly Difference[];
}

export interface Ruling {
  readonly head: Version | null;
  readonly rejected: ReadonlyMap<string, string>;
}

/** `behind`: catch up and offer again. `later`: it would change these deployments, and that has to wait. */
export type Verdict = 'behind' | { readonly later: readonly string[] } | Ruling;

/** Gives `take` the items below the top directories that a founding offer names, a page at a time. */
export type Below = (take: (items: Item[]) => void) => Promise<void>;

/** `plain`: it cannot be committed unless all its edits come in one list. */
export type FoundingVerdict = 'behind' | 'plain' | Pick<Ruling, 'head'>;

type OfferRow = [
  path: string,
  theirs: ItemRow | null,
  theirsNew: boolean,
  oursNew: boolean,
  previous: ItemRow | null,
];

export function toOfferRow({ path, theirs, theirsNew, oursNew, previous }: Difference): OfferRow {
  return [path, toRowOrNull(theirs), theirsNew, oursNew, toRowOrNull(previous ?? null)];
}

export function fromOfferRow(
  [path, theirs, theirsNew, oursNew, previous]: OfferRow,
  replica: Replica,
): Difference {
  return {
    path,
    ours: replica.get(path),
    theirs: fromRowOrNull(theirs),
    theirsNew,
    oursNew,
    previous: fromRowOrNull(previous),
  };
}
