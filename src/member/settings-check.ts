import { isMaster, masterPeer, type Peers } from '../cluster/membership/peers.js';
import type { Identity } from '../cluster/schemas.js';
import { samePatterns } from '../repository/ignore-rules.js';
import type { Replica } from '../repository/index/replica.js';
import type { Problem, Problems } from '../base/problems.js';

/** Lists it as a problem while this node's config differs from what is in force. */
export function checkSettings(peers: Peers, replica: Replica, problems: Problems): void {
  let master: Identity | undefined;
  peers.onChange(() => {
    const found: Problem[] = [];
    const { ignore, sharedPaths = [], policy } = peers.identity;
    for (const [what, own, inForce] of [
      ['ignore rules', ignore, replica.rules.patterns],
      ['sharedPaths', sharedPaths, replica.rules.shared ?? []],
    ] as const) {
      if (samePatterns(inForce, own)) continue;
      const message = `this node's ${what} are ${JSON.stringify(own)}, but the cluster's ${JSON.stringify(inForce)} hold until every node's config agrees`;
      found.push({ code: 'ignore-mismatch', path: null, message });
    }
    // The last master's settings count until there is a new one, so that the election can see who differs.
    master = isMaster(peers) ? undefined : (masterPeer(peers)?.identity ?? master);
    if (master && master.policy !== policy) {
      const message = `this node's policy settings are (${policy}), but those of the master ${master.name} hold (${master.policy}); give every node the same`;
      found.push({ code: 'policy-mismatch', path: null, message });
    }
    problems.set('settings', found);
  });
}
