import { z } from 'zod';
import { codeOf, DeploysyncError, messageOf } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { forEachPaced, type Clock } from '../../base/clock.js';
import type { Link, Message } from './network.js';
import type { MessageHead, Payload, Procedure, Shape } from '../protocol.js';

export type Received<Body, Row> = Required<Payload<Body, Row>>;

export async function checkPayload<Body, Row>(
  clock: Clock,
  shape: Shape<Body, Row>,
  { body, rows = [], bytes = Buffer.alloc(0) }: Payload<unknown, unknown>,
): Promise<Received<Body, Row>> {
  try {
    const checked: Row[] = [];
    await forEachPaced(clock, rows, (row) => checked.push(shape.row.parse(row)));
    return { body: shape.body.parse(body), rows: checked, bytes };
  } catch (error) {
    const cause = error instanceof z.ZodError ? error.issues[0]?.message : messageOf(error);
    throw new DeploysyncError('bad-message', `a peer sent a malformed message: ${cause ?? ''}`);
  }
}

/** A peer's full disk must not be taken for ours. */
export function peerFailure(peer: string, { code, message }: { code: string; message: string }): Error {
  return new DeploysyncError(/^E[A-Z]+$/.test(code) ? 'failed' : code, `${peer}: ${message}`);
}

/** For a request that earlier releases do not know: `.catch(unlessUnknown)` gives null if the peer is one. */
export function unlessUnknown(error: unknown): null {
  if (codeOf(error) !== 'unknown-request') throw error;
  return null;
}

/** A failure with this id answers nothing, and only ends a request that was broken off. */
const NO_REQUEST = -1;

function oversized(id: number, what: string, cause: string): Extract<MessageHead, { type: 'failure' }> {
  const message = `cannot send ${what}: ${cause}; sync fewer files or shorter paths, by removing some or with "ignore"`;
  return { type: 'failure', id, code: 'too-large', message };
}

const USUAL_ROUND_TRIP_MS = 200;
const SLOW_LINK_MS = 5;

/** Requests and heartbeats over one link. */
export class Connection {
  heardAtMs: number;
  /** The other clock minus ours. */
  clockOffsetMs = 0;
  roundTripMs = Infinity;
  /** When the peer is proven to have been running. What it sent may arrive long after it has died. */
  aliveAtMs = -Infinity;
  /** Of content, and of requests for it. */
  sentBytes = 0;
  closed = false;
  readonly #waiting = new Map<number, (outcome: Payload<unknown, unknown> | Error) => void>();
  #requests = 0;
  #serving = 0;
  #lastBeat?: { sentMs: number; receivedMs: number };

  constructor(
    readonly link: Link,
    private readonly clock: Clock,
  ) {
    this.heardAtMs = clock.monotonic();
  }

  /** A link with a long round trip is taken to be slower than deflate. */
  get slow(): boolean {
    return this.roundTripMs >= SLOW_LINK_MS && this.roundTripMs < Infinity;
  }

  send(head: MessageHead, rest: Omit<Message, 'head'> = {}): void {
    this.sentBytes += rest.bytes?.length ?? 0;
    if (!this.closed) this.link.send({ head, ...rest });
  }

  /** A request is under way, in either direction. */
  get busy(): boolean {
    return this.#waiting.size + this.#serving > 0;
  }

  beat(asks = true): void {
    const sentMs = this.clock.monotonic();
    const echoMs = this.#lastBeat ? this.#lastBeat.sentMs + (sentMs - this.#lastBeat.receivedMs) : null;
    this.send({
      type: 'heartbeat',
      asks,
      sentMs: Math.round(sentMs),
      wallMs: this.clock.now(),
      echoMs: echoMs && Math.round(echoMs),
    });
  }

  hearBeat({ sentMs, wallMs, echoMs }: Extract<MessageHead, { type: 'heartbeat' }>): void {
    const receivedMs = this.clock.monotonic();
    const first = !this.#lastBeat;
    this.#lastBeat = { sentMs, receivedMs };
    if (first) this.beat();
    if (echoMs === null) return;
    this.aliveAtMs = echoMs;
    const roundTripMs = Math.max(0, receivedMs - echoMs);
    this.roundTripMs = Math.min(this.roundTripMs, roundTripMs);
    this.readClock(wallMs, roundTripMs);
  }

  /** The other clock showed `wallMs` at most `ageMs` ago. A busy moment says little, so the offset moves only if that rules it out. */
  readClock(wallMs: number, ageMs: number): void {
    const leastMs = wallMs - this.clock.now();
    if (this.clockOffsetMs < leastMs - 1 || this.clockOffsetMs > leastMs + ageMs + 1)
      this.clockOffsetMs = Math.round(leastMs + Math.min(ageMs, USUAL_ROUND_TRIP_MS) / 2);
  }

  async request<Body, Row, ReplyBody, ReplyRow>(
    { name, reply, timeoutMs }: Procedure<Body, Row, ReplyBody, ReplyRow>,
    { body, ...rest }: Payload<Body, Row>,
  ): Promise<Received<ReplyBody, ReplyRow>> {
    if (this.closed) throw new DeploysyncError('disconnected', 'the connection closed');
    const id = this.#requests++;
    const sentMs = this.clock.monotonic();
    const outcome = await new Promise<Payload<unknown, unknown> | Error>((resolve) => {
      const cancel = this.clock.after(timeoutMs, () =>
        resolve(new DeploysyncError('timeout', `no answer to "${name}" in ${timeoutMs} ms`)),
      );
      this.#waiting.set(id, (result) => {
        cancel();
        this.roundTripMs = Math.min(this.roundTripMs, this.clock.monotonic() - sentMs);
        resolve(result);
      });
      const ifTooLarge = (cause: string) => {
        const failure = oversized(NO_REQUEST, `the request "${name}"`, cause);
        this.answered(id, new DeploysyncError(failure.code, failure.message));
        return failure;
      };
      this.send({ type: 'request', id, name, body }, { ...rest, ifTooLarge });
    });
    this.#waiting.delete(id);
    if (outcome instanceof Error) throw outcome;
    return checkPayload(this.clock, reply, outcome);
  }

  answered(id: number, outcome: Payload<unknown, unknown> | Error): void {
    this.#waiting.get(id)?.(outcome);
  }

  async serve(
    { id, name }: { id: number; name: string },
    handle: () => Promise<Payload<unknown, unknown>>,
  ): Promise<void> {
    try {
      if (++this.#serving > LIMITS.requestsPerPeer) {
        throw new DeploysyncError('busy', `more than ${LIMITS.requestsPerPeer} requests at once`);
      }
      const { body, ...rest } = await handle();
      const ifTooLarge = (cause: string) => oversized(id, `the answer to "${name}"`, cause);
      this.send({ type: 'response', id, body }, { ...rest, ifTooLarge });
    } catch (error) {
      this.send({ type: 'failure', id, code: codeOf(error) ?? 'failed', message: messageOf(error) });
    } finally {
      this.#serving -= 1;
    }
  }

  close(reason: string): void {
    this.closed = true;
    this.link.close();
    for (const settle of this.#waiting.values()) settle(new DeploysyncError('disconnected', reason));
  }
}
