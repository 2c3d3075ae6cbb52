import type { Connection, Received } from '../cluster/transport/connection.js';
import type { ForeignNodes } from '../cluster/membership/foreign-nodes.js';
import { relatedPeers, type Peer, type Peers } from '../cluster/membership/peers.js';
import type { Payload, Procedure } from '../cluster/protocol.js';

/** A node that can be asked: a peer, or this one. */
export interface Asked {
  readonly name: string;
  readonly connection: Pick<Connection, 'request'>;
}

type Answer<Body, Row, ReplyBody, ReplyRow> = (
  request: Received<Body, Row>,
  caller?: Peer,
) => Payload<ReplyBody, ReplyRow> | Promise<Payload<ReplyBody, ReplyRow>>;

/** Procedures that are put to all nodes of this history, the asking one among them. */
export class Everyone {
  readonly #answers = new Map<string, unknown>();

  constructor(private readonly parts: { peers: Peers; foreign: ForeignNodes }) {}

  serve<Body, Row, ReplyBody, ReplyRow>(
    procedure: Procedure<Body, Row, ReplyBody, ReplyRow>,
    answer: Answer<Body, Row, ReplyBody, ReplyRow>,
  ): void {
    this.#answers.set(procedure.name, answer);
    this.parts.peers.serve(procedure, answer);
  }

  /** By name. */
  reachable(): Asked[] {
    const { peers } = this.parts;
    const request = async <Body, Row, ReplyBody, ReplyRow>(
      { name }: Procedure<Body, Row, ReplyBody, ReplyRow>,
      payload: Payload<Body, Row>,
    ) => {
      const answer = this.#answers.get(name) as Answer<Body, Row, ReplyBody, ReplyRow>;
      const bytes = Buffer.alloc(0);
      return { rows: [], bytes, ...(await answer({ rows: [], bytes, ...payload })) };
    };
    return [
      { name: peers.identity.name, connection: { request } },
      ...relatedPeers(peers).map(({ identity, connection }) => ({ name: identity.name, connection })),
    ].sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  unreachable(): string[] {
    const { peers, foreign } = this.parts;
    return foreign.members.flatMap(({ name }) => (peers.get(name) ? [] : name)).sort();
  }
}
