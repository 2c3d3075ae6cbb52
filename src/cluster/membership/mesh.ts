import { LIMITS } from '../../base/limits.js';
import type { Log } from '../../base/log.js';
import { sameJson } from '../../base/same-json.js';
import { mismatchOf } from './admission.js';
import { every } from '../../base/clock.js';
import { Connection } from '../transport/connection.js';
import type { Coordinator } from './coordinator.js';
import { Dialer } from '../transport/dialer.js';
import { Greeting, type Greeted, type GreetingParts } from './greeting.js';
import { Guests } from './guests.js';
import { Handlers, type Handler } from '../transport/handlers.js';
import {
  joinAddress,
  splitAddress,
  type Link,
  type LinkListener,
  type Message,
  type Network,
} from '../transport/network.js';
import { PHASES, type Announcer, type Peer, type Peers, type Phase } from './peers.js';
import { messageHead, type MessageHead, type Procedure } from '../protocol.js';
import type { Roster } from './roster.js';
import { FIRST_ANNOUNCEMENT, type Announcement, type Identity } from '../schemas.js';

export interface MeshParts extends GreetingParts {
  readonly seeds: readonly string[];
  readonly coordinator: Coordinator;
  readonly network: Network;
  readonly roster: Roster;
  readonly newId: () => string;
  readonly log: Log;
}

/** A link from its first byte on. It has a peer once both sides have said hello and announced themselves. */
interface Session extends Greeted {
  /** The last announcement that went over it. */
  told?: Announcement;
  /** Nothing has come since an announcement went over the idle link, so heartbeats must show that it works. */
  unanswered?: boolean;
  /** It turned out to be a visit, which this listener now tends. */
  visit?: LinkListener;
  peer?: { identity: Identity; connection: Connection; announcement: Announcement };
}

const BEATS_PER_TIMEOUT = 6;

/** One connection to every agent that the seeds and the coordinator lead to. */
export class Mesh implements Peers {
  readonly identity: Identity;
  readonly guests: Guests;
  announcement = FIRST_ANNOUNCEMENT;
  readonly #sessions = new Set<Session>();
  readonly #byName = new Map<string, Session>();
  readonly #handlers: Handlers<Peer>;
  readonly #listeners: { phase: Phase; listener: () => void }[] = [];
  readonly #claimed = new Set<keyof Announcement>();
  readonly #dialer: Dialer;
  readonly #greeting: Greeting<Session>;
  readonly #beatMs: number;
  #lastTickMs: number;
  #cancelNotice?: () => void;
  #stopTicks?: () => void;

  constructor(private readonly parts: MeshParts) {
    const { clock, network, log, identity } = parts;
    this.identity = identity;
    this.guests = new Guests(parts);
    this.#handlers = new Handlers(clock);
    this.#lastTickMs = clock.monotonic();
    this.#beatMs = parts.failureTimeoutMs / BEATS_PER_TIMEOUT;
    this.#greeting = new Greeting(parts, {
      all: () => this.#sessions,
      fullFor: (name) => this.#byName.size + 1 >= LIMITS.nodes && !this.#byName.has(name),
      close: (session, reason) => this.#close(session, reason),
    });
    this.#dialer = new Dialer(network, {
      connected: (name) => name === identity.name || this.#byName.has(name),
      greet: (link, address) => new Promise((greeted) => this.#open(link, { address, greeted })),
      refused: (address, reason) => this.#greeting.refusals.note(address, reason),
      unreachable: (address, reason) =>
        log.info({ address, reason }, 'cannot reach a peer yet; will keep trying'),
      finished: () => this.changed(),
    });
  }

  start(): void {
    const { network, roster, clock, coordinator } = this.parts;
    network.accept(
      (link) => this.#open(link),
      (host, reason) => this.#greeting.refusals.note(host, reason),
    );
    const lookAround = () => {
      this.#dialAll();
      this.changed();
    };
    roster.changed.add(() => {
      for (const session of this.#byName.values())
        if (!this.#isIdle(session)) session.connection.send({ type: 'roster', entries: [...roster.entries] });
      lookAround();
    });
    coordinator.changed.add(lookAround);
    this.#stopTicks = every(clock, this.#beatMs, () => this.#tick());
    this.#dialAll();
    this.changed();
  }

  /** Closing the links is the hand-over: the others elect as soon as they see it. */
  stop(): void {
    this.#stopTicks?.();
    this.#stopTicks = undefined;
    this.#cancelNotice?.();
    this.guests.stop();
    for (const session of this.#sessions) this.#close(session, 'this node is stopping');
    this.announcement = { ...this.announcement, master: null, writable: false };
  }

  /** This node has looked for a sitting master long enough, and nobody holds it to be a duplicate. */
  get discovered(): boolean {
    const now = this.parts.clock.monotonic();
    if (this.#greeting.duplicateSinceMs !== undefined) return false;
    return this.#dialer.triedAll || now - this.#greeting.startedAtMs > this.parts.failureTimeoutMs;
  }

  /** How many nodes the seeds and this node are. A seed that has never answered counts as one more. */
  get seededNodes(): number {
    return new Set([
      this.identity.name,
      ...this.parts.seeds.map((address) => this.#dialer.nameAt(address) ?? address),
    ]).size;
  }

  get silentSeeds(): string[] {
    return this.parts.seeds.filter((address) => this.#dialer.nameAt(address) === undefined);
  }

  all(): Peer[] {
    return [...this.#byName.values()].flatMap((session) => session.peer ?? []);
  }

  get(name: string): Peer | undefined {
    return this.#byName.get(name)?.peer;
  }

  addressOf(name: string): string | undefined {
    return (
      this.#dialer.addressOf(name) ?? this.parts.roster.others.find((entry) => entry.name === name)?.address
    );
  }

  claim<Field extends keyof Announcement>(...fields: Field[]): Announcer<Field> {
    for (const field of fields) {
      if (this.#claimed.has(field)) throw new Error(`the announcement's ${field} has a writer already`);
      this.#claimed.add(field);
    }
    return (change) => this.#announce(change);
  }

  #announce(change: Partial<Announcement>): void {
    const fields = Object.keys(change) as (keyof Announcement)[];
    if (fields.every((field) => sameJson(this.announcement[field], change[field]))) return;
    this.announcement = { ...this.announcement, ...change };
    this.changed();
  }

  serve<Body, Row, ReplyBody, ReplyRow>(
    procedure: Procedure<Body, Row, ReplyBody, ReplyRow>,
    handler: Handler<Peer, Body, Row, ReplyBody, ReplyRow>,
  ): void {
    this.#handlers.add(procedure, handler);
  }

  onChange(listener: () => void, phase: Phase = 'decide'): void {
    this.#listeners.push({ phase, listener });
    this.#listeners.sort((a, b) => PHASES.indexOf(a.phase) - PHASES.indexOf(b.phase));
  }

  changed(): void {
    if (this.#cancelNotice || !this.#stopTicks) return;
    this.#cancelNotice = this.parts.clock.after(0, () => this.#notify());
  }

  #notify(): void {
    this.#cancelNotice?.();
    this.#cancelNotice = undefined;
    for (const { listener } of this.#listeners) listener();
    const electing = this.announcement.master === null;
    for (const session of this.#sessions) if (electing || !this.#isIdle(session)) this.#tell(session);
  }

  #tell(session: Session): void {
    if (!session.hello || session.told === this.announcement) return;
    session.told = this.announcement;
    session.connection.send({ type: 'announcement', announcement: this.announcement });
  }

  /**
   * A link between two followers, with nothing under way, to a node that the coordinator knows to be
   * alive. It carries no heartbeats, and news only once a beat: so traffic grows with the nodes, not their square.
   */
  #isIdle({ peer, connection, unanswered }: Session): boolean {
    if (!peer || unanswered || connection.busy || !this.parts.coordinator.vouchesFor(peer.identity.instance))
      return false;
    return ![this.identity.name, peer.identity.name].some((name) => name === this.announcement.master);
  }

  #dialAll(): void {
    if (!this.#stopTicks) return;
    for (const address of [...this.parts.seeds, ...this.parts.coordinator.addresses])
      this.#dialer.dial(address);
    for (const { address, name } of this.parts.roster.others) this.#dialer.dial(address, name);
  }

  #tick(): void {
    const { clock, failureTimeoutMs } = this.parts;
    const now = clock.monotonic();
    // Silence that falls in a stall of this process is no evidence against a peer.
    const stalledMs = Math.max(0, now - this.#lastTickMs - 2 * this.#beatMs);
    this.#lastTickMs = now;
    for (const session of this.#sessions) {
      const { connection } = session;
      connection.heardAtMs = Math.min(now, connection.heardAtMs + stalledMs);
      if (this.#isIdle(session)) {
        connection.heardAtMs = now;
        session.unanswered = session.told !== this.announcement;
        this.#tell(session);
      } else if (now - connection.heardAtMs > failureTimeoutMs)
        this.#close(session, `it was silent for ${failureTimeoutMs} ms`);
      else if (session.peer) connection.beat();
    }
    this.#greeting.refusals.expire();
    this.#dialAll();
    this.changed();
  }

  #open(link: Link, dialed?: Session['dialed']): void {
    const { clock, newId } = this.parts;
    const session: Session = { connection: new Connection(link, clock), dialed, linkId: newId() };
    this.#sessions.add(session);
    link.listen({
      message: (message) =>
        session.visit ? session.visit.message(message) : this.#receive(session, message),
      activity: () => {
        session.visit?.activity();
        session.connection.heardAtMs = clock.monotonic();
        session.unanswered = false;
      },
      closed: (reason) => (session.visit ? session.visit.closed(reason) : this.#close(session, reason)),
    });
    if (!this.#stopTicks) return this.#close(session, 'this node is stopping');
    this.#greeting.sayHello(session);
  }

  #close(session: Session, reason: string): void {
    if (!this.#sessions.delete(session)) return;
    session.connection.close(reason);
    session.dialed?.greeted(null);
    const name = session.peer?.identity.name;
    if (name === undefined || this.#byName.get(name) !== session) return;
    const spare = [...this.#sessions].find(
      (other) => other.peer?.identity.instance === session.peer?.identity.instance,
    );
    if (spare) this.#byName.set(name, spare);
    else this.#byName.delete(name);
    if (!spare && this.#stopTicks) this.parts.log.warn({ peer: name, reason }, 'lost a peer');
    this.changed();
  }

  #receive(session: Session, message: Message): void {
    const { connection, peer } = session;
    if (connection.closed) return;
    const mismatch = session.hello ? null : mismatchOf(message.head, this.parts.cluster);
    if (mismatch) return this.#greeting.refuse(session, 'mismatch', mismatch);
    const head = messageHead.safeParse(message.head).data;
    if (head?.type === 'visit' && !session.hello && !session.dialed) {
      this.#sessions.delete(session);
      session.visit = this.guests.admit(connection.link, head);
      return;
    }
    if (head?.type === 'hello' && !session.hello) {
      this.#greeting.hearHello(session, head);
      // A new peer acts on the first announcement, which must not predate what this node knows.
      if (this.#stopTicks) this.#notify();
      return this.#tell(session);
    }
    if (head?.type === 'announcement' && session.hello)
      return this.#announced(session, session.hello.identity, head.announcement);
    if (head?.type === 'refusal') return this.#greeting.hearRefusal(session, head);
    if (!head || !peer)
      return this.#greeting.refuse(session, 'mismatch', 'a message was malformed or out of turn');
    if (head.type === 'heartbeat') {
      connection.hearBeat(head);
      if (head.asks && this.#isIdle(session)) connection.beat(false);
    } else if (head.type === 'roster') this.#mergeRoster(head);
    else this.#handlers.receive(peer, peer.identity.name, head, message);
  }

  #mergeRoster({ entries }: Extract<MessageHead, { type: 'roster' }>): void {
    this.parts.roster.merge(
      entries.map((entry) =>
        entry.retired && this.#byName.has(entry.name)
          ? { ...entry, generation: entry.generation + 1, retired: false }
          : entry,
      ),
    );
  }

  #announced(session: Session, identity: Identity, announcement: Announcement): void {
    this.changed();
    if (session.peer) {
      session.peer.announcement = announcement;
      return;
    }
    const { roster, clock, log } = this.parts;
    const { connection, dialed } = session;
    session.peer = { identity, connection, announcement };
    const rival = this.#byName.get(identity.name);
    const [kept, spare] = rival && rival.linkId < session.linkId ? [rival, session] : [session, rival];
    this.#byName.set(identity.name, kept);
    // Not at once: the other side may not have both links yet, and would take this for our death.
    if (spare)
      clock.after(
        2 * this.#beatMs,
        () => this.#byName.get(identity.name) !== spare && this.#close(spare, 'another link serves'),
      );
    else log.info({ peer: identity.name }, 'connected to a peer');
    const { host, port } = splitAddress(identity.address);
    roster.met(identity.name, joinAddress(host || connection.link.remoteHost, port), clock.now());
    connection.send({ type: 'roster', entries: [...roster.entries] });
    connection.beat();
    this.#greeting.refusals.expire(dialed?.address, connection.link.remoteHost);
    dialed?.greeted(identity.name);
  }
}
