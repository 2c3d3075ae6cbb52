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

/** Passes a list's entries both ways between a master and its followers, so that they outlive their maker. It returns a function that resolves once the list holds what a peer has announced. */
export function gossip<Entry>(
  peers: Peers,
  mark: 'decisionMark' | 'conflictMark' | 'siteMark' | 'releaseMark',
  list: SharedList<Entry>,
  entry: z.ZodType<Entry>,
): (peer: Peer, evenUnannounced?: boolean) => Promise<void> {
  const announce = peers.claim(mark);
  const unseen = procedure(mark, shape(is.seen), shape(z.null(), entry));
  const pulls = new WeakMap<Peer, { mark: number; done: Promise<void> }>();
  peers.serve(unseen, ({ body }) => ({ body: null, rows: list.unseenBy(body) }));

  const pull = (peer: Peer, evenUnannounced = false): Promise<void> => {
    const last = pulls.get(peer) ?? { mark: 0, done: Promise.resolve() };
    if (peer.announcement[mark] === last.mark && !evenUnannounced) return last.done;
    const done = peer.connection.request(unseen, { body: list.seen }).then(({ rows }) => {
      list.add(rows);
      if (rows.length > 0) peers.changed();
    });
    pulls.set(peer, { mark: peer.announcement[mark], done });
    done.catch(() => pulls.delete(peer));
    return done;
  };

  peers.onChange(() => {
    announce({ [mark]: markOf(list.seen) });
    const master = masterPeer(peers);
    for (const peer of master ? [master] : followersOf(peers)) void pull(peer);
  }, 'observe');
  return pull;
}
