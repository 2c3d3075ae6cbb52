import { forEachPaced } from '../cluster/clock.js';
import type { Supplier } from '../cluster/content.js';
import type { Guest } from '../cluster/guests.js';
import { isMaster, masterPeer, type Peers } from '../cluster/peers.js';
import { OBJECTS } from '../cluster/protocol.js';
import type { Master } from '../master/master.js';
import { DeploysyncError, isDiskFull } from '../repository/errors.js';
import { ignoreRules } from '../repository/ignore-rules.js';
import { Knowledge } from '../repository/index/knowledge.js';
import { isFile, type Item } from '../repository/item.js';
import { fromRow, type ItemRow } from '../repository/item-row.js';
import { LIMITS } from '../repository/limits.js';
import { deploymentOf } from '../repository/path.js';
import type { Leases } from '../repository/store/leases.js';
import type { Backlog } from './backlog.js';
import { atHome } from './origins.js';
import { EXCHANGE, PASSED_ON, type Batch, type Call, type Reply } from './protocol.js';
import type { Parcel } from './site-differences.js';
import { describeFailure, failureOf, takeBatch, type Taken, type TakeParts } from './take-batch.js';

export interface ReceiverParts extends TakeParts {
  readonly settings: string;
  readonly peers: Peers;
  readonly master: Master;
  readonly leases?: Leases;
  readonly backlogFor: (site: string) => Backlog;
  /** A site has called; with a reason if it was turned away. */
  readonly heard: (site: string, mismatch: string | null) => void;
}

interface Caller {
  /** The name under which this node passes its master's requests for content on to the site. */
  readonly objects: string;
  readonly listed: Map<string, string>;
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
    const caller = this.#callers.get(from) ?? {
      objects: `site-objects-${this.#callers.size}`,
      listed: new Map(),
      busy: false,
    };
    if (!this.#callers.has(from) && this.#callers.size >= LIMITS.sites)
      throw mismatch(`at most ${LIMITS.sites} sites can send to one`);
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
    caller.busy = true;
    try {
      const { batch } = call;
      const take = async () => batch && this.#take(call.from, batch, rows, supplier, caller);
      const sent = await (leases ? leases.during(take) : take());
      // Behind any rollout, so that what is confirmed has passed.
      return await master.change(() => {
        const state = `${peers.identity.instance} ${replica.headId ?? ''}`;
        const { knowledge } = replica;
        const taken = sent
          ? afterRollout(sent.taken, sent.parcels, knowledge)
          : { held: [], wanted: [], again: 'no' as const };
        return Promise.resolve({ state, knowledge: state === call.known ? null : knowledge.data, ...taken });
      });
    } finally {
      caller.busy = false;
    }
  }

  async #take(site: string, batch: Batch, rows: readonly ItemRow[], supplier: Supplier, { listed }: Caller) {
    const { replica, content, clock, master, ledger, immutable } = this.parts;
    const whole = batch.whole === 'all' ? null : new Set(batch.whole);
    const byName = new Map<string, Parcel & { items: Map<string, Item> }>();
    await forEachPaced(clock, rows, (row) => {
      const item = fromRow(row);
      const deployment = deploymentOf(item.relativePath);
      const parcel = byName.get(deployment) ?? {
        deployment,
        items: new Map(),
        whole: whole?.has(deployment) ?? true,
      };
      byName.set(deployment, parcel);
      parcel.items.set(item.relativePath, {
        ...item,
        originatingNode: atHome(item.originatingNode, this.parts.site),
      });
    });
    const parcels = [...byName.values()];
    ledger.set(site, 'confirmed', batch.knowledge);
    const knowledge = ledger.confirmedBy(site);

    // Outside the master's turn, so that no local change waits for the link.
    const hopeful = immutable
      ? []
      : parcels.filter((parcel) => batch.push || !failureOf(parcel, replica.knowledge)?.alone);
    const files: Item[] = [];
    for (const { items } of hopeful)
      await forEachPaced(
        clock,
        items.values(),
        (item) => item.hash !== replica.get(item.relativePath)?.hash && files.push(item),
      );
    const missing = await content.fetch(files.filter(isFile), supplier);
    const full = [...missing.values()].find(isDiskFull);
    if (full) throw full;
    const lacking = new Map(
      files.flatMap(({ relativePath, hash = '' }) => {
        const cause = missing.get(hash);
        return cause ? [[deploymentOf(relativePath), cause.message] as const] : [];
      }),
    );
    const delivery = {
      site,
      batch,
      knowledge,
      parcels,
      lacking,
      listed,
      assumed: new Knowledge(batch.assumed),
      ignores: ignoreRules(batch.ignore),
      backlog: this.parts.backlogFor(site),
    };
    return { parcels, taken: await master.change((committer) => takeBatch(this.parts, committer, delivery)) };
  }
}

/** Adds what has just failed its rollout. */
function afterRollout(taken: Taken, parcels: readonly Parcel[], knowledge: Knowledge): Taken {
  const held = new Map(taken.held.map((each) => [each.deployment, each]));
  let { again } = taken;
  for (const parcel of parcels) {
    const { deployment } = parcel;
    const failed = held.has(deployment) ? undefined : failureOf(parcel, knowledge);
    if (failed?.alone) held.set(deployment, { deployment, reason: describeFailure(failed) });
    else if (failed) again = 'now';
  }
  return { ...taken, held: [...held.values()], again };
}
