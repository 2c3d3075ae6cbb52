import type { Item } from './item.js';

/** One path on which the cluster ("ours") and another side ("theirs") disagree. */
export interface Difference {
  readonly path: string;
  readonly ours: Item | null;
  readonly theirs: Item | null;
  /** The other side has not seen our version, or our removal. */
  readonly oursNew: boolean;
  /** We have not seen theirs. */
  readonly theirsNew: boolean;
  /** Of an echo between replicas: the other side has not seen what it restates either. */
  readonly oursBasisNew?: boolean;
  readonly theirsBasisNew?: boolean;
  /** Each side has seen both versions, and holds a different one. */
  readonly bothSeen?: boolean;
  /** What a joiner's own records held before it changed the item. */
  readonly previous?: Item | null;
}

export const pathOf = (value: { readonly path: string }): string => value.path;
