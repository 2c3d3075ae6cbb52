import type { DecisionLog } from '../repository/index/decision-log.js';
import { followersOf, masterPeer, type Peer, type Peers } from './peers.js';
import { DECISIONS } from './protocol.js';

/** Passes decisions both ways between a master and its followers, so that they outlive their maker. */
export function gossipDecisions(peers: Peers, decisions: DecisionLog): void {
  const pulledMarks = new WeakMap<Peer, number>();
  peers.serve(DECISIONS, ({ body }) => ({ body: null, rows: decisions.unseenBy(body) }));

  const pull = async (peer: Peer) => {
    pulledMarks.set(peer, peer.announcement.decisionMark);
    try {
      decisions.add((await peer.connection.request(DECISIONS, { body: decisions.seen })).rows);
    } catch {
      pulledMarks.delete(peer);
    }
  };

  peers.onChange(() => {
    peers.announce({ decisionMark: decisions.mark });
    const master = masterPeer(peers);
    for (const peer of master ? [master] : followersOf(peers)) {
      if (peer.announcement.decisionMark !== (pulledMarks.get(peer) ?? 0)) void pull(peer);
    }
  });
}
