import { forEachPaced, pause } from '../base/clock.js';
import { describeForeign, foreignPeers } from '../cluster/membership/foreign-nodes.js';
import { isMaster, masterPeer, type Peer } from '../cluster/membership/peers.js';
import { areForeign, areUnrelated } from '../cluster/membership/precedence.js';
import { procedure, shape, type Procedure } from '../cluster/protocol.js';
import { itemRow } from '../cluster/schemas.js';
import type { Master } from '../master/master.js';
import { causeOf, codeOf, DeploysyncError, diskFaultOf, messageOf } from '../base/errors.js';
import { isFile, type Item } from '../repository/item.js';
import { fromRow, toRow, type ItemRow } from '../repository/item-row.js';
import { LIMITS } from '../base/limits.js';
import { dryRun, rehearse, type DryRun } from './dry-run.js';
import {
  carryOut,
  draftFor,
  order,
  receipt,
  refuseIfImmutable,
  type Order,
  type OrderParts,
  type Receipt,
} from './orders.js';

const ORDER = procedure('order', shape(order, itemRow), shape(receipt), LIMITS.commitRequestMs);
const REHEARSE = procedure('rehearse-order', shape(order, itemRow), shape(dryRun));

const RETRY_MS = 100;
/** These pass with an election. */
const PASSING = new Set(['disconnected', 'not-master', 'no-master', 'moved']);

export interface DeployServiceParts extends OrderParts {
  readonly master: Master;
  readonly failureTimeoutMs: number;
}

type Asked<Result> = Procedure<Order, ItemRow, Result, never>;
type Answer<Result> = (given: Order, items: readonly Item[], source?: Peer) => Promise<Result>;

/** Takes orders on any node, and has the master carry them out. */
export class DeployService {
  constructor(private readonly parts: DeployServiceParts) {
    this.#serve(ORDER, (...given) => this.#asMaster(...given));
    this.#serve(REHEARSE, (...given) => this.#rehearse(...given));
  }

  #serve<Result>(asked: Asked<Result>, answer: Answer<Result>): void {
    const { parts } = this;
    parts.peers.serve(asked, async ({ body, rows }, peer) => {
      if (areForeign(parts.peers, peer))
        throw new DeploysyncError('foreign-history', describeForeign(parts.peers, [peer]));
      const items: Item[] = [];
      await forEachPaced(parts.clock, rows, (row) => items.push(fromRow(row)));
      try {
        return { body: await answer(body, items, peer) };
      } catch (error) {
        // A system's own code does not cross the wire.
        const fault = diskFaultOf(error);
        throw fault
          ? new DeploysyncError(fault, `the master cannot store the change: ${causeOf(error)}`)
          : error;
      }
    });
  }

  /** Throws what is sure to refuse the order, so that nothing is uploaded in vain. */
  precheck({ cause, ignoreFreeze }: Pick<Order, 'cause' | 'ignoreFreeze'>): void {
    const { peers, replica, releases } = this.parts;
    refuseIfImmutable(this.parts, cause);
    if (!ignoreFreeze) releases.gate.refuseIfFrozen(cause);
    // Only under etcd does a foreign master leave this node without one.
    const foreign = peers.identity.fenced && peers.announcement.master === null ? foreignPeers(peers) : [];
    if (foreign.some(({ identity, announcement }) => announcement.master === identity.name))
      throw new DeploysyncError('foreign-history', describeForeign(peers, foreign));
    const master = masterPeer(peers);
    if (master) refuseIfImmutable({ peers: master, replica }, cause);
  }

  /** The items' bytes must be in this node's store. An order outlasts a failover, and is carried out once. */
  place(given: Order, items: readonly Item[] = []): Promise<Receipt> {
    return this.#insist(given, () => this.#send(ORDER, (...own) => this.#asMaster(...own), given, items));
  }

  /** What `place` would do. It changes nothing. */
  rehearse(given: Order, items: readonly Item[] = []): Promise<DryRun> {
    return this.#insist(given, () => this.#send(REHEARSE, (...own) => this.#rehearse(...own), given, items));
  }

  async #insist<Result>(given: Order, send: () => Promise<Result>): Promise<Result> {
    const { clock, failureTimeoutMs } = this.parts;
    this.precheck(given);
    for (let retries = 0; ; retries++) {
      try {
        return await send();
      } catch (error) {
        if (!PASSING.has(codeOf(error) ?? '')) throw error;
        if (retries * RETRY_MS > 4 * failureTimeoutMs + LIMITS.handshakeMs)
          throw new DeploysyncError(
            'no-master',
            `${messageOf(error)}; "deploysync history" shows whether the change was made`,
          );
        await pause(clock, RETRY_MS);
      }
    }
  }

  async #send<Result>(
    asked: Asked<Result>,
    own: Answer<Result>,
    given: Order,
    items: readonly Item[],
  ): Promise<Result> {
    const { peers } = this.parts;
    if (isMaster(peers)) return own(given, items);
    const master = masterPeer(peers);
    if (!master) throw new DeploysyncError('no-master', 'the cluster has no master');
    if (areUnrelated(peers, master))
      throw new DeploysyncError(
        'moved',
        `this node and the master ${master.identity.name} have yet to agree on one history`,
      );
    return (await master.connection.request(asked, { body: given, rows: items.map(toRow) })).body;
  }

  async #asMaster(given: Order, items: readonly Item[], source?: Peer): Promise<Receipt> {
    const { master, content, peers, replica, releases } = this.parts;
    // Outside the queue, so that a large upload holds up nobody else.
    if (source && isMaster(peers)) await content.fetch(items.filter(isFile), source);
    const { cause } = given;
    // A rollback waits for no rollout: it aborts those in its way.
    const deployments = cause === 'rollback' ? [] : (given.deployments ?? replica.deployments());
    return master.change((committer) => carryOut(this.parts, committer, given, items, source), {
      id: `${cause}:${given.id.slice(0, 8)}`,
      cause,
      node: (source ?? peers).identity.name,
      deployments,
      obstacle: () => releases.gate.obstacleTo(cause, deployments),
      mostWaitMs: LIMITS.queuedMs,
    });
  }

  #rehearse(given: Order, items: readonly Item[], source?: Peer): Promise<DryRun> {
    const origin = (source ?? this.parts.peers).identity.name;
    return this.parts.master.commitNow(async (committer) =>
      rehearse(this.parts, await draftFor(this.parts, given, items, { slot: committer.slot(), origin })),
    );
  }
}
