import { z } from 'zod';
import type { SharedEntry } from '../../repository/index/shared-map.js';
import { markOf, type Seen } from '../../repository/version.js';
import { followersOf, masterPeer, type Peer, type Peers } from './peers.js';
import { procedure, shape } from '../protocol.js';
import * as is from '../schemas.js';

interface SharedList<Entry> {
  readonly seen: Seen;
  unseenBy(seen: Seen): Entry[];
  add(entries: readonly Entry[]): void;
}

export function sharedEntry<Value>(value: z.ZodType<Value>): z.ZodType<SharedEntry<Value>> {
  return z.object({ key: z.string().regex(/^[^/]{1,200}$/u), id: is.version, rank: z.number(), value });
}

/** Passes a list's entries both ways between a master and its followers, so that they outlive their maker. */
export function gossip<Entry>(
  peers: Peers,
  mark: 'decisionMark' | 'conflictMark' | 'siteMark',
  list: SharedList<Entry>,
  entry: z.ZodType<Entry>,
): void {
  const unseen = procedure(mark, shape(is.seen), shape(z.null(), entry));
  const pulledMarks = new WeakMap<Peer, number>();
  peers.serve(unseen, ({ body }) => ({ body: null, rows: list.unseenBy(body) }));

  const pull = async (peer: Peer) => {
    pulledMarks.set(peer, peer.announcement[mark]);
    try {
      list.add((await peer.connection.request(unseen, { body: list.seen })).rows);
    } catch {
      pulledMarks.delete(peer);
    }
  };

  peers.onChange(() => {
    peers.announce({ [mark]: markOf(list.seen) });
    const master = masterPeer(peers);
    for (const peer of master ? [master] : followersOf(peers)) {
      if (peer.announcement[mark] !== (pulledMarks.get(peer) ?? 0)) void pull(peer);
    }
  });
}
