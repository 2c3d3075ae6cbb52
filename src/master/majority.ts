import type { BackingStores } from './backing-stores.js';
import { followersOf, isMaster, type Peers } from '../cluster/membership/peers.js';
import { FOLLOWS } from '../cluster/protocol.js';
import { DeploysyncError } from '../base/errors.js';

/** Decides whether a master may commit. Under `allow-writes` it always may. */
export class Majority {
  /** `clusterSize` is null under `allow-writes`. */
  constructor(
    private readonly peers: Peers,
    private readonly clusterSize: (() => number) | null,
    stores: Pick<BackingStores, 'unread'> | undefined,
  ) {
    peers.serve(FOLLOWS, () => ({ body: peers.announcement.master }));
    const announce = peers.claim('writable');
    peers.onChange(
      () =>
        announce({
          writable:
            isMaster(peers) && !stores?.unread && followersOf(peers).length >= this.#followersNeeded(),
        }),
      'qualify',
    );
  }

  #followersNeeded(): number {
    return this.clusterSize ? Math.floor(this.clusterSize() / 2) : 0;
  }

  /** Asks the followers afresh: a master that has just been cut off still has their last heartbeats. */
  confirm(): Promise<void> {
    const followers = followersOf(this.peers);
    let needed = this.#followersNeeded();
    let open = followers.length;
    return new Promise((resolve, reject) => {
      const tally = () => {
        if (needed <= 0) resolve();
        else if (open < needed)
          reject(new DeploysyncError('no-majority', 'the master reaches no majority of the nodes'));
      };
      tally();
      if (needed <= 0) return;
      for (const { connection } of followers) {
        void connection
          .request(FOLLOWS, { body: null })
          .then(
            ({ body }) => body === this.peers.identity.name,
            () => false,
          )
          .then((follows) => {
            open -= 1;
            if (follows) needed -= 1;
            tally();
          });
      }
    });
  }
}
