import { forEachPaced, pause } from '../base/clock.js';
import { describeForeign, foreignPeers } from '../cluster/membership/foreign-nodes.js';
import { isMaster, masterPeer, type Peer } from '../cluster/membership/peers.js';
import { areForeign, areUnrelated } from '../cluster/membership/precedence.js';
import { procedure, shape } from '../cluster/protocol.js';
import { itemRow } from '../cluster/schemas.js';
import type { Master } from '../master/master.js';
import { causeOf, codeOf, DeploysyncError, diskFaultOf, messageOf } from '../base/errors.js';
import { isFile, type Item } from '../repository/item.js';
import { fromRow, toRow } from '../repository/item-row.js';
import { LIMITS } from '../base/limits.js';
import {
  carryOut,
  order,
  receipt,
  refuseIfImmutable,
  type Order,
  type OrderParts,
  type Receipt,
} from './orders.js';

const ORDER = procedure('order', shape(order, itemRow), shape(receipt), LIMITS.commitRequestMs);

const RETRY_MS = 100;
/** These pass with an election. */
const PASSING = new Set(['disconnected', 'not-master', 'no-master', 'moved']);

export interface DeployServiceParts extends OrderParts {
  readonly master: Master;
  readonly failureTimeoutMs: number;
}

/** Takes orders on any node, and has the master carry them out. */
export class DeployService {
  constructor(private readonly parts: DeployServiceParts) {
    parts.peers.serve(ORDER, async ({ body, rows }, peer) => {
      if (areForeign(parts.peers, peer))
        throw new DeploysyncError('foreign-history', describeForeign(parts.peers, [peer]));
      const items: Item[] = [];
      await forEachPaced(parts.clock, rows, (row) => items.push(fromRow(row)));
      try {
        return { body: await this.#asMaster(body, items, peer) };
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
  precheck(cause: Order['cause']): void {
    const { peers, replica } = this.parts;
    refuseIfImmutable(this.parts, cause);
    // Only under etcd does a foreign master leave this node without one.
    const foreign = peers.identity.fenced && peers.announcement.master === null ? foreignPeers(peers) : [];
    if (foreign.some(({ identity, announcement }) => announcement.master === identity.name))
      throw new DeploysyncError('foreign-history', describeForeign(peers, foreign));
    const master = masterPeer(peers);
    if (master) refuseIfImmutable({ peers: master, replica }, cause);
  }

  /** The items' bytes must be in this node's store. An order outlasts a failover, and is carried out once. */
  async place(given: Order, items: readonly Item[] = []): Promise<Receipt> {
    const { clock, failureTimeoutMs } = this.parts;
    this.precheck(given.cause);
    for (let retries = 0; ; retries++) {
      try {
        return await this.#send(given, items);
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

  async #send(given: Order, items: readonly Item[]): Promise<Receipt> {
    const { peers } = this.parts;
    if (isMaster(peers)) return this.#asMaster(given, items);
    const master = masterPeer(peers);
    if (!master) throw new DeploysyncError('no-master', 'the cluster has no master');
    if (areUnrelated(peers, master))
      throw new DeploysyncError(
        'moved',
        `this node and the master ${master.identity.name} have yet to agree on one history`,
      );
    return (await master.connection.request(ORDER, { body: given, rows: items.map(toRow) })).body;
  }

  async #asMaster(given: Order, items: readonly Item[], source?: Peer): Promise<Receipt> {
    const { master, content, peers } = this.parts;
    // Outside the queue, so that a large upload holds up nobody else.
    if (source && isMaster(peers)) await content.fetch(items.filter(isFile), source);
    return master.change((committer) => carryOut(this.parts, committer, given, items, source));
  }
}
