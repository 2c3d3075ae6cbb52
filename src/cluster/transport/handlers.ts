import { DeploysyncError } from '../../base/errors.js';
import type { Clock } from '../../base/clock.js';
import { checkPayload, peerFailure, type Connection, type Received } from './connection.js';
import type { Message } from './network.js';
import type { MessageHead, Payload, Procedure } from '../protocol.js';

export type Handler<Caller, Body, Row, ReplyBody, ReplyRow> = (
  request: Received<Body, Row>,
  caller: Caller,
) => Payload<ReplyBody, ReplyRow> | Promise<Payload<ReplyBody, ReplyRow>>;

/** The procedures that a node answers, for one kind of caller. */
export class Handlers<Caller extends { readonly connection: Connection }> {
  readonly #byName = new Map<
    string,
    (request: Payload<unknown, unknown>, caller: Caller) => Promise<Payload<unknown, unknown>>
  >();

  constructor(private readonly clock: Clock) {}

  add<Body, Row, ReplyBody, ReplyRow>(
    procedure: Procedure<Body, Row, ReplyBody, ReplyRow>,
    handler: Handler<Caller, Body, Row, ReplyBody, ReplyRow>,
  ): void {
    this.#byName.set(procedure.name, async (request, caller) =>
      handler(await checkPayload(this.clock, procedure.request, request), caller),
    );
  }

  /** Takes a request or an answer from `caller`, who is `name` in errors. */
  receive(caller: Caller, name: string, head: MessageHead, { rows, bytes }: Message): void {
    const { connection } = caller;
    if (head.type === 'response') connection.answered(head.id, { body: head.body, rows, bytes });
    else if (head.type === 'failure') connection.answered(head.id, peerFailure(name, head));
    else if (head.type === 'request') {
      const handler = this.#byName.get(head.name);
      void connection.serve(head, () => {
        if (!handler) throw new DeploysyncError('unknown-request', `no such request: ${head.name}`);
        return handler({ body: head.body, rows, bytes }, caller);
      });
    }
  }
}
