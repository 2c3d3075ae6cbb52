import type { Comparison } from '../cluster/transfer/replication.js';
import type { RolloutTerms } from '../repository/index/open-rollouts.js';
import type { RecordChanges, Revision } from '../repository/index/revision.js';

/** A revision that the master is about to commit. */
export interface Upcoming {
  readonly revision: Revision;
  readonly changes: RecordChanges;
  /** The other side's revisions, if it is a merge. */
  readonly merged: readonly Revision[];
  /** Those that it opens. */
  readonly rollouts: readonly RolloutTerms[];
}

/** It fast-forwards to, or merges, a history that no peer has brought. */
export interface TakesIn {
  takeIn(compare: () => Promise<Comparison>): Promise<void>;
}

/** The stores below the node's own, as the master sees them. */
export interface BackingStores {
  /** This node has no records, and a store may have. */
  readonly unread: boolean;
  /** A commit would have to wait. */
  readonly holding: boolean;
  /** Resolves once the revision may be committed. Rejects with code `held` if it has to wait. */
  write(upcoming: Upcoming): Promise<void>;
  tendFor(master: TakesIn): void;
}
