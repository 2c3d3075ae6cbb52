import { Listeners } from '../../base/listeners.js';
import type { Revision } from '../../repository/index/revision.js';
import { chooseByHistory, type Ballot } from './election.js';

/** Says who the members and the master are. Content and records never pass through it. */
export interface Coordinator {
  /** Where the members are, besides the seeds and the roster. */
  readonly addresses: readonly string[];
  /** It knows this run of an agent to be alive, so that an idle link to it needs no heartbeats. */
  vouchesFor(instance: string): boolean;
  /** Whom this node should follow, or null to wait. */
  masterFor(ballot: Ballot): string | null;
  /** The highest revision number that an earlier master may have used. */
  readonly lastNumber: number;
  /** Rejects unless this node is the master at the moment of the answer. */
  fence(revision: Revision): Promise<void>;
  /** False once this node may have lost the election. It needs no I/O, so nothing can come between it and a commit. */
  readonly unchallenged: boolean;
  readonly changed: Listeners;
  start(): void;
  stop(): Promise<void>;
}

/** Heartbeats and a deterministic choice. Two masters at once are a partition, and end in a merge. */
export function builtInCoordinator(): Coordinator {
  return {
    addresses: [],
    vouchesFor: () => false,
    masterFor: chooseByHistory,
    lastNumber: 0,
    fence: () => Promise.resolve(),
    unchallenged: true,
    changed: new Listeners(),
    start: () => undefined,
    stop: () => Promise.resolve(),
  };
}
