import type { Host } from '../cluster/membership/guests.js';
import { isMaster, type Peers } from '../cluster/membership/peers.js';
import type { SiteStatus } from '../cluster/schemas.js';
import type { Master } from '../master/master.js';
import { causeOf, codeOf, DeploysyncError } from '../base/errors.js';
import type { Knowledge } from '../repository/index/knowledge.js';
import type { Log } from '../base/log.js';
import type { Backlog } from './backlog.js';
import type { Ledger } from './ledger.js';
import { deploymentOf } from '../repository/path.js';
import { packBatch, unprovenFor, withheldIn, type Packed, type PackParts } from './pack-batch.js';
import { EXCHANGE, type Held, type Reply } from './protocol.js';

export interface Remote {
  readonly name: string;
  readonly peers: readonly string[];
}

export interface SenderParts extends PackParts {
  readonly settings: string;
  readonly peers: Peers;
  readonly master: Master;
  readonly ledger: Ledger;
  readonly log: Log;
}

type Push = NonNullable<SiteStatus['push']>;

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 15_000;
const MOST_WITHHELD = 100;
const POLL_MS = 5_000;
/** Any call to or from the site shows that these are over. */
export const LINK_FAULTS = new Set(['unreachable', 'disconnected', 'timeout', 'mismatch']);
/** The site answered, and has only to finish an election or a start. */
const PASSING = new Set(['no-master', 'not-master', 'busy', 'moved', 'not-ready']);

/** On the master, keeps one remote site up to date. Nothing waits for it. */
export class Sender {
  /** Why the last try failed. */
  failure: { readonly code: string; readonly message: string } | null = null;
  held: readonly Held[] = [];
  #host?: Host;
  #nextAddress = 0;
  #state: string | null = null;
  /** What the ledger held after the last reply. A late batch, or another master, may have written there since. */
  #confirmed?: Knowledge;
  #wanted: readonly string[] = [];
  /** Our head and its state when it had taken all that it would. */
  #levelAt?: string;
  #askAtMs = 0;
  #notBeforeMs = 0;
  #delayMs = 0;
  #running = false;
  #pushing?: () => Push;
  /** The last push whose full state the site has answered. */
  #pushed?: Push;

  constructor(
    private readonly parts: SenderParts,
    readonly remote: Remote,
    private readonly backlog: Backlog,
    private readonly changed: () => void,
  ) {}

  get push(): Push | null {
    const [running, ordered] = [
      this.#pushing?.() ?? this.#pushed,
      this.parts.ledger.get(this.remote.name, 'push'),
    ];
    return (ordered?.state === 'waiting' && running?.id === ordered.id ? running : ordered) ?? null;
  }

  get #pushOrder(): Push | undefined {
    const push = this.parts.ledger.get(this.remote.name, 'push');
    return push?.state === 'waiting' ? push : undefined;
  }

  /** It has answered this master, and the last try did not fail. */
  get answered(): boolean {
    return this.#state !== null && this.failure === null;
  }

  /** Ends the back-off, as the site may be back. */
  hurry(): void {
    this.#notBeforeMs = this.#delayMs = 0;
  }

  #hangUp(): void {
    this.#host?.connection.close('this node has hung up');
    this.#host = undefined;
  }

  get #active(): boolean {
    const { peers, ledger } = this.parts;
    return isMaster(peers) && peers.announcement.writable && !ledger.get(this.remote.name, 'offline');
  }

  get #sure(): boolean {
    return this.#state !== null && this.#confirmed === this.parts.ledger.confirmedBy(this.remote.name);
  }

  get #position(): string {
    return `${this.#ownPosition} ${this.#state ?? ''}`;
  }

  get #ownPosition(): string {
    const { headId, rollouts } = this.parts.replica;
    return [headId, ...rollouts.terms.map(({ id }) => id)].join();
  }

  /** Call whenever the peers change. */
  wake(): void {
    if (!this.#active) {
      this.#hangUp();
      this.#state = this.failure = null;
      this.#askAtMs = 0;
      return this.hurry();
    }
    if (this.#running || this.parts.clock.monotonic() < this.#notBeforeMs || !this.#due) return;
    this.#running = true;
    void this.#step()
      .catch((error: unknown) => this.#failed(error))
      .finally(() => {
        this.#running = false;
        this.#pushing = undefined;
        this.changed();
      });
  }

  get #due(): boolean {
    return (
      !this.#sure ||
      this.#levelAt !== this.#position ||
      this.#pushOrder !== undefined ||
      this.parts.clock.monotonic() >= this.#askAtMs
    );
  }

  #backOff(): void {
    this.#delayMs = Math.min(LAST_RETRY_MS, Math.max(FIRST_RETRY_MS, 2 * this.#delayMs));
    this.#notBeforeMs = this.parts.clock.monotonic() + this.#delayMs;
  }

  #failed(error: unknown): void {
    const code = codeOf(error) ?? 'failed';
    // A node that cannot find its master may be the one that is cut off.
    this.#hangUp();
    this.#state = null;
    if (!this.#active) return;
    this.#backOff();
    this.parts.log.debug(
      { site: this.remote.name, reason: causeOf(error), retryMs: this.#delayMs },
      'cannot send to a site',
    );
    if (!PASSING.has(code) || this.#delayMs === LAST_RETRY_MS)
      this.failure = { code, message: causeOf(error) };
  }

  async #connect(): Promise<Host> {
    const { peers: addresses } = this.remote;
    const faults: string[] = [];
    let code = 'unreachable';
    for (let tries = 0; tries < addresses.length; tries++) {
      const address = addresses[this.#nextAddress++ % addresses.length] ?? '';
      try {
        return await this.parts.peers.guests.visit(address);
      } catch (error) {
        if (codeOf(error) === 'wrong-secret' || codeOf(error) === 'mismatch') code = 'mismatch';
        faults.push(`${address}: ${causeOf(error)}`);
      }
    }
    throw new DeploysyncError(code, faults.sort().slice(0, 3).join('; '));
  }

  async #exchange({ connection }: Host, packed?: Packed): Promise<Reply> {
    const { site: from, settings, ledger, replica } = this.parts;
    const { name: to } = this.remote;
    if (!this.#active) throw new DeploysyncError('not-master', 'this node no longer sends');
    const { body: reply } = await connection.request(EXCHANGE, {
      body: {
        from,
        to,
        settings,
        founding: replica.head?.founding ?? null,
        known: this.#sure ? this.#state : null,
        batch: packed?.batch ?? null,
      },
      rows: packed?.rows,
    });
    if (reply.knowledge) {
      ledger.set(to, 'confirmed', reply.knowledge);
      this.#confirmed = ledger.confirmedBy(to);
    }
    this.#state = reply.state;
    this.#askAtMs = this.parts.clock.monotonic() + POLL_MS;
    // An answer shows that the link is back, but not that the site can take a batch.
    if (packed || LINK_FAULTS.has(this.failure?.code ?? '') || PASSING.has(this.failure?.code ?? ''))
      this.failure = null;
    return reply;
  }

  async #step(): Promise<void> {
    const { ledger, replica, clock } = this.parts;
    const { name } = this.remote;
    if (this.#host?.connection.closed) this.#state = null;
    const host = (this.#host = this.#host?.connection.closed === false ? this.#host : await this.#connect());
    if (!this.#sure) this.#levelAt = undefined;
    if (!this.#sure || clock.monotonic() >= this.#askAtMs) await this.#exchange(host);
    const order = this.#pushOrder;
    // Only its first batch is the full state: what has failed there gets one more try, not one a round.
    const fresh = order && this.#pushed?.id !== order.id ? order : undefined;
    if (!order && this.#levelAt === this.#position) return;

    const position = this.#position;
    const assumed = ledger.confirmedBy(name);
    const [withheld, unproven] = [withheldIn(replica), unprovenFor(assumed, replica)];
    const lacking = [...(await this.backlog.against(assumed)), ...(unproven === 'all' ? [''] : unproven)];
    const waiting = lacking.filter((path) => !withheld.has(deploymentOf(path))).length;
    let settled = true;
    if (fresh || waiting > 0) settled = await this.#send(host, assumed, fresh);
    else {
      [this.#levelAt, this.held, this.failure] = [position, [], null];
      this.hurry();
    }
    if (settled && this.#pushed && this.#pushOrder?.id === this.#pushed.id)
      ledger.set(name, 'push', { ...this.#pushed, state: 'done' });
  }

  /** False if the site wants another batch at once. */
  async #send(host: Host, assumed: Knowledge, order: Push | undefined): Promise<boolean> {
    const { replica, master } = this.parts;
    const options = { wanted: this.#wanted, push: order !== undefined };
    // In the master's turn, so that nothing moves meanwhile. Sending comes after.
    const [head, packed] = await master.change(
      async () => [this.#ownPosition, await packBatch(this.parts, this.backlog, assumed, options)] as const,
      // A push is the full state, and each deployment that is left out takes room in the other site's revisions.
      {
        obstacle: () =>
          withheldIn(replica).size > (order ? 0 : MOST_WITHHELD) ? 'a rollout is under way' : null,
      },
    );
    const [stateBefore, sentBefore] = [this.#state, host.connection.sentBytes];
    this.#pushing =
      order &&
      (() => ({
        id: order.id,
        state: 'running',
        items: packed.rows.length,
        bytes: packed.bytes,
        sentBytes: host.connection.sentBytes - sentBefore,
      }));
    const { held, wanted, again } = await this.#exchange(host, packed);
    if (this.#pushing && again !== 'anew') this.#pushed = this.#pushing();
    const stalled = this.#state === stateBefore && String(wanted) === String(this.#wanted);
    [this.held, this.#wanted] = [held, wanted];
    if (again === 'later' || (again !== 'no' && stalled)) this.#backOff();
    else this.hurry();
    this.#levelAt = again === 'no' ? `${head} ${this.#state ?? ''}` : undefined;
    return again === 'no' || again === 'later';
  }
}
