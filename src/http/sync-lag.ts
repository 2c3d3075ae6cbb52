import type { Clock } from '../base/clock.js';
import { masterPeer, type Peers } from '../cluster/membership/peers.js';
import type { Replica } from '../repository/index/replica.js';
import { hasSeen } from '../repository/version.js';

export interface SyncLagParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly clock: Clock;
}

/** Past this many, a revision is timed from when there is room again. The oldest is always right. */
const MOST_TIMED_REVISIONS = 1000;

/** How far the content directory is behind the latest revision that this node has heard of. */
export class SyncLag {
  /** The last revision that the directory held whole. */
  #applied: number;
  /** The revisions since, oldest first. */
  #awaited: { readonly number: number; readonly heardAtMs: number }[] = [];
  #pendingDeployment: string | undefined;

  constructor(private readonly parts: SyncLagParts) {
    // If changes are still pending from before the start, they are at least those of the head.
    this.#applied = parts.replica.head?.number ?? 0;
    parts.peers.onChange(() => this.measure(), 'observe');
  }

  measure(): { revisions: number; seconds: number } {
    const { peers, replica, clock } = this.parts;
    const nowMs = clock.monotonic();
    const own = replica.head?.number ?? 0;
    this.#applied = this.#isLevel() ? own : Math.max(0, Math.min(this.#applied, own - 1));
    const masters = masterPeer(peers)?.announcement.head;
    const unseen = masters && !hasSeen(replica.seen, masters.id) ? masters.number : undefined;
    const latest = unseen ?? own;
    // After a partition, the master's latest may have a number that this node has passed.
    const applied = unseen === undefined ? this.#applied : Math.min(this.#applied, unseen - 1);

    this.#awaited = this.#awaited.filter(({ number }) => number > applied);
    if (latest <= applied) this.#awaited = [];
    else if (latest > (this.#awaited.at(-1)?.number ?? 0) && this.#awaited.length < MOST_TIMED_REVISIONS)
      this.#awaited.push({ number: latest, heardAtMs: nowMs });
    return { revisions: latest - applied, seconds: (nowMs - (this.#awaited[0]?.heardAtMs ?? nowMs)) / 1000 };
  }

  /** Listing what is pending decodes its paths, so one name is remembered for as long as it will do. */
  #isLevel(): boolean {
    const { pending } = this.parts.replica;
    if (this.#pendingDeployment === undefined || !pending.has(this.#pendingDeployment))
      [this.#pendingDeployment] = pending.deployments();
    return this.#pendingDeployment === undefined;
  }
}
