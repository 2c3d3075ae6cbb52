import { request, type IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { apiToken } from '../../src/cluster/secret.js';
import { codeOf, DeploysyncError, messageOf } from '../../src/repository/errors.js';
import { LIMITS } from '../../src/repository/limits.js';
import { parseJson } from '../../src/repository/parse-json.js';
import { configError } from '../config/config-error.js';
import { printJson } from './output.js';
import { readSecret, secretFromEnvironment, type SecretSource } from '../config/read-secret.js';

export interface ClientOptions {
  readonly url?: string;
  readonly json?: boolean;
  readonly secretFile?: string;
  readonly config?: string;
}

export interface Sending {
  /** Of silence. */
  readonly timeoutMs?: number;
  readonly json?: object;
  readonly body?: Iterable<Buffer> | AsyncIterable<Buffer>;
}

async function configOf(options: ClientOptions): Promise<{ http?: string; secretFile?: string }> {
  const file = options.config ?? process.env.DEPLOYSYNC_CONFIG;
  if (!file) return {};
  const { http, secretFile } = await (await import('../config/read-config.js')).readConfigFile(file);
  return {
    http: typeof http === 'string' ? http : undefined,
    secretFile: typeof secretFile === 'string' ? secretFile : undefined,
  };
}

function secretSourceOf({ secretFile }: ClientOptions, config: SecretSource): SecretSource {
  return secretFile === undefined ? (secretFromEnvironment(process.env) ?? config) : { secretFile };
}

export async function printToken(options: ClientOptions): Promise<void> {
  console.log(apiToken(readSecret(secretSourceOf(options, await configOf(options)))));
}

/** Talks to one node's HTTP port. */
export class Client {
  constructor(
    readonly url: URL,
    private readonly token: string | undefined,
    /** The body of a refused write is printed too. */
    private readonly printsJson = false,
  ) {}

  static async from(options: ClientOptions): Promise<Client> {
    const config = await configOf(options);
    const configured = config.http?.replace(/^(?:0\.0\.0\.0|\[::\]):/, '127.0.0.1:');
    const given = options.url ?? (process.env.DEPLOYSYNC_URL || undefined) ?? configured ?? '127.0.0.1:7421';
    const url = URL.parse(given.includes('://') ? given : `http://${given}`);
    if (url?.protocol !== 'http:')
      throw configError('--url must be an address such as http://127.0.0.1:7421');
    const printsJson = options.json === true;
    const explicit = options.secretFile === undefined ? process.env.DEPLOYSYNC_TOKEN?.trim() : undefined;
    if (explicit && !/^[!-~]+$/.test(explicit))
      throw configError('DEPLOYSYNC_TOKEN is not a token; "deploysync token" prints it');
    if (explicit) return new Client(url, explicit, printsJson);
    const source = secretSourceOf(options, config);
    return new Client(
      url,
      (source.secret ?? source.secretFile) ? apiToken(readSecret(source)) : undefined,
      printsJson,
    );
  }

  /** Resolves only to a successful response. */
  async open(
    method: string,
    path: string,
    { timeoutMs = LIMITS.requestMs, json, body }: Sending = {},
  ): Promise<IncomingMessage> {
    const headers = this.token === undefined ? {} : { Authorization: `Bearer ${this.token}` };
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const call = request(
        this.url,
        {
          method,
          path: this.url.pathname.replace(/\/$/, '') + path,
          headers,
          timeout: timeoutMs,
          agent: false,
        },
        resolve,
      );
      call.on('timeout', () => call.destroy(new Error(`no answer in ${timeoutMs} ms`)));
      call.on('error', (error) => {
        const cause = codeOf(error) === 'ECONNREFUSED' ? 'connection refused' : messageOf(error);
        reject(
          new DeploysyncError(
            'unreachable',
            `cannot reach an agent at ${this.url.origin}: ${cause}; start it, or set --url`,
          ),
        );
      });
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
