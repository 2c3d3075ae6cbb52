import { forEachPaced } from '../base/clock.js';
import { fetchLoaded } from '../cluster/transfer/fetch-loaded.js';
import { readListing } from '../cluster/transfer/listings.js';
import {
  fromOfferRow,
  type Below,
  type FoundingVerdict,
  type Offer,
  type Ruling,
  type Verdict,
} from '../cluster/transfer/offer.js';
import { isMaster, type Peer } from '../cluster/membership/peers.js';
import { FOUND, MEET, OFFER, OFFERED } from '../cluster/protocol.js';
import type { Comparison } from '../cluster/transfer/replication.js';
import { pathOf, type Difference } from '../repository/difference.js';
import { codeOf, DeploysyncError, messageOf } from '../base/errors.js';
import { deploymentsIn } from '../repository/index/open-rollouts.js';
import { rulesOf } from '../repository/ignore-rules.js';
import { isDirectory, isFile, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { deploymentOf, parentOf } from '../repository/path.js';
import { ancestorsOf } from '../repository/shared-paths.js';
import { hasSeen, seenOf } from '../repository/version.js';
import { commitAgreedRules, newRulesAgreed, type RulesParts } from './agreed-rules.js';
import { arbitrate, type ArbiterContext } from './arbiter.js';
import { ChangeQueue, type Waiter } from './change-queue.js';
import { Held, type Draft } from './commit-gate.js';
import { notMaster, type CommitLock } from './commit-lock.js';
import type { Committer, CommitterParts, Slot } from './committer.js';
import { describeChanges } from './describe-changes.js';
import { meet, takeIn, type MeetParts } from './meet.js';
import { reconcile, type Outcome } from './reconcile.js';

export interface MasterParts
  extends Pick<CommitterParts, 'backingStores' | 'time'>, RulesParts, Omit<MeetParts, 'givenUp' | 'waiting'> {
  readonly lock: CommitLock;
}

/** An offer, or for a dry run the records of a merge. */
type Proposal = Omit<Offer, 'head' | 'occasion'> & Pick<ArbiterContext, 'occasion'>;

/** What a node does while it is the master. */
export class Master {
  readonly #committer: Committer;
  readonly #meeting: MeetParts;
  readonly #waiting: ChangeQueue;
  #changingRules = false;

  constructor(
    committer: Committer,
    private readonly parts: MasterParts,
  ) {
    const { peers, replica, clock } = parts;
    this.#committer = committer;
    this.#meeting = { ...parts, givenUp: new Set<string>(), waiting: new WeakMap() };
    const announce = peers.claim('queued', 'commitsPaused');
    this.#waiting = new ChangeQueue(clock, (queued) => announce({ queued }));
    peers.serve(MEET, async ({ body }, peer) => ({
      body: await this.parts.lock.asMaster(() => meet(this.#meeting, this.#committer, peer, body)),
    }));
    peers.serve(OFFER, async ({ body, rows }, peer) => {
      // Our records may move while this waits; `#isCurrent` then turns the offer back.
      const differences: Difference[] = [];
      const reached = body.head === null || hasSeen(replica.seen, body.head);
      await forEachPaced(clock, rows, (row) => differences.push(fromOfferRow(row, replica)));
      const verdict = reached ? await this.offer({ ...body, differences }, peer) : 'behind';
      return verdict === 'behind' || 'later' in verdict
        ? { body: verdict }
        : { body: { head: verdict.head }, rows: [...verdict.rejected] };
    });
    peers.serve(FOUND, async ({ body, rows }, peer) => {
      const differences = rows.map((row) => fromOfferRow(row, replica));
      const below: Below = async (take) =>
        readListing(peer, await peer.connection.request(OFFERED, { body: body.version }), take);
      return { body: await this.found({ ...body, differences }, below, peer) };
    });
    peers.onChange(() => {
      announce({ commitsPaused: isMaster(peers) && this.#paused });
      if (isMaster(peers)) this.#waiting.advance();
      else if (this.#waiting.any) this.#waiting.cancel(null, notMaster());
      this.#followAgreedRules();
    });
  }

  async stop(): Promise<void> {
    this.#waiting.cancel(null, notMaster());
    await this.parts.lock.idle();
  }

  get #paused(): boolean {
    return this.parts.backingStores?.holding ?? false;
  }

  /** Fast-forwards to, or merges, a history that no peer has brought. */
  takeIn(compare: () => Promise<Comparison>): Promise<void> {
    return this.parts.lock.asMaster(async () =>
      takeIn(this.#meeting, this.#committer, await compare(), null),
    );
  }

  /** Runs `work` in its turn, once nothing holds it back. It is how other parts of the agent commit. */
  change<Result>(work: (committer: Committer) => Promise<Result>, waiter: Waiter = {}): Promise<Result> {
    if (!isMaster(this.parts.peers)) return Promise.reject(notMaster());
    const obstacle = () => (this.#paused ? new Held().message : (waiter.obstacle?.() ?? null));
    const attempt = () =>
      this.commitNow((committer) => {
        const reason = obstacle();
        return reason === null ? work(committer) : Promise.reject(new Held(reason));
      });
    return this.#waiting.add(attempt, { ...waiter, obstacle });
  }

  /** For what waits for no other change. */
  commitNow<Result>(work: (committer: Committer) => Promise<Result>): Promise<Result> {
    return this.parts.lock.asMaster(() => work(this.#committer));
  }

  /** Refuses a change that is waiting. False if there is none of that id. */
  cancel(id: string, error: Error): boolean {
    return this.#waiting.cancel(id, error);
  }

  /** Rules on an offer from a peer, or with no `source` from this node. */
  async offer(offer: Offer, source?: Peer): Promise<Verdict> {
    const { replica, content, peers } = this.parts;
    // The other differences are records that the node has yet to apply, which may be all of them.
    if (offer.differences.filter(({ theirsNew }) => theirsNew).length > LIMITS.itemsPerChange) {
      throw new DeploysyncError('too-many-items', `a change holds at most ${LIMITS.itemsPerChange} items`);
    }
    // Outside the queue, so that a large upload holds up nobody else. A live edit is seldom rejected.
    if (source && offer.occasion === 'live' && isMaster(peers) && !peers.identity.immutable) {
      await content.fetch(
        offer.differences.flatMap(({ theirs, theirsNew }) => (theirsNew && isFile(theirs) ? [theirs] : [])),
        source,
      );
    }
    let changed: string[] = [];
    return this.parts.lock
      .asMaster<Verdict>(async () => {
        if (!this.#isCurrent(offer)) return 'behind';
        const slot = this.#committer.slot();
        const draft = await this.#draftOf(offer, slot, source);
        const { outcome } = draft;
        if (outcome.changes.size === 0) this.#committer.record(outcome);
        else {
          changed = [...deploymentsIn(outcome.changes)];
          if (this.#paused) throw new Held();
          await this.#committer.commit(slot, draft);
        }
        return { head: replica.headId, rejected: outcome.rejected };
      })
      .catch((error: unknown) =>
        codeOf(error) === 'held' ? { later: changed } : Promise.reject(error as Error),
      );
  }

  async #draftOf(offer: Offer, { id }: Slot, source?: Peer): Promise<Draft & { outcome: Outcome }> {
    const { replica, peers } = this.parts;
    const { identity } = source ?? peers;
    const founds = replica.head === null;
    const outcome = await this.#arbitrate(offer, identity.name, { version: id, source });
    return {
      outcome,
      cause: 'edit',
      // What a node founds with at its start has nothing to go back to, and its server may not be up.
      checked: !founds || offer.occasion === 'live',
      origin: identity.name,
      message: describeChanges(outcome.changes, replica),
      saw: seenOf(offer.version),
      source,
      ignore: founds ? { ...rulesOf(identity), version: id } : undefined,
    };
  }

  /** Founds the cluster with an offer that is too large to hold. At a founding every addition is accepted. */
  found(offer: Offer, below: Below, source?: Peer): Promise<FoundingVerdict> {
    const { replica, gate, backingStores, lock } = this.parts;
    return lock.asMaster(async () => {
      if (replica.head) return 'behind';
      const slot = this.#committer.slot();
      const draft = await this.#draftOf(offer, slot, source);
      const { changes } = draft.outcome;
      // A store is given all changes at once, and a rollout holds all its paths.
      if (backingStores || changes.size === 0 || gate.admit(slot.id, draft, changes)) return 'plain';
      const load = replica.beginLoad();
      await below((items) => load.add(items));
      const tree = { isSound: true, lastParent: '' };
      const check = ({ relativePath: path, removed }: Item) => {
        const parent = parentOf(path);
        const hasParent = parent === tree.lastParent || isDirectory(changes.get(parent) ?? load.get(parent));
        tree.isSound &&= parent !== '' && hasParent && !removed && !changes.has(path);
        tree.lastParent = parent;
      };
      // An ordinary offer says what is wrong with it, and has bytes that are lacking read again.
      if ((await fetchLoaded(this.parts, load, source, check)) || !tree.isSound) return 'plain';
      await this.#committer.commit(slot, { ...draft, load });
      return { head: replica.headId };
    });
  }

  /** What `offer` would decide on `node`'s differences from the records as they are now. It changes nothing. */
  preview(offer: Proposal, node: string): Promise<Outcome> {
    return this.#arbitrate(offer, node, { version: offer.version, dry: true });
  }

  /** Rejects this node's own offer. That changes no record, so it needs no master. */
  refuse({ differences, occasion, withoutRecords, version, head }: Offer, refusal: string): Ruling {
    const { peers, policy, conflictScope, time } = this.parts;
    const outcome = reconcile(differences, {
      occasion,
      node: peers.identity.name,
      policy,
      conflictScope,
      refusal,
      version,
      now: time.now(),
      ...(withoutRecords && { withoutRecords: this.#known }),
    });
    this.#committer.record({ ...outcome, conflicts: [] });
    return { head, rejected: outcome.rejected };
  }

  readonly #known = { knows: (deployment: string) => this.parts.replica.get(deployment) !== null };

  #arbitrate(offer: Proposal, node: string, rest: Pick<ArbiterContext, 'version' | 'source' | 'dry'>) {
    const { replica, peers, time } = this.parts;
    const founds = replica.head === null;
    // A merge is put to the policy, in an immutable cluster too.
    const refuses = peers.identity.immutable && !founds && offer.occasion !== 'merge';
    return arbitrate(this.parts, offer.differences, {
      ...rest,
      node,
      now: time.now(),
      occasion: founds ? 'live' : offer.occasion,
      refusal: refuses ? 'the cluster is immutable' : undefined,
      withoutRecords: offer.withoutRecords && !founds ? this.#known : undefined,
    });
  }

  /** The offer is new, and nothing that it rests on has changed since its node last caught up. */
  #isCurrent({ head, version, differences }: Offer): boolean {
    const { replica } = this.parts;
    if (hasSeen(replica.seen, version)) return false;
    if (head === replica.headId) return true;
    if (head === null || !replica.head || !hasSeen(replica.seen, head)) return false;
    const steps = replica.history.stepsBetween(head, replica.head.id, LIMITS.itemsPerChange);
    const paths = new Set(differences.map(pathOf));
    const offered = new Set([...paths].map(deploymentOf));
    const above = new Set(replica.sharesAny ? [...paths].flatMap(ancestorsOf) : []);
    // Uploads come all the time, and must not turn every other offer back.
    const meets = (path: string, item: Item | null) =>
      paths.has(path) ||
      (above.has(path) && !isDirectory(item)) ||
      ancestorsOf(path).some((each) => paths.has(each));
    return (
      steps?.every(
        ({ revision, changes }) =>
          revision.parents.length === 1 &&
          revision.ignore.version !== revision.id &&
          ![...changes].some(
            ([path, item]) =>
              offered.has(deploymentOf(path)) &&
              (revision.minor !== 'data' ||
                !replica.shares(path, item?.directory ?? false) ||
                meets(path, item)),
          ),
      ) ?? false
    );
  }

  #followAgreedRules(): void {
    if (this.#changingRules || !newRulesAgreed(this.parts)) return;
    this.#changingRules = true;
    this.parts.lock
      .asMaster(() => commitAgreedRules(this.parts, this.#committer))
      .catch((error: unknown) =>
        this.parts.log.debug({ reason: messageOf(error) }, 'could not change the ignore rules yet'),
      )
      .finally(() => (this.#changingRules = false));
  }
}
