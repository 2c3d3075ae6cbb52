import type { Clock } from '../base/clock.js';
import { followersOf, isMaster, type Peers } from '../cluster/membership/peers.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';

/**
 * Releases a revision once every node has staged it, so that all switch close together. A node that
 * takes too long is left out until it has caught up.
 */
export function runReleases(peers: Peers, clock: Clock, log: Log): void {
  const waits = new Map<string, { staged: number; sinceMs: number; leftOut: boolean }>();
  peers.onChange(() => {
    const head = peers.announcement.head?.number ?? 0;
    const nodes = isMaster(peers) ? [peers, ...followersOf(peers)] : [];
    const behind = new Map(
      nodes.flatMap(({ identity, announcement: { staged } }) =>
        staged !== null && staged < head ? [[identity.name, staged] as const] : [],
      ),
    );
    for (const name of waits.keys()) if (!behind.has(name)) waits.delete(name);
    let released = head;
    for (const [name, staged] of behind) {
      let wait = waits.get(name);
      if (!wait || (wait.staged !== staged && !wait.leftOut))
        waits.set(name, (wait = { staged, sinceMs: clock.monotonic(), leftOut: false }));
      if (!wait.leftOut && clock.monotonic() - wait.sinceMs > LIMITS.stagingWaitMs) {
        wait.leftOut = true;
        log.warn(
          { peer: name, revision: head },
          'a node is slow to stage; the others go on, and it will catch up',
        );
      }
      if (!wait.leftOut) released = Math.min(released, staged);
    }
    peers.announce({ released: isMaster(peers) ? released : 0 });
  });
}
