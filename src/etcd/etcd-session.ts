import { once, type EventEmitter } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Etcd3, type IKeyValue, type IOptions, type ITxnRequest, type ITxnResponse } from 'etcd3';
import { DeploysyncError, messageOf } from '../repository/errors.js';

export interface EtcdAccess {
  readonly endpoints: readonly string[];
  readonly credentials?: IOptions['credentials'];
  readonly auth?: { username: string; password: string };
}

export interface SessionTerms {
  /** All keys that begin with it are mirrored. */
  readonly prefix: string;
  /** It is there for as long as the lease is. */
  readonly own: { readonly key: string; readonly value: string };
  readonly ttlMs: number;
  readonly changed: () => void;
}

const RENEWALS_PER_TTL = 4;
const RETRY_MS = 200;
/** A first call also connects and authenticates, and etcd takes its time over a password. */
const LEAST_CALL_MS = 2_000;
const MOST_KEYS = 10_000;

/**
 * A lease, and a mirror of the keys below a prefix. It uses one endpoint at a time. After any failure,
 * a compacted watch included, it goes on to the next endpoint and reads all keys anew.
 */
export class EtcdSession {
  readonly keys = new Map<string, IKeyValue>();
  /** Why the last endpoint failed; null before the first has. */
  failure: string | null = null;
  lease?: string;
  #client?: Etcd3;
  #validUntilMs = 0;
  #running?: Promise<void>;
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
    const [client, lease] = [this.#client, this.lease];
    if (client && lease && this.valid)
      await client.leaseClient.leaseRevoke({ ID: lease }).catch(() => undefined);
    this.#validUntilMs = 0;
    this.#stopping.abort();
    await this.#running;
  }

  async txn(request: ITxnRequest): Promise<ITxnResponse> {
    if (!this.#client) throw new DeploysyncError('not-master', 'etcd is out of reach');
    return this.#client.kv.txn(request).catch((error: unknown) => {
      throw new DeploysyncError('not-master', `etcd did not answer: ${messageOf(error)}`);
    });
  }

  async #run(): Promise<void> {
    const { endpoints, credentials, auth } = this.access;
    const { signal } = this.#stopping;
    const callMs = Math.max(LEAST_CALL_MS, this.terms.ttlMs / 2);
    for (let turn = Math.floor(Math.random() * endpoints.length); !signal.aborted; turn++) {
      const endpoint = endpoints[turn % endpoints.length] ?? '';
      const over = new AbortController();
      let client;
      try {
        client = new Etcd3({
          hosts: endpoint,
          credentials,
          auth,
          defaultCallOptions: ({ isStream }) => (isStream ? {} : { deadline: Date.now() + callMs }),
          grpcOptions: { 'grpc.enable_http_proxy': 0, 'grpc.use_local_subchannel_pool': 1 },
          // Trying again is this loop's job, on another endpoint.
          faultHandling: { global: { execute: (call: () => unknown) => Promise.resolve(call()) } as never },
        });
        const stopped = new Promise((resolve) =>
          signal.addEventListener('abort', resolve, { signal: over.signal }),
        );
        await Promise.race([this.#use(client, over.signal), stopped]);
      } catch (error) {
        this.failure = `${endpoint}: ${messageOf(error instanceof Error && error.name === 'AbortError' ? error.cause : error)}`;
        this.terms.changed();
      }
      this.#client = undefined;
      over.abort();
      client?.close();
      const wholeRound = (turn + 1) % endpoints.length === 0;
      if (wholeRound) await sleep(RETRY_MS, undefined, { signal }).catch(() => undefined);
    }
  }

  /** It ends only by throwing. */
  async #use(client: Etcd3, over: AbortSignal): Promise<never> {
    const { prefix, own, ttlMs, changed } = this.terms;
    const broken = new AbortController();
    const fail = (error: Error) => broken.abort(error);
    const signal = broken.signal;
    over.addEventListener('abort', () => broken.abort());
    const guard = <
      Stream extends {
        on(event: 'error' | 'end', listener: (error: Error) => void): unknown;
        cancel(): void;
      },
    >(
      stream: Stream,
    ) => {
      stream.on('error', fail);
      stream.on('end', () => fail(new Error('it closed the connection')));
      if (over.aborted) stream.cancel();
      over.addEventListener('abort', () => stream.cancel());
      return stream;
    };

    const renewals = guard(await client.leaseClient.leaseKeepAlive());
    /** Resolves to when the lease ends at the earliest, or to 0 if it has ended. */
    const renew = async (lease: string, patienceMs: number) => {
      const sentMs = performance.now();
      // After a stall of this process, an answer that is waiting is read before the timer is believed.
      const timer = setTimeout(
        () => setImmediate(() => waiting && fail(new Error(`no answer in ${patienceMs} ms`))),
        patienceMs,
      );
      let waiting = true;
      renewals.write({ ID: lease });
      const [{ TTL }] = (await once(renewals as unknown as EventEmitter, 'data', { signal }).finally(() => {
        waiting = false;
        clearTimeout(timer);
      })) as [{ TTL: string }];
      return Number(TTL) > 0 ? sentMs + Number(TTL) * 1000 : 0;
    };

    if (this.lease === undefined || (await renew(this.lease, LEAST_CALL_MS)) === 0) {
      this.#validUntilMs = 0;
      this.lease = (await client.leaseClient.leaseGrant({ TTL: Math.ceil(ttlMs / 1000) })).ID;
    }
    const { lease } = this;
    await client.kv.put({ key: Buffer.from(own.key), value: Buffer.from(own.value), lease });
    const range = { key: Buffer.from(prefix), range_end: Buffer.from(prefix.replace(/\/$/, '0')) };
    const { kvs, header } = await client.kv.range({ ...range, limit: MOST_KEYS });
    const watch = guard(await client.watchClient.watch());
    over.throwIfAborted();
    this.keys.clear();
    for (const kv of kvs) this.keys.set(kv.key.toString(), kv);
    watch.on('data', ({ canceled, cancel_reason: reason, events }) => {
      if (over.aborted) return;
      if (canceled) fail(new Error(`it ended the watch: ${reason || 'its start was compacted'}`));
      for (const { type, kv } of events) {
        if (type.toLowerCase() === 'delete') this.keys.delete(kv.key.toString());
        else if (this.keys.size < MOST_KEYS) this.keys.set(kv.key.toString(), kv);
      }
      if (!this.keys.has(own.key)) fail(new Error("this node's key was removed"));
      changed();
    });
    watch.write({ create_request: { ...range, start_revision: String(BigInt(header.revision) + 1n) } });
    this.#client = client;

    for (;;) {
      const wasValid = this.valid;
      this.#validUntilMs = await renew(lease, Math.max(1000, ttlMs / 3));
      if (this.#validUntilMs === 0) throw new Error("this node's lease has expired");
      if (!wasValid) changed();
      await sleep(ttlMs / RENEWALS_PER_TTL, undefined, { signal });
    }
  }
}
