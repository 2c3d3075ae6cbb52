import { abridge } from '../base/abridge.js';
import { codeOf, DeploysyncError } from '../base/errors.js';
import type { Peer, Peers } from '../cluster/membership/peers.js';
import { OFFER } from '../cluster/protocol.js';
import { toOfferRow, type Offer, type Ruling, type Verdict } from '../cluster/transfer/offer.js';
import type { Replication } from '../cluster/transfer/replication.js';
import { isBookkeeping } from '../repository/bookkeeping.js';
import { Cell, type Database } from '../repository/index/database.js';
import type { Replica } from '../repository/index/replica.js';
import { hasSeen } from '../repository/version.js';
import type { Outbox, PendingOffer } from './outbox.js';
import type { Publisher } from './publisher.js';
import type { Repairs } from './repairs.js';
import type { WaitingEdits } from './waiting-edits.js';

export interface OfferSenderParts {
  readonly database: Database;
  readonly peers: Peers;
  readonly replica: Replica;
  readonly replication: Replication;
  readonly outbox: Outbox;
  readonly publisher: Publisher;
  readonly repairs: Repairs;
  readonly waiting: WaitingEdits;
  /** This node's own master logic. */
  readonly own: {
    offer(offer: Offer): Promise<Verdict>;
    refuse(offer: Offer, reason: string): Ruling;
  };
}

interface Deferred {
  readonly offer: PendingOffer;
  /** The deployments that the master would have changed. */
  readonly changes: readonly string[];
}

/** Takes the offer in the outbox to the master, and deals with its answer. */
export class OfferSender {
  /** Set while the last edit made here is one that the cluster did not take. `number` is the head's at the time. */
  readonly rejection: Cell<{ number: number; reason: string } | null>;
  /** The master has told this offer to come back later. */
  #deferred?: Deferred;
  /** The version of an offer that was sent and got no answer, so that some master may have committed it. */
  #unanswered?: string;

  constructor(private readonly parts: OfferSenderParts) {
    this.rejection = new Cell(parts.database, 'rejection', null as OfferSender['rejection']['value']);
    this.#unanswered = parts.outbox.pending?.version;
  }

  /** There is an offer that the master has neither ruled on nor told to wait. */
  get awaitsAnswer(): boolean {
    const { pending } = this.parts.outbox;
    return pending !== null && pending !== this.#deferred?.offer;
  }

  /** An operator has aborted this deployment's edit, so its offer is taken back even if it was once unanswered. */
  giveUp(deployment: string): void {
    if (this.#deferred?.changes.includes(deployment)) this.#unanswered = undefined;
  }

  /** Sends the offer in the outbox, if there is one, until the master has ruled on it. */
  async deliver(master: Peer | undefined, refusal: string | null): Promise<void> {
    const { replica, replication } = this.parts;
    const { pending } = this.parts.outbox;
    if (!pending || this.parts.publisher.refounded) return;
    if (hasSeen(replica.seen, pending.version)) return this.parts.outbox.close(pending, null);
    if (this.#deferred?.offer === pending && !this.#mayResend(this.#deferred, master)) return;
    const unanswered = this.#unanswered;
    this.#unanswered = pending.version;
    const verdict = await this.#send(pending, master, refusal).catch((error: unknown) => {
      if (codeOf(error) === 'content-unavailable') this.parts.publisher.withdraw(pending);
      throw error;
    });
    if (verdict === 'behind' || 'later' in verdict) this.#unanswered = unanswered;
    if (verdict !== 'behind' && 'later' in verdict) {
      this.#deferred = { offer: pending, changes: verdict.later };
      return void this.#mayResend(this.#deferred, master);
    }
    const reached = () =>
      verdict !== 'behind' && (verdict.head === null || hasSeen(replica.seen, verdict.head));
    if (master && !reached()) await replication.pull(master);
    if (verdict === 'behind' || !reached())
      throw new DeploysyncError('moved', 'the records changed meanwhile');
    this.#noteVerdict(pending, verdict.rejected);
    await this.parts.outbox.close(pending, verdict.rejected);
  }

  /** An offer that waits for a rollout or a freeze is taken back if that is safe, to make room for other deployments' edits. */
  #mayResend({ offer, changes }: Deferred, master: Peer | undefined): boolean {
    // Data waits only for a store, or where it comes with a removed directory.
    const held = this.parts.waiting.hold(changes);
    if (held && this.#unanswered !== offer.version) this.parts.publisher.withdraw(offer);
    return !held && !(master ?? this.parts.peers).announcement.commitsPaused;
  }

  #noteVerdict(
    { edits, damaged, withoutRecords, data }: PendingOffer,
    rejected: ReadonlyMap<string, string>,
  ): void {
    if (damaged || withoutRecords || data || edits.every(({ item }) => isBookkeeping(item.relativePath)))
      return;
    const path = edits.find(({ item }) => rejected.has(item.relativePath))?.item.relativePath;
    const number = this.parts.replica.head?.number ?? 0;
    if (path !== undefined)
      this.rejection.set({ number, reason: abridge(`${path}: ${rejected.get(path) ?? ''}`) });
    else if (this.rejection.value) this.rejection.set(null);
  }

  async #send(pending: PendingOffer, master: Peer | undefined, given: string | null): Promise<Verdict> {
    const offer = this.parts.outbox.offerOf(pending);
    const { own } = this.parts;
    if (pending.damaged)
      return {
        head: offer.head,
        rejected: this.parts.repairs.refuse(offer, (part, reason) => own.refuse(part, reason).rejected),
      };
    const refusal = pending.aborted ? 'an operator aborted the edit while it waited' : given;
    if (refusal) return own.refuse(offer, refusal);
    if (!master) return own.offer(offer);
    const { differences, ...heading } = offer;
    const { body, rows } = await master.connection.request(OFFER, {
      body: heading,
      rows: differences.map(toOfferRow),
    });
    return body === 'behind' || 'later' in body ? body : { head: body.head, rejected: new Map(rows) };
  }
}
