import { abridge } from '../base/abridge.js';
import { pause, type Clock } from '../base/clock.js';
import { codeOf, DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Peer, Peers } from '../cluster/membership/peers.js';
import { FOUND, OFFER, OFFERED } from '../cluster/protocol.js';
import type { Listings } from '../cluster/transfer/listings.js';
import {
  toOfferRow,
  type Below,
  type FoundingVerdict,
  type Offer,
  type Ruling,
  type Verdict,
} from '../cluster/transfer/offer.js';
import type { Replication } from '../cluster/transfer/replication.js';
import { unlessUnknown } from '../cluster/transport/connection.js';
import { isBookkeeping } from '../repository/bookkeeping.js';
import { Cell, withSnapshot, type Database } from '../repository/index/database.js';
import { pagesOf } from '../repository/index/paged-list.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import { hasSeen } from '../repository/version.js';
import type { Outbox, PendingOffer } from './outbox.js';
import type { Publisher } from './publisher.js';
import type { Repairs } from './repairs.js';
import type { WaitingEdits } from './waiting-edits.js';
import { offeredBelow } from './whole-deployments.js';

export interface OfferSenderParts {
  readonly database: Database;
  readonly peers: Peers;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly replication: Replication;
  readonly listings: Listings;
  readonly clock: Clock;
  readonly outbox: Outbox;
  readonly publisher: Publisher;
  readonly repairs: Repairs;
  readonly waiting: WaitingEdits;
  /** This node's own master logic. */
  readonly own: {
    offer(offer: Offer): Promise<Verdict>;
    found(offer: Offer, below: Below): Promise<FoundingVerdict>;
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
    parts.peers.serve(OFFERED, ({ body: version }) => {
      const { pending } = parts.outbox;
      if (pending?.version !== version || !pending.whole)
        throw new DeploysyncError('moved', 'the offer has been taken back');
      const { whole } = pending;
      return parts.listings.begin(() => {
        const placed = parts.placement.snapshot();
        return {
          items: offeredBelow(placed, whole, version, parts.replica.ignores),
          close: () => placed.close(),
        };
      });
    });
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
    const posted = this.parts.outbox.pending;
    if (!posted || this.parts.publisher.refounded) return;
    if (hasSeen(replica.seen, posted.version)) return this.parts.outbox.close(posted, null);
    const mayFound = posted.whole && !replica.head && !refusal && !posted.aborted;
    if (mayFound && (await this.#found(posted, master))) return;
    const pending = posted.whole ? await this.parts.outbox.itemize(posted, LIMITS.itemsPerChange) : posted;
    if (!pending) return this.parts.publisher.withdrawWhole(posted);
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

  /** Founds the cluster with an offer that has whole deployments. False if the master needs all its edits in a list. */
  async #found(pending: PendingOffer, master: Peer | undefined): Promise<boolean> {
    const { replica, placement, replication, outbox, own, clock } = this.parts;
    const { whole = [], version } = pending;
    const tops = whole.flatMap((name) => placement.get(name) ?? []);
    const edits = [
      ...pending.edits,
      ...tops.map(({ item }) => ({ item: { ...item, version }, before: null })),
    ];
    const { differences, ...heading } = outbox.offerOf({ ...pending, edits });
    const below: Below = (take) =>
      withSnapshot(placement, async (placed) => {
        for (const page of pagesOf(
          offeredBelow(placed, whole, version, replica.ignores),
          LIMITS.itemsPerPage,
        )) {
          take(page);
          await pause(clock, 0);
        }
      });
    const unanswered = this.#unanswered;
    this.#unanswered = version;
    const verdict = master
      ? await master.connection
          .request(FOUND, { body: heading, rows: differences.map(toOfferRow) })
          .then(({ body }) => body, unlessUnknown)
      : await own.found({ ...heading, differences }, below);
    this.#unanswered = unanswered;
    if (verdict === null || verdict === 'plain') return false;
    if (master && verdict !== 'behind') await replication.pull(master);
    if (!hasSeen(replica.seen, version)) throw new DeploysyncError('moved', 'the records changed meanwhile');
    await outbox.close(pending, new Map());
    return true;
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
