import type { Clock } from '../base/clock.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import {
  followersOf,
  isMaster,
  masterPeer,
  type Announcer,
  type Peers,
} from '../cluster/membership/peers.js';

/**
 * For revisions that have no rollout: the master releases one once every node has staged it, so that all
 * switch close together. A node that takes too long is left out until it has caught up.
 */
export class StagingBarrier {
  readonly #announce: Announcer<'staged' | 'released'>;
  readonly #waits = new Map<string, { staged: number; sinceMs: number; leftOut: boolean }>();

  constructor(private readonly parts: { peers: Peers; clock: Clock; log: Log }) {
    this.#announce = parts.peers.claim('staged', 'released');
  }

  /** The revision number that this node could switch to now. Null: do not wait for it. */
  report(staged: number | null): void {
    this.#announce({ staged });
  }

  /** Says that the revision is staged. Returns whether to go on waiting for the others. */
  arrive(number: number): () => boolean {
    const { peers, clock } = this.parts;
    const { staged, master } = peers.announcement;
    if (staged === null || master === null) return () => false;
    this.report(number);
    const deadlineMs = clock.monotonic() + 2 * LIMITS.stagingWaitMs;
    return () =>
      peers.announcement.master === master &&
      (masterPeer(peers) ?? peers).announcement.released < number &&
      clock.monotonic() < deadlineMs;
  }

  update(): void {
    const { peers, clock, log } = this.parts;
    const waits = this.#waits;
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
    this.#announce({ released: isMaster(peers) ? released : 0 });
  }
}
