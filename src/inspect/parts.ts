import type { Clock } from '../base/clock.js';
import type { Content } from '../cluster/transfer/content.js';
import type { ForeignNodes } from '../cluster/membership/foreign-nodes.js';
import type { Peers } from '../cluster/membership/peers.js';
import type { Member } from '../member/member.js';
import type { DiskWorkspace } from '../repository/disk/disk-workspace.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Kept } from '../repository/store/kept.js';
import type { Leases } from '../repository/store/leases.js';
import type { StoreKeeper } from '../stores/store-keeper.js';

/** What `locate` and `verify` use of a node. */
export interface InspectParts {
  readonly peers: Peers;
  readonly foreign: ForeignNodes;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly member: Member;
  readonly releases: { readonly inMaintenance: boolean };
  readonly workspace: DiskWorkspace;
  readonly store: ContentStore;
  readonly content: Content;
  readonly kept: Kept;
  readonly leases: Leases;
  readonly backingStores?: StoreKeeper;
  readonly problems: Problems;
  readonly clock: Clock;
  readonly log: Log;
  readonly signal: AbortSignal;
}
