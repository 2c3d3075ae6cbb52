import type { Supplier } from '../cluster/transfer/content.js';
import type { Guest } from '../cluster/membership/guests.js';
import { isMaster, masterPeer, type Peers } from '../cluster/membership/peers.js';
import { OBJECTS } from '../cluster/protocol.js';
import type { ReleaseGate } from '../release/release-gate.js';
import type { Master } from '../master/master.js';
import { DeploysyncError, isDiskFull } from '../base/errors.js';
import { ignoreRules } from '../repository/ignore-rules.js';
import { Knowledge } from '../repository/index/knowledge.js';
import type { ItemRow } from '../repository/item-row.js';
import { LIMITS } from '../base/limits.js';
import { codeAmong } from '../repository/shared-paths.js';
import type { Leases } from '../repository/store/leases.js';
import { Backlog } from './backlog.js';
import { heldFromStranger, isTrusted, noteFounding, trust } from './foundings.js';
import { EXCHANGE, PASSED_ON, type Batch, type Call, type Reply } from './protocol.js';
import { withheldIn } from './pack-batch.js';
import { afterRollout, type Obstacle } from './screen.js';
import { newsIn } from './site-differences.js';
import { takeBatch, type TakeParts } from './take-batch.js';
import { fetchParcels, unpackBatch, type Unpacked } from './unpack-batch.js';

export interface ReceiverParts extends TakeParts {
  readonly settings: string;
  readonly peers: Peers;
  readonly master: Master;
  readonly gate: ReleaseGate;
  readonly leases?: Leases;
  /** A site has called; with a reason if it was turned away. */
  readonly heard: (site: string, mismatch: string | null) => void;
}

interface Caller {
  /** The name under which this node passes its master's requests for content on to the site. */
  readonly objects: string;
  readonly listed: Map<string, string>;
  /** Apart from the sender's, as a batch may be older than the last reply. */
  readonly backlog: Backlog;
  busy: boolean;
}

const mismatch = (message: string) => new DeploysyncError('mismatch', message);

/** A node with no `site` says so, rather than that it knows no such request. */
export function refuseSites({ guests }: Peers): void {
  guests.serve(EXCHANGE, ({ body }) => {
    throw mismatch(`that node has no site in its config; give its cluster site.name: ${body.to}`);
  });
}

/** Answers other sites on any node, and has the master take what they send. */
export class Receiver {
  readonly #callers = new Map<string, Caller>();

  constructor(private readonly parts: ReceiverParts) {
    const { peers } = parts;
    peers.onChange(() => {
      if (!isMaster(peers)) for (const { backlog } of this.#callers.values()) backlog.forget();
    });
    peers.guests.serve(EXCHANGE, async ({ body, rows }, guest) => ({
      body: await (isMaster(peers) ? this.#answer(body, rows, guest) : this.#passOn(body, rows, guest)),
    }));
    peers.serve(PASSED_ON, async ({ body: { call, objects }, rows }, { connection }) => ({
      body: await this.#answer(call, rows, {
        connection: {
          slow: true,
          request: (asked, payload) => connection.request({ ...asked, name: objects }, payload),
        },
      }),
    }));
  }

  #callerOf({ from, to }: Call): Caller {
    const { site } = this.parts;
    if (to !== site) throw mismatch(`that node is of site ${site}, not ${to}; correct site.remotes`);
    if (from === site) throw mismatch(`both sites are named ${site}; give each its own site.name`);
    const known = this.#callers.get(from);
    if (known) return known;
    if (this.#callers.size >= LIMITS.sites) throw mismatch(`at most ${LIMITS.sites} sites can send to one`);
    const caller = {
      objects: `site-objects-${this.#callers.size}`,
      listed: new Map<string, string>(),
      backlog: new Backlog(this.parts),
      busy: false,
    };
    this.#callers.set(from, caller);
    return caller;
  }

  /** Content goes through this node without being stored, and so crosses the link once. */
  async #passOn(call: Call, rows: readonly ItemRow[], { connection }: Guest): Promise<Reply> {
    const { peers } = this.parts;
    const { objects } = this.#callerOf(call);
    const master = masterPeer(peers);
    if (!master) throw new DeploysyncError('no-master', 'the site has no master');
    peers.serve({ ...OBJECTS, name: objects }, ({ body, bytes }) =>
      connection.request(OBJECTS, { body, bytes }),
    );
    return (await master.connection.request(PASSED_ON, { body: { call, objects }, rows })).body;
  }

  async #answer(call: Call, rows: readonly ItemRow[], supplier: Supplier): Promise<Reply> {
    const { site, settings, peers, replica, master, leases, heard } = this.parts;
    const caller = this.#callerOf(call);
    const differing =
      call.settings === settings
        ? null
        : `the merge settings of ${call.from} are (${call.settings}) and those of ${site} (${settings}); nothing is exchanged until they are the same`;
    heard(call.from, differing);
    if (differing) throw mismatch(differing);
    // Until then this node's own files may be about to found the site.
    if (!peers.announcement.ready || !peers.announcement.writable)
      throw new DeploysyncError('not-ready', 'the site is starting, or has no majority');
    if (caller.busy)
      throw new DeploysyncError('busy', `the site is still busy with the last update from ${call.from}`);
    if (call.founding) noteFounding(this.parts.ledger, call.from, call.founding);
    caller.busy = true;
    try {
      const { batch } = call;
      const take = async () => batch && this.#take(call, batch, rows, supplier, caller);
      const sent = await (leases ? leases.during(take) : take());
      // Behind any rollout, so that what is confirmed has passed.
      return await master.change(
        () => {
          const state = `${peers.identity.instance} ${replica.headId ?? ''}`;
          const { knowledge } = replica;
          const taken = sent
            ? afterRollout(sent.taken, sent.parcels, knowledge)
            : { held: [], wanted: [], again: 'no' as const };
          return Promise.resolve({
            state,
            knowledge: state === call.known ? null : knowledge.data,
            ...taken,
          });
        },
        { obstacle: () => this.#rolloutInTheWay(() => false) },
      );
    } catch (error) {
      if (!isDiskFull(error)) throw error;
      throw new DeploysyncError('disk-full', `the disk of its master, ${peers.identity.name}, is full`);
    } finally {
      caller.busy = false;
    }
  }

  /** What came from a site is always in the way: its way back holds only until the next batch. */
  #rolloutInTheWay(also: (id: string) => boolean): string | null {
    const { rollouts, history } = this.parts.replica;
    return rollouts.terms.some(({ id }) => history.outline(id)?.cause === 'site' || also(id))
      ? 'a rollout is under way'
      : null;
  }

  /** A canary or a freeze may last for hours, so the batch is taken without what they hold back. Uploads pass both. */
  #withPaused({ parcels, obstacles }: Unpacked): Map<string, Obstacle> {
    const { replica, gate } = this.parts;
    const [freeze, waiting] = [gate.obstacleTo('site', []), withheldIn(replica)];
    const all = new Map(obstacles);
    for (const name of waiting) all.set(name, { reason: 'a rollout of it is waiting there', passing: true });
    for (const parcel of freeze !== null || waiting.size > 0 ? parcels : []) {
      const { deployment } = parcel;
      if (obstacles.has(deployment)) continue;
      const news = new Map(newsIn(parcel, replica.knowledge).map((item) => [item.relativePath, item]));
      if (news.size > 0 && codeAmong(news, replica).length === 0) all.delete(deployment);
      else if (news.size > 0 && freeze !== null) all.set(deployment, { reason: freeze, passing: true });
    }
    return all;
  }

  /** All that needs the link comes before the master's turn, so that no local change waits for it. */
  async #take(
    { from: site, founding }: Call,
    batch: Batch,
    rows: readonly ItemRow[],
    supplier: Supplier,
    { listed, backlog }: Caller,
  ) {
    const { replica, master, gate, ledger, immutable } = this.parts;
    const { push } = batch;
    const unpacked = await unpackBatch(this.parts, batch, rows);
    const { parcels } = unpacked;
    if (founding && !isTrusted(ledger, site, founding)) {
      const held = push ? [] : heldFromStranger(parcels, replica, site);
      if (held.length > 0) return { parcels, taken: { held, wanted: [], again: 'no' as const } };
      trust(ledger, site, founding);
    }
    const knowledge = new Knowledge(batch.knowledge);
    if (knowledge.covers(ledger.confirmedBy(site))) ledger.set(site, 'confirmed', batch.knowledge);
    if (!immutable) await fetchParcels(this.parts, unpacked, push, supplier);
    await backlog.against(knowledge);
    // With shared paths, a batch that waited for the end of a freeze would keep all later uploads behind it.
    const obstacle = () =>
      (replica.sharesAny ? null : gate.obstacleTo('site', [])) ??
      this.#rolloutInTheWay((id) => !gate.pauseOf(id));
    const delivery = {
      ...unpacked,
      site,
      batch,
      push,
      knowledge,
      listed,
      backlog,
      assumed: new Knowledge(batch.assumed),
      ignores: ignoreRules(batch.ignore),
    };
    return {
      parcels,
      taken: await master.change(
        (committer) =>
          takeBatch(this.parts, committer, { ...delivery, obstacles: this.#withPaused(unpacked) }),
        {
          id: `site:${site}`,
          cause: 'site',
          node: site,
          obstacle,
        },
      ),
    };
  }
}
