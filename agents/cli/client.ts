import { existsSync, statSync } from 'node:fs';
import { request, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import type { ConnectionOptions, TLSSocket } from 'node:tls';
import { overLoopback } from '../../src/cluster/transport/network.js';
import { apiToken } from '../../src/cluster/transport/secret.js';
import { codeOf, DeploysyncError, messageOf } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { parseJson } from '../../src/base/parse-json.js';
import { configError } from '../config/config-error.js';
import { printJson } from './output.js';
import { readSecret, secretFromEnvironment, type SecretSource } from '../config/read-secret.js';

export interface ClientOptions {
  readonly url?: string;
  readonly json?: boolean;
  readonly secretFile?: string;
  readonly config?: string;
  readonly caFile?: string;
}

export interface Sending {
  /** Of silence. */
  readonly timeoutMs?: number;
  readonly signal?: AbortSignal;
  readonly headers?: Record<string, string>;
  readonly json?: object;
  readonly body?: Iterable<Buffer> | AsyncIterable<Buffer>;
}

/** The keys of an agent's config that a client needs. The rest may be wrong, or for another machine. */
export async function configOf(
  options: Pick<ClientOptions, 'config'>,
): Promise<{ http?: string; listen?: string; secretFile?: string; certFile?: string }> {
  const file = options.config ?? process.env.DEPLOYSYNC_CONFIG;
  if (!file) return {};
  const config = await (await import('../config/read-config.js')).readConfig(file, {}, process.env);
  const textOf = (value: unknown) => (typeof value === 'string' ? value.trim() : undefined);
  return {
    http: textOf(config.http),
    listen: textOf(config.listen),
    secretFile: textOf(config.secretFile),
    certFile: textOf((config.https as { certFile?: unknown } | undefined)?.certFile),
  };
}

export function secretSourceOf({ secretFile }: ClientOptions, config: SecretSource): SecretSource {
  return secretFile === undefined ? (secretFromEnvironment(process.env) ?? config) : { secretFile };
}

export async function printToken(options: ClientOptions): Promise<void> {
  console.log(apiToken(readSecret(secretSourceOf(options, await configOf(options)))));
}

function tokenOf(options: ClientOptions, config: SecretSource): string | undefined {
  const explicit = options.secretFile === undefined ? process.env.DEPLOYSYNC_TOKEN?.trim() : undefined;
  if (explicit && !/^[!-~]+$/.test(explicit))
    throw configError('DEPLOYSYNC_TOKEN is not a token; "deploysync token" prints it');
  if (explicit) return explicit;
  const source = secretSourceOf(options, config);
  return (source.secret ?? source.secretFile) ? apiToken(readSecret(source)) : undefined;
}

/** Of a request that got no answer. */
function failureOf(error: Error, url: URL, socket: Socket | null): DeploysyncError {
  const code = codeOf(error);
  if ((socket as Partial<TLSSocket> | null)?.authorizationError) {
    const cure =
      code === 'ERR_TLS_CERT_ALTNAME_INVALID'
        ? 'use one of its names in --url'
        : /EXPIRED|NOT_YET_VALID/.test(code ?? '')
          ? 'renew it, or set the clock'
          : 'pass the certificate of its issuer with --ca-file';
    return new DeploysyncError(
      'untrusted',
      `cannot trust the certificate of ${url.origin}: ${messageOf(error).trim()}; ${cure}`,
    );
  }
  if (code === 'EPROTO')
    return new DeploysyncError('failed', `${url.origin} does not speak HTTPS; use http:// in --url`);
  const cause = code === 'ECONNREFUSED' ? 'connection refused' : messageOf(error);
  const cure =
    code === 'ECONNRESET' && url.protocol === 'http:'
      ? 'if it serves HTTPS, use https:// in --url'
      : 'start it, or set --url';
  return new DeploysyncError('unreachable', `cannot reach an agent at ${url.origin}: ${cause}; ${cure}`);
}

/** Talks to one node's HTTP port. */
export class Client {
  #request = request;
  #trust: ConnectionOptions = {};
  #rereadToken?: () => string | undefined;

  constructor(
    readonly url: URL,
    private token: string | undefined,
    /** The body of a refused write is printed too. */
    private readonly printsJson = false,
  ) {}

  static async from(options: ClientOptions): Promise<Client> {
    const config = await configOf(options);
    const named = options.url ?? (process.env.DEPLOYSYNC_URL || undefined);
    const given = named ?? overLoopback(config.http ?? '127.0.0.1:7421');
    const caFile = options.caFile ?? (process.env.DEPLOYSYNC_CA_FILE || undefined);
    const scheme = (config.certFile ?? caFile) === undefined ? 'http' : 'https';
    const url = URL.parse(given.includes('://') ? given : `${scheme}://${given}`);
    if (!url || !/^https?:$/.test(url.protocol))
      throw configError('--url must be an address such as http://127.0.0.1:7421');
    if (url.protocol === 'http:' && caFile !== undefined)
      throw configError(
        `${options.caFile === undefined ? 'DEPLOYSYNC_CA_FILE' : '--ca-file'} verifies nothing over http://; use https:// in --url`,
      );
    const client = new Client(url, tokenOf(options, config), options.json === true);
    // A pipe can be read only once.
    const { secretFile } = secretSourceOf(options, config);
    if (secretFile && existsSync(secretFile) && statSync(secretFile).isFile())
      client.#rereadToken = () => tokenOf(options, config);
    if (url.protocol === 'https:') {
      const { trustOf } = await import('./trust.js');
      client.#request = (await import('node:https')).request;
      client.#trust = trustOf({ caFile, certFile: config.certFile, ownPort: named === undefined });
    }
    return client;
  }

  /** Resolves only to a successful response. */
  async open(method: string, path: string, sending: Sending = {}): Promise<IncomingMessage> {
    const { timeoutMs = LIMITS.requestMs, signal, json, body } = sending;
    const headers = {
      ...sending.headers,
      ...(this.token === undefined ? {} : { Authorization: `Bearer ${this.token}` }),
    };
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const call = this.#request(
        this.url,
        {
          ...this.#trust,
          method,
          path: this.url.pathname.replace(/\/$/, '') + path,
          headers,
          signal,
          timeout: timeoutMs,
          agent: false,
        },
        resolve,
      );
      call.on('timeout', () => call.destroy(new Error(`no answer in ${timeoutMs} ms`)));
      call.on('error', (error) => reject(failureOf(error, this.url, call.socket)));
      if (!body) return void call.end(json && JSON.stringify(json));
      // Hanging up, not ending, tells the agent that the upload is not whole.
      const source = Readable.from(body).on('error', (error) => {
        reject(new DeploysyncError('failed', `cannot read what was being uploaded: ${messageOf(error)}`));
        call.destroy();
      });
      source.pipe(call).on('response', (early: IncomingMessage) => {
        if (call.writableEnded) return;
        source.unpipe().destroy();
        early.on('end', () => call.destroy());
      });
    });
    if (response.statusCode === 200 || response.statusCode === 202) return response;
    const { error } = (parseJson(await text(response).catch(() => '')) ?? {}) as {
      error?: { code?: string; message?: string };
    };
    // The secret may have been rotated while this command ran. An upload cannot be sent twice.
    if (response.statusCode === 401 && !body && this.#rereadToken) {
      const refused = this.token;
      this.token = this.#rereadToken();
      if (this.token !== refused) return this.open(method, path, sending);
    }
    if (error && this.printsJson && method !== 'GET') printJson({ error });
    if (response.statusCode === 401 && this.token === undefined) {
      throw new DeploysyncError(
        'unauthorized',
        'this needs the token; pass --secret-file or --config, or set DEPLOYSYNC_TOKEN',
      );
    }
    throw new DeploysyncError(
      error?.code === 'bad-request' ? 'config' : (error?.code ?? 'failed'),
      error?.message ?? this.#notAnAgent(),
    );
  }

  async json<Body>(method: string, path: string, sending?: Sending): Promise<Body> {
    const response = await this.open(method, path, sending);
    const body = await text(response).catch((error: unknown) => {
      throw new DeploysyncError(
        'unreachable',
        `the answer from ${this.url.origin} broke off: ${messageOf(error)}`,
      );
    });
    const parsed = parseJson(body);
    if (typeof parsed !== 'object' || parsed === null)
      throw new DeploysyncError('failed', this.#notAnAgent());
    return parsed as Body;
  }

  #notAnAgent(): string {
    return `${this.url.origin} does not answer as a deploysync agent; check --url`;
  }
}
