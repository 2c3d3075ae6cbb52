import { lookup } from 'node:dns/promises';
import { existsSync } from 'node:fs';
import type { ConnectionOptions } from 'node:tls';
import pg, { type PoolClient } from 'pg';
import { causeOf, codeOf, DeploysyncError, messageOf } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { clientFor, type GuardedClient } from './postgres-client.js';
import { listOf } from './postgres-faults.js';
import { passwordIn } from './postgres-files.js';
import type { PostgresSettings } from './postgres-settings.js';
import { transportsOf } from './postgres-tls.js';
import { SESSION_TIMEOUTS } from './postgres-url.js';

interface Server {
  /** A name, an address, or the directory of a socket. */
  readonly host: string;
  readonly address?: string;
  readonly port: number;
  /** Nobody has named it, so the next is tried however it fails. */
  readonly guessed?: boolean;
}

const CONNECTIONS = 4;
const LEAST_CONNECT_MS = 2_000;
const DEBIAN_SOCKETS = '/var/run/postgresql';
const STARTING = '57P03';
const POOL_IS_BUSY = 'timeout exceeded when trying to connect';

const socketDirectory = () => (existsSync(DEBIAN_SOCKETS) ? DEBIAN_SOCKETS : '/tmp');

function serversOf(settings: PostgresSettings): Server[] {
  const [hosts, addresses, ports] = [listOf(settings.host), listOf(settings.hostaddr), listOf(settings.port)];
  return Array.from({ length: Math.max(1, hosts.length, addresses.length) }, (_, index): Server[] => {
    const [host, address] = [hosts[index] || undefined, addresses[index] || undefined];
    const port = Number(ports[ports.length > 1 ? index : 0] || 5432);
    if (address !== undefined)
      return [{ host: host?.startsWith('/') === false ? host : address, address, port }];
    if (host !== undefined) return [{ host, port }];
    return [
      { host: socketDirectory(), port, guessed: true },
      { host: 'localhost', port },
    ];
  }).flat();
}

/** Whether another server is worth trying. As in libpq, one that has answered and refused ends the search. */
const isAbsent = (error: unknown) =>
  [STARTING, 'wrong-server'].includes(codeOf(error) ?? '') ||
  ['connect', 'getaddrinfo'].includes((error as NodeJS.ErrnoException).syscall ?? '') ||
  /connection timeout|timeout expired/.test(messageOf(error));

async function requireKind(client: pg.ClientBase, kind: string): Promise<void> {
  if (kind === 'any') return;
  const { rows } = await client.query<{ standby: boolean; readonly: boolean }>(
    "SELECT pg_is_in_recovery() AS standby, current_setting('transaction_read_only')::boolean AS readonly",
  );
  const kinds = [rows[0]?.standby ? 'standby' : 'primary', rows[0]?.readonly ? 'read-only' : 'read-write'];
  if (!kinds.includes(kind))
    throw new DeploysyncError(
      'wrong-server',
      `it is a ${kinds.join(', ')} server, and target_session_attrs is ${kind}`,
    );
}

/** Connections to the first server that will do, found as libpq finds it. After any failure the search begins anew. */
export class PostgresPool {
  #pool?: pg.Pool;
  #searching?: Promise<pg.Pool>;
  #closed = false;

  constructor(private readonly settings: PostgresSettings) {}

  async connect(): Promise<PoolClient> {
    const known = this.#pool;
    try {
      if (known) return await known.connect();
    } catch (error) {
      if (messageOf(error) === POOL_IS_BUSY) throw error;
      if (known === this.#pool) this.forget();
    }
    this.#searching ??= this.#search().finally(() => (this.#searching = undefined));
    return (await this.#searching).connect();
  }

  /** Connections that are in use stay open until they are released. One that is waited for ends when idle. */
  forget(): void {
    if (this.#pool?.waitingCount === 0) void this.#pool.end();
    this.#pool = undefined;
  }

  close(): void {
    this.#closed = true;
    this.forget();
  }

  #ordered<Each>(all: Each[]): Each[] {
    if (this.settings.load_balance_hosts !== 'random') return all;
    return all
      .map((each) => ({ each, rank: Math.random() }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ each }) => each);
  }

  async #search(): Promise<pg.Pool> {
    const { target_session_attrs: wanted = 'any' } = this.settings;
    const servers = this.#ordered(serversOf(this.settings));
    const causes = new Set<string>();
    for (const kind of wanted === 'prefer-standby' ? ['standby', 'any'] : [wanted]) {
      for (const server of servers) {
        const failures: unknown[] = [];
        const pool = await this.#tryServer(server, kind, failures);
        if (pool) return (this.#pool = pool);
        const prefix = servers.length > 1 ? `${server.host}:${server.port}: ` : '';
        for (const error of failures) causes.add(prefix + causeOf(error));
        if (!server.guessed && !isAbsent(failures.at(-1))) throw this.#failure(causes);
      }
    }
    throw this.#failure(causes);
  }

  /** That a server has no TLS is not why a connection without it has failed. */
  #failure(causes: ReadonlySet<string>): Error {
    const optional = /^(?:prefer|allow)$/.test(this.settings.sslmode);
    const telling = [...causes].filter(
      (cause) => !(optional && cause.endsWith('does not support SSL connections')),
    );
    return new Error(telling.join(', and ').slice(0, LIMITS.reasonChars));
  }

  async #tryServer(server: Server, kind: string, failures: unknown[]): Promise<pg.Pool | undefined> {
    const fixed = server.address ?? (server.host.startsWith('/') ? server.host : undefined);
    const found = fixed
      ? [{ address: fixed }]
      : await lookup(server.host, { all: true }).catch((error: unknown) => (failures.push(error), []));
    for (const { address } of this.#ordered(found)) {
      for (const transport of transportsOf(this.settings, server.host)) {
        try {
          return await this.#open(server, address, transport(), kind);
        } catch (error) {
          failures.push(error);
          if (isAbsent(error)) break;
        }
      }
      if (!isAbsent(failures.at(-1))) break;
    }
    return undefined;
  }

  #refuseIfClosed(): void {
    if (this.#closed) throw new Error('the store is closed');
  }

  async #open({ host, port }: Server, address: string, ssl: ConnectionOptions | false, kind: string) {
    this.#refuseIfClosed();
    const { settings } = this;
    const { user, dbname, password, passfile } = settings;
    const names = host === socketDirectory() ? [host, 'localhost'] : [host];
    const Client = clientFor(
      settings,
      () => password ?? passwordIn(passfile, [names, [String(port)], [dbname], [user]]),
    );
    const askedMs = 1000 * Number(settings.connect_timeout ?? LIMITS.handshakeMs / 1000);
    // The pool awaits this, though its types do not say so.
    const admission: object = {
      async onConnect(client: GuardedClient) {
        client.checkLogin();
        await requireKind(client, kind);
      },
    };
    const pool = new pg.Pool({
      ...Object.fromEntries(SESSION_TIMEOUTS.map((name) => [name, settings[name]])),
      Client,
      host: address,
      port,
      user,
      database: dbname,
      ssl,
      sslnegotiation: ssl && settings.sslnegotiation === 'direct' ? 'direct' : 'postgres',
      options: settings.options,
      application_name: settings.application_name,
      max: CONNECTIONS,
      connectionTimeoutMillis:
        askedMs > 0 ? Math.min(Math.max(askedMs, LEAST_CONNECT_MS), LIMITS.requestMs) : LIMITS.requestMs,
      query_timeout: LIMITS.requestMs,
      keepAlive: Number(settings.keepalives ?? 1) !== 0,
      keepAliveInitialDelayMillis: Math.max(0, 1000 * Number(settings.keepalives_idle ?? 0)),
      allowExitOnIdle: true,
      ...admission,
    }).on('error', () => undefined);
    const client = await pool.connect();
    client.release(this.#closed);
    this.#refuseIfClosed();
    return pool;
  }
}
