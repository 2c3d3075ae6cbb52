import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { DeploysyncError } from '../../base/errors.js';
import type { Peer, Peers } from '../membership/peers.js';
import { nothing, procedure, shape } from '../protocol.js';
import { identity } from '../schemas.js';
import type { Connection } from '../transport/connection.js';

/** The first request of a visit that is to be a bulk link. `receives`: content is to flow to the caller. */
const BULK_LINK = procedure(
  'bulk-link',
  shape(identity.pick({ name: true, instance: true }).extend({ receives: z.boolean() })),
  nothing,
);

/** From a node that wants content and cannot dial: the other is to dial it. */
const CALL_BACK = procedure('call-back', nothing, nothing);

/** They count as guests, and must leave room for sites and `doctor`. */
const MOST_LINKS = 32;
const PATIENCE_MS = 200;
const IDLE_MS = 15_000;
const RETRY_MS = 60_000;

/** With one run of one peer. */
interface Links {
  readonly name: string;
  incoming?: Connection;
  outgoing?: Connection;
  usedAtMs: number;
  /** Resolves once `incoming` is open, or has been waited for long enough. */
  attempt?: Promise<unknown>;
  attemptEndsAtMs: number;
  cannotDial?: boolean;
}

const ifOpen = (connection?: Connection) => (connection?.closed === false ? connection : undefined);

/**
 * Second connections for content, so that heartbeats and decisions never queue behind it. The node that
 * receives opens one when much is to come, and closes it when idle. Without one, the peer's own connection serves.
 */
export class BulkLinks {
  readonly #byInstance = new Map<string, Links>();

  constructor(private readonly peers: Peers) {
    peers.onChange(() => this.#tidy(), 'observe');
    peers.serve(CALL_BACK, async (_, peer) => {
      await this.#dial(peer, false);
      return { body: null };
    });
    peers.guests.serve(BULK_LINK, ({ body: { name, instance, receives } }, { connection }) => {
      const peer = peers.get(name);
      if (peer?.identity.instance !== instance) throw new DeploysyncError('busy', `${name} is no peer yet`);
      this.#requireRoom();
      this.#adopt(peer, connection, !receives);
      return { body: null };
    });
  }

  /** Opens a link on which the peer's content can come. It waits only briefly, and never fails. */
  async prepare(peer: Peer): Promise<void> {
    const links = this.#of(peer);
    const now = (links.usedAtMs = performance.now());
    if (ifOpen(links.incoming)) return;
    if (now >= links.attemptEndsAtMs) {
      links.attemptEndsAtMs = now + RETRY_MS;
      links.attempt = Promise.race([this.#open(peer, links), sleep(PATIENCE_MS, null, { ref: false })]);
    }
    await links.attempt;
  }

  /** Where to ask the peer for content. */
  from(peer: Peer): Connection {
    const links = this.#byInstance.get(peer.identity.instance);
    return ifOpen(links?.incoming) ?? peer.connection;
  }

  /** Where to send it content. */
  to(peer: Peer): Connection {
    return ifOpen(this.#byInstance.get(peer.identity.instance)?.outgoing) ?? peer.connection;
  }

  /** Whose content comes on that link. */
  senderOn(connection: Connection): Peer | undefined {
    for (const { name, incoming } of this.#byInstance.values())
      if (incoming === connection) return this.peers.get(name);
    return undefined;
  }

  #of({ identity: { name, instance } }: Peer): Links {
    const links = this.#byInstance.get(instance) ?? { name, usedAtMs: 0, attemptEndsAtMs: 0 };
    this.#byInstance.set(instance, links);
    return links;
  }

  /** The receiver dials if it can, since Node reads a socket that it has dialed at half the cost. */
  async #open(peer: Peer, links: Links): Promise<void> {
    try {
      if (!links.cannotDial) return await this.#dial(peer, true);
    } catch {
      // It may yet be able to dial us.
    }
    links.cannotDial = await peer.connection.request(CALL_BACK, { body: null }).then(
      () => true,
      () => false,
    );
  }

  async #dial(peer: Peer, receives: boolean): Promise<void> {
    const { name, instance } = this.peers.identity;
    const address = this.peers.addressOf(peer.identity.name);
    if (address === undefined)
      throw new DeploysyncError('failed', `${peer.identity.name} has no known address`);
    this.#requireRoom();
    const host = await this.peers.guests.visit(address);
    try {
      if (host.identity.instance !== peer.identity.instance)
        throw new DeploysyncError('mismatch', `another agent answers at ${address}`);
      await host.connection.request(BULK_LINK, { body: { name, instance, receives } });
    } catch (error) {
      host.connection.close('it is no bulk link');
      throw error;
    }
    this.#adopt(peer, host.connection, receives);
  }

  #requireRoom(): void {
    const all = [...this.#byInstance.values()].flatMap(({ incoming, outgoing }) => [incoming, outgoing]);
    if (all.filter(ifOpen).length >= MOST_LINKS)
      throw new DeploysyncError('busy', `it has ${MOST_LINKS} bulk links already`);
  }

  #adopt(peer: Peer, connection: Connection, receives: boolean): void {
    const [links, side] = [this.#of(peer), receives ? ('incoming' as const) : ('outgoing' as const)];
    links[side]?.close('another link serves');
    links[side] = connection;
    links.usedAtMs = performance.now();
  }

  #tidy(): void {
    const now = performance.now();
    for (const [instance, links] of this.#byInstance) {
      const { name, incoming, outgoing } = links;
      if (this.peers.get(name)?.identity.instance !== instance) {
        for (const connection of [incoming, outgoing]) connection?.close('the peer was lost');
        this.#byInstance.delete(instance);
      } else if (incoming?.busy) links.usedAtMs = now;
      else if (ifOpen(incoming) && now - links.usedAtMs > IDLE_MS) {
        incoming?.close('it was idle');
        links.attemptEndsAtMs = 0;
      }
    }
  }
}
