import type { Connection } from '../transport/connection.js';
import type { Guests } from './guests.js';
import type { Handler } from '../transport/handlers.js';
import { areUnrelated } from './precedence.js';
import type { Procedure } from '../protocol.js';
import type { Announcement, Identity } from '../schemas.js';

/** Another agent, for as long as it is connected. */
export interface Peer {
  readonly identity: Identity;
  readonly connection: Connection;
  readonly announcement: Announcement;
}

export type Announcer<Field extends keyof Announcement> = (
  change: Partial<Pick<Announcement, Field>>,
) => void;

/** In this order: who the master is, whether it may commit, what to do about it, and what to tell of that. */
export const PHASES = ['elect', 'qualify', 'decide', 'observe'] as const;
export type Phase = (typeof PHASES)[number];

/** The agents within reach, and what each says of itself. */
export interface Peers {
  readonly identity: Identity;
  readonly announcement: Announcement;
  readonly guests: Guests;
  /** The seeds that have never answered. */
  readonly silentSeeds: readonly string[];
  all(): Peer[];
  get(name: string): Peer | undefined;
  /** Where a dial has reached that node, or else where it says that it listens. */
  addressOf(name: string): string | undefined;
  /** Makes the caller the one writer of these fields of the announcement. */
  claim<Field extends keyof Announcement>(...fields: Field[]): Announcer<Field>;
  serve<Body, Row, ReplyBody, ReplyRow>(
    procedure: Procedure<Body, Row, ReplyBody, ReplyRow>,
    handler: Handler<Peer, Body, Row, ReplyBody, ReplyRow>,
  ): void;
  /**
   * Runs soon after any announcement or connection changes, and at every heartbeat. What it announces runs all
   * listeners again, so none depends on its place among those of its phase.
   */
  onChange(listener: () => void, phase?: Phase): void;
  /** For news that no announcement carries yet. */
  changed(): void;
}

/** The peers that have this node's history, or none yet. */
export function relatedPeers(peers: Peers): Peer[] {
  return peers.all().filter((peer) => !areUnrelated(peers, peer));
}

/** Why an app server must not rely on the node's content directory; null if it may. */
export function whyNotReady({ ready, problems }: Announcement): string | null {
  const damage = problems.find(({ code }) => ['damaged', 'missing-volume', 'disk-failed'].includes(code));
  if (damage) return damage.path === null ? damage.message : `${damage.path}: ${damage.message}`;
  return ready ? null : 'this node has not caught up since it started';
}

export function followersOf(peers: Peers): Peer[] {
  return relatedPeers(peers).filter((peer) => peer.announcement.master === peers.identity.name);
}

export function isMaster(peers: Peers): boolean {
  return peers.announcement.master === peers.identity.name;
}

/** The master that this node follows, unless it is this node. */
export function masterPeer(peers: Peers): Peer | undefined {
  const { master } = peers.announcement;
  return master === null ? undefined : peers.get(master);
}
