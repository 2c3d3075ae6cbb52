import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { IKeyValue, ITxnRequest, ITxnResponse } from 'etcd3';
import { DeploysyncError, messageOf } from '../base/errors.js';
import { connect, etcdCauseOf, type Connection, type EtcdAccess } from './connect.js';

export interface SessionTerms {
  /** All keys that begin with it are mirrored. It ends in a slash. */
  readonly prefix: string;
  /** It is there for as long as the lease is. */
  readonly own: { readonly key: string; readonly value: string };
  readonly ttlMs: number;
  readonly changed: () => void;
}

/** The use of one endpoint, which ends when `over` is aborted with the cause. */
interface Visit extends Connection {
  readonly over: AbortController;
}

interface Stream {
  on(event: 'error' | 'end', listener: (error: Error) => void): unknown;
  cancel(): void;
}

const RENEWALS_PER_TTL = 4;
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [100, 2_000];
/** A first call also connects, and etcd takes its time over a password. */
const LEAST_CALL_MS = 2_000;
const MOST_KEYS = 10_000;

/** Ties a stream to the visit: either ends the other. */
function tied<Given extends Stream>(stream: Given, { over }: Visit): Given {
  stream.on('error', (error) => over.abort(error));
  stream.on('end', () => over.abort(new Error('it closed the connection')));
  if (over.signal.aborted) stream.cancel();
  over.signal.addEventListener('abort', () => stream.cancel());
  return stream;
}

/**
 * A lease, and a mirror of the keys below a prefix. It uses one endpoint at a time. After any failure,
 * a compacted watch included, it goes on to the next endpoint and reads all keys anew.
 */
export class EtcdSession {
  readonly keys = new Map<string, IKeyValue>();
  /** Why the last endpoint failed; null before the first has. */
  failure: string | null = null;
  lease?: string;
  #visit?: Visit;
  #validUntilMs = 0;
  #retryMs = FIRST_RETRY_MS;
  #running?: Promise<void>;
  readonly #visits = new EventEmitter().setMaxListeners(0);
  readonly #stopping = new AbortController();

  constructor(
    private readonly access: EtcdAccess,
    private readonly terms: SessionTerms,
  ) {}

  /** Counted from before the last renewal was sent, so etcd has not let the lease expire while this holds. */
  get valid(): boolean {
    return performance.now() < this.#validUntilMs;
  }

  start(): void {
    this.#running = this.#run();
  }

  /** Giving the lease up lets another master take over at once. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#running;
  }

  async #revoke({ client, authorized }: Connection): Promise<void> {
    const { lease } = this;
    this.lease = undefined;
    this.#validUntilMs = 0;
    if (lease !== undefined)
      await authorized(() => client.leaseClient.leaseRevoke({ ID: lease })).catch(() => undefined);
  }

  async txn(request: ITxnRequest): Promise<ITxnResponse> {
    // A stream keeps the token that it was opened with, so etcd may end a visit while all is well.
    if (this.valid && this.#visit?.over.signal.aborted !== false)
      await once(this.#visits, 'begun', { signal: AbortSignal.timeout(LEAST_CALL_MS) }).catch(
        () => undefined,
      );
    const visit = this.#visit;
    if (!visit) throw new DeploysyncError('not-master', 'etcd is out of reach');
    return visit
      .authorized(() => visit.client.kv.txn(request))
      .catch((error: unknown) => {
        visit.over.abort(error);
        throw new DeploysyncError('not-master', `etcd failed: ${messageOf(error)}`);
      });
  }

  async #run(): Promise<void> {
    const { endpoints } = this.access;
    const { signal } = this.#stopping;
    for (let turn = Math.floor(Math.random() * endpoints.length); !signal.aborted; turn++) {
      const endpoint = endpoints[turn % endpoints.length] ?? '';
      const over = new AbortController();
      let connection;
      try {
        connection = connect(endpoint, this.access, Math.max(LEAST_CALL_MS, this.terms.ttlMs / 2));
        await connection.logIn();
        await this.#use({ ...connection, over });
      } catch (error) {
        this.failure = `${endpoint}: ${etcdCauseOf(over.signal.reason ?? error)}`;
      }
      this.#visit = undefined;
      over.abort();
      if (connection && signal.aborted) await this.#revoke(connection);
      connection?.client.close();
      this.terms.changed();
      if ((turn + 1) % endpoints.length > 0) continue;
      await sleep(this.#retryMs, undefined, { signal }).catch(() => undefined);
      this.#retryMs = Math.min(LAST_RETRY_MS, 2 * this.#retryMs);
    }
  }

  /** It ends only by throwing. */
  async #use(visit: Visit): Promise<never> {
    const { client, authorized, over } = visit;
    const { own, ttlMs, changed } = this.terms;
    this.#stopping.signal.throwIfAborted();
    this.#stopping.signal.addEventListener('abort', () => over.abort(), { signal: over.signal });
    // A lease that may have run out is not renewed, or a node that cannot write would keep the election.
    if (!this.valid) await this.#revoke(visit);
    const grant = () => client.leaseClient.leaseGrant({ TTL: Math.ceil(ttlMs / 1000) });
    const lease = (this.lease ??= (await authorized(grant)).ID);
    await authorized(() =>
      client.kv.put({ key: Buffer.from(own.key), value: Buffer.from(own.value), lease }),
    ).catch((error: unknown) => {
      if (/lease not found/.test(messageOf(error))) this.#validUntilMs = 0;
      throw error;
    });
    await this.#mirror(visit);
    const renewals = tied(await client.leaseClient.leaseKeepAlive(), visit);
    this.#visit = visit;
    this.#visits.emit('begun');
    for (const patienceMs = Math.max(1000, ttlMs / 3); ;) {
      const [sentMs, wasValid] = [performance.now(), this.valid];
      let waiting = true;
      // After a stall of this process, an answer that is waiting is read before the timer is believed.
      const giveUp = () => waiting && over.abort(new Error(`no answer in ${patienceMs} ms`));
      const timer = setTimeout(() => setImmediate(giveUp), patienceMs);
      renewals.write({ ID: lease });
      const [{ TTL }] = (await once(renewals as unknown as EventEmitter, 'data', {
        signal: over.signal,
      }).finally(() => {
        waiting = false;
        clearTimeout(timer);
      })) as [{ TTL: string }];
      this.#validUntilMs = sentMs + Number(TTL) * 1000;
      if (Number(TTL) <= 0) throw new Error("this node's lease has expired");
      if (!wasValid) changed();
      await sleep(ttlMs / RENEWALS_PER_TTL, undefined, { signal: over.signal });
      this.#retryMs = FIRST_RETRY_MS;
    }
  }

  async #mirror(visit: Visit): Promise<void> {
    const { client, authorized, over } = visit;
    const { prefix, own, changed } = this.terms;
    const range = { key: Buffer.from(prefix), range_end: Buffer.from(prefix.replace(/\/$/, '0')) };
    const { kvs, header } = await authorized(() => client.kv.range({ ...range, limit: MOST_KEYS }));
    const watch = tied(await client.watchClient.watch(), visit);
    over.signal.throwIfAborted();
    this.keys.clear();
    for (const kv of kvs) this.keys.set(kv.key.toString(), kv);
    watch.on('data', ({ canceled, cancel_reason: reason, events }) => {
      if (over.signal.aborted) return;
      if (canceled) over.abort(new Error(`it ended the watch: ${reason || 'its start was compacted'}`));
      for (const { type, kv } of events) {
        if (type.toLowerCase() === 'delete') this.keys.delete(kv.key.toString());
        else if (this.keys.size < MOST_KEYS || this.keys.has(kv.key.toString()))
          this.keys.set(kv.key.toString(), kv);
      }
      if (!this.keys.has(own.key)) over.abort(new Error("this node's key was removed"));
      changed();
    });
    watch.write({ create_request: { ...range, start_revision: String(BigInt(header.revision) + 1n) } });
    changed();
  }
}
