import { DeploysyncError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import type { Problems } from '../../base/problems.js';
import { duplicateOf, siteMismatchOf } from './admission.js';
import type { Clock } from '../../base/clock.js';
import type { Connection } from '../transport/connection.js';
import { PROTOCOL_VERSION, type MessageHead } from '../protocol.js';
import { Refusals } from './refusals.js';
import type { Identity } from '../schemas.js';

export interface GreetingParts {
  readonly cluster: string;
  readonly identity: Identity;
  readonly failureTimeoutMs: number;
  readonly clock: Clock;
  readonly problems: Problems;
  /** The cluster has refused this node for good. */
  readonly fatal: (error: DeploysyncError) => void;
}

/** A link, as far as its greeting concerns it. */
export interface Greeted {
  readonly connection: Connection;
  readonly dialed?: { address: string; greeted: (name: string | null) => void };
  /** The dialer's. Of two links between the same nodes, both keep the one with the lower id. */
  linkId: string;
  hello?: { identity: Identity; startedAtMs: number };
}

interface Links<Session> {
  all(): Iterable<Session>;
  /** Whether one more node of that name would be too many. */
  fullFor(name: string): boolean;
  close(session: Session, reason: string): void;
}

type Head<Type> = Extract<MessageHead, { type: Type }>;

/** The first words on a link: who may be a peer, and which of two runs of one node must go. */
export class Greeting<Session extends Greeted> {
  readonly refusals: Refusals;
  readonly startedAtMs: number;
  #duplicate?: { sinceMs: number; lastMs: number };

  constructor(
    private readonly parts: GreetingParts,
    private readonly links: Links<Session>,
  ) {
    this.refusals = new Refusals(parts.clock, parts.problems);
    this.startedAtMs = parts.clock.monotonic();
  }

  sayHello({ connection, linkId }: Session): void {
    const { clock, cluster, identity } = this.parts;
    const uptimeMs = clock.monotonic() - this.startedAtMs;
    connection.send({
      type: 'hello',
      protocol: PROTOCOL_VERSION,
      cluster,
      identity,
      uptimeMs,
      wallMs: clock.now(),
      linkId,
    });
  }

  refuse(session: Session, code: Head<'refusal'>['code'], reason: string): void {
    session.connection.send({ type: 'refusal', code, reason });
    this.#refused(session, reason);
  }

  hearRefusal(session: Session, { code, reason }: Head<'refusal'>): void {
    if (code !== 'mismatch') this.#heldDuplicate(reason, code === 'duplicate');
    this.#refused(session, reason);
  }

  #refused(session: Session, reason: string): void {
    this.refusals.note(session.dialed?.address ?? session.connection.link.remoteHost, reason);
    this.links.close(session, reason);
  }

  /** Since when peers have refused this node as a duplicate without a break, if they still do. */
  get duplicateSinceMs(): number | undefined {
    const { clock, failureTimeoutMs } = this.parts;
    return this.#duplicate && clock.monotonic() - this.#duplicate.lastMs < failureTimeoutMs
      ? this.#duplicate.sinceMs
      : undefined;
  }

  /** Only a lasting refusal is final, and only if the other is `proven` to run: it may be our dead predecessor. */
  #heldDuplicate(reason: string, proven = true): void {
    const now = this.parts.clock.monotonic();
    this.#duplicate = { sinceMs: this.duplicateSinceMs ?? now, lastMs: now };
    if (proven && now - this.#duplicate.sinceMs > 2 * this.parts.failureTimeoutMs)
      this.parts.fatal(new DeploysyncError('duplicate', reason));
  }

  /** Sets the session's `hello` if the other may be a peer. */
  hearHello(session: Session, { identity, uptimeMs, wallMs, linkId }: Head<'hello'>): void {
    const { clock, identity: own } = this.parts;
    if (identity.instance === own.instance) {
      // Each end of a link to ourselves reads the other's hello; the dialing end hangs up.
      session.dialed?.greeted(identity.name);
      if (session.dialed) this.links.close(session, 'it is this node');
      return;
    }
    const stranger = siteMismatchOf(identity, own);
    if (stranger) return this.refuse(session, 'mismatch', stranger);
    const startedAtMs = clock.monotonic() - uptimeMs;
    const ownClash = duplicateOf(identity, own);
    if (ownClash && startedAtMs < this.startedAtMs) {
      this.#heldDuplicate(ownClash);
      return this.#refused(session, ownClash);
    }
    if (ownClash) return this.refuse(session, 'duplicate', duplicateOf(own, identity) ?? ownClash);
    for (const other of this.links.all()) {
      const clash = other.hello && duplicateOf(other.hello.identity, identity);
      if (!clash || !other.hello) continue;
      const unproven = `an earlier run of ${identity.name} is still connected; this passes within failureTimeout if it has ended`;
      if (other.hello.startedAtMs > startedAtMs) this.refuse(other, 'name-in-use', unproven);
      else if (other.connection.aliveAtMs > startedAtMs) return this.refuse(session, 'duplicate', clash);
      else return this.refuse(session, 'name-in-use', unproven);
    }
    if (this.links.fullFor(identity.name))
      return this.refuse(session, 'mismatch', `a cluster holds at most ${LIMITS.nodes} nodes`);
    session.hello = { identity, startedAtMs };
    if (!session.dialed) session.linkId = linkId;
    session.connection.readClock(wallMs, LIMITS.handshakeMs);
  }
}
