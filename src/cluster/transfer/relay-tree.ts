import type { Peer, Peers } from '../membership/peers.js';

// Followers form a binary tree under the master, by name, and each fetches from its parent. So no
// node sends more than two copies. A change's origin has the bytes already and is left out.

function followersUnder(peers: Peers, master: string, origin: string): string[] {
  return [peers, ...peers.all()]
    .filter(
      ({ announcement: { master: follows, ready, state } }) =>
        follows === master && ready && state !== 'degraded',
    )
    .map(({ identity }) => identity.name)
    .filter((name) => name !== master && name !== origin)
    .sort();
}

/** The follower that this node fetches from; undefined if it fetches from the master. */
export function relayFor(peers: Peers, master: Peer, origin: string): Peer | undefined {
  const names = followersUnder(peers, master.identity.name, origin);
  const parent = names[(names.indexOf(peers.identity.name) >> 1) - 1];
  return parent === undefined ? undefined : peers.get(parent);
}

/** The nodes that will fetch a change of this node's from this node itself. */
export function firstToFetch(peers: Peers): Peer[] {
  const { master } = peers.announcement;
  if (master === null) return [];
  const names = master === peers.identity.name ? followersUnder(peers, master, master).slice(0, 2) : [master];
  return names.flatMap((name) => peers.get(name) ?? []);
}
