import { forEachPaced, type Clock } from '../base/clock.js';
import { isMaster, type Peers } from '../cluster/membership/peers.js';
import { RepositoryContentMetadata } from '../repository/content-metadata.js';
import { isDiskFault, messageOf } from '../base/errors.js';
import type { Replica } from '../repository/index/replica.js';
import type { Item } from '../repository/item.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';
import type { CommitLock } from './commit-lock.js';
import { requireBoolean } from '../sync-policy/ask-policy.js';
import type { SynchronizationPolicy } from '../sync-policy/synchronization-policy.js';

export interface PurgeParts {
  readonly replica: Replica;
  readonly peers: Peers;
  readonly policy: SynchronizationPolicy;
  readonly clock: Clock;
  readonly problems: Problems;
  readonly log: Log;
  readonly lock: CommitLock;
  /** False for a tombstone that another site has yet to confirm. */
  readonly mayPurge: (tombstone: Item) => boolean;
}

/** On the master, drops the tombstones that the policy lets go. It is no revision; the others follow by their count. */
export async function purgeTombstones({
  replica,
  peers,
  policy,
  clock,
  problems,
  log,
  lock,
  mayPurge,
}: PurgeParts): Promise<void> {
  if (!isMaster(peers) || replica.totals.tombstones === 0) return;
  try {
    await lock.run(async () => {
      const tombstones: Item[] = [];
      await forEachPaced(
        clock,
        replica.all(),
        (item) => item.removed && mayPurge(item) && tombstones.push(item),
      );
      const content = new RepositoryContentMetadata(tombstones);
      if (!requireBoolean(policy.purgeRemovedItems(content))) return;
      replica.purge(tombstones.filter(({ relativePath }) => !content.get(relativePath)));
      log.info({ tombstones: tombstones.length - content.size }, 'purged old tombstones');
    });
    problems.clear('purge');
  } catch (error) {
    // A write that failed is listed already, and the policy is not to blame for it.
    if (isDiskFault(error)) return;
    problems.report('purge', 'policy-error', `cannot purge tombstones: ${messageOf(error)}`);
  }
}
