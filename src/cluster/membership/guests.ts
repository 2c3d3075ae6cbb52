import { DeploysyncError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { protocolMismatchOf } from './admission.js';
import { every, type Clock } from '../../base/clock.js';
import { Connection } from '../transport/connection.js';
import { Handlers, type Handler } from '../transport/handlers.js';
import type { Link, LinkListener, Network } from '../transport/network.js';
import { messageHead, PROTOCOL_VERSION, type MessageHead, type Procedure } from '../protocol.js';
import type { Identity } from '../schemas.js';

/** Either end of a visit. */
export interface Guest {
  readonly connection: Connection;
}

/** A node that is being visited, as its hello showed it. Close the connection to leave. */
export interface Host extends Guest {
  readonly cluster: string;
  readonly identity: Identity;
}

const BEAT_MS = 1_000;

/**
 * Links with holders of the secret that are no members: another site, a dry run, `doctor`. A visit
 * leaves no trace in the roster and has no part in elections.
 */
export class Guests {
  readonly #handlers: Handlers<Guest>;
  readonly #open = new Set<Connection>();
  #stopped = false;

  constructor(private readonly parts: { readonly network: Network; readonly clock: Clock }) {
    this.#handlers = new Handlers(parts.clock);
  }

  /** Answers the procedure on every visit, whoever dialed. */
  serve<Body, Row, ReplyBody, ReplyRow>(
    procedure: Procedure<Body, Row, ReplyBody, ReplyRow>,
    handler: Handler<Guest, Body, Row, ReplyBody, ReplyRow>,
  ): void {
    this.#handlers.add(procedure, handler);
  }

  /** Rejects with code `wrong-secret` or `mismatch` if something answered that will not do. */
  async visit(address: string): Promise<Host> {
    const { network, clock } = this.parts;
    const link = await network.dial(address);
    const connection = new Connection(link, clock);
    return new Promise((resolve, reject) => {
      let greeted = false;
      const listener = this.#tend({ connection }, address, (reason) =>
        reject(new DeploysyncError('disconnected', reason)),
      );
      link.listen({
        ...listener,
        message(message) {
          if (greeted) return listener.message(message);
          greeted = true;
          const hello = messageHead.safeParse(message.head).data;
          const mismatch = protocolMismatchOf(message.head);
          if (mismatch || hello?.type !== 'hello') {
            reject(new DeploysyncError('mismatch', mismatch ?? 'it does not speak the deploysync protocol'));
            return listener.closed('it is no agent of this protocol');
          }
          connection.readClock(hello.wallMs, LIMITS.handshakeMs);
          connection.beat();
          resolve({ connection, cluster: hello.cluster, identity: hello.identity });
        },
      });
      connection.send({ type: 'visit', protocol: PROTOCOL_VERSION });
    });
  }

  /** Takes over a link that began with a visit. */
  admit(link: Link, { protocol }: Extract<MessageHead, { type: 'visit' }>): LinkListener {
    const listener = this.#tend({ connection: new Connection(link, this.parts.clock) }, link.remoteHost);
    if (protocol !== PROTOCOL_VERSION || this.#open.size > LIMITS.guests) listener.closed('it was refused');
    return listener;
  }

  stop(): void {
    this.#stopped = true;
    for (const connection of this.#open) connection.close('this node is stopping');
  }

  #tend(guest: Guest, name: string, onClosed?: (reason: string) => void): LinkListener {
    const { connection } = guest;
    // Counted in beats, so that a stall of this process is no evidence against the other.
    let silentBeats = 0;
    const closed = (reason: string) => {
      if (!this.#open.delete(connection)) return;
      stopBeats();
      connection.close(reason);
      onClosed?.(reason);
    };
    const stopBeats = every(this.parts.clock, BEAT_MS, () => {
      if (connection.closed || ++silentBeats * BEAT_MS > LIMITS.guestSilenceMs)
        closed(`it was silent for ${LIMITS.guestSilenceMs} ms`);
      else connection.beat();
    });
    this.#open.add(connection);
    if (this.#stopped) closed('this node is stopping');
    return {
      closed,
      activity: () => (silentBeats = 0),
      message: (message) => {
        if (connection.closed) return;
        const head = messageHead.safeParse(message.head).data;
        if (!head) closed('a message was malformed');
        else if (head.type === 'heartbeat') connection.hearBeat(head);
        else this.#handlers.receive(guest, name, head, message);
      },
    };
  }
}
