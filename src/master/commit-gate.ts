import { DeploysyncError } from '../base/errors.js';
import type { Supplier } from '../cluster/transfer/content.js';
import type { OpenRollout } from '../repository/index/open-rollouts.js';
import type { RecordLoad } from '../repository/index/record-load.js';
import type { Attached, Cause, Landmark, RecordChanges, Revision } from '../repository/index/revision.js';
import type { Seen, Version } from '../repository/version.js';
import type { Verdict } from './arbiter.js';

/** A revision in the making. */
export interface Draft extends Pick<Revision, 'cause' | 'undoes' | 'request'>, Partial<Attached> {
  readonly outcome: Pick<Verdict, 'decisions' | 'losers' | 'policyErrors' | 'conflicts'> & {
    readonly changes: RecordChanges;
  };
  readonly origin: string;
  readonly message: string;
  /** It must pass the nodes' hooks and health checks. */
  readonly checked: boolean;
  /** What to go back to if it does not; by default the records that it replaces. */
  readonly rollbackRecords?: RecordChanges;
  readonly canary?: number;
  readonly ignoreFreeze?: boolean;
  readonly saw?: Seen;
  readonly source?: Supplier;
  /** Of a founding: the records below its changes, whose bytes are here. */
  readonly load?: RecordLoad;
  readonly merged?: {
    readonly head: Revision;
    readonly revisions: readonly Revision[];
    /** The other side's rollouts that go on as they are. */
    readonly rollouts: readonly OpenRollout[];
  };
  readonly ignore?: Revision['ignore'];
  /** Only for an immutable master, which otherwise leaves it as it is. */
  readonly lastMutable?: Landmark | null;
}

/** A change has to wait. Its message is the reason. */
export class Held extends DeploysyncError {
  constructor(
    reason = 'a store holds changes back',
    /** Whether to try again. It is asked at every heartbeat, so it must be cheap. */
    readonly isOver: () => boolean = () => true,
  ) {
    super('held', reason);
  }
}

/** What the master asks of `src/release/` before it commits. */
export interface CommitGate {
  /** This node and the members that it knows, present or away. */
  readonly members: readonly string[];
  /** Why a change to these deployments has to wait, if it does. */
  obstacleTo(cause: Cause, deployments: readonly string[]): string | null;
  /** The rollout that the revision `id` needs, if any. Throws `Held`, or a refusal. */
  admit(id: Version, draft: Draft, changes: RecordChanges): OpenRollout | undefined;
  /** Throws `Held` while a merge would change what is rolling out. `undone` are the other side's rollbacks, with their reasons. */
  makeWayForMerge(paths: readonly string[], undone: ReadonlyMap<Version, string>): void;
  /** A merge has not taken these rollouts of the other side along, so they will never pass. */
  supersede(ids: readonly Version[]): void;
}
