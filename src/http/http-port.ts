import {
  createServer,
  type IncomingMessage,
  type RequestListener,
  type Server,
  type ServerResponse,
} from 'node:http';
import { createServer as createSecureServer, type Server as SecureServer } from 'node:https';
import type { Socket } from 'node:net';
import { LIMITS } from '../base/limits.js';
import type { RouteParts } from './routes.js';

/** PEM text. */
export interface Credentials {
  readonly cert: string;
  readonly key: string;
}

const OPTIONS = {
  requestTimeout: LIMITS.uploadMs,
  // A revision's message travels in the query.
  maxHeaderSize: 64 * 1024,
  headersTimeout: LIMITS.handshakeMs,
  connectionsCheckingInterval: LIMITS.handshakeMs,
};

/** Under TLS a request's socket is not the one that was accepted, but it has the same ends. */
const endsOf = ({ localAddress, remoteAddress, remotePort }: Socket) =>
  [localAddress, remoteAddress, remotePort].join(' ');

/** A port that can be bound before the node exists. Requests wait for `serve`, and express loads at the first. */
export class HttpPort {
  readonly server: Server | SecureServer;
  serve: (parts: RouteParts) => void = () => undefined;
  readonly #sockets = new Map<string, Socket>();

  /** With `credentials` it speaks only HTTPS. */
  constructor(credentials?: Credentials) {
    this.server = credentials
      ? createSecureServer({ ...OPTIONS, ...credentials, handshakeTimeout: LIMITS.handshakeMs })
      : createServer(OPTIONS);
    const parts = new Promise<RouteParts>((resolve) => (this.serve = resolve));
    let app: Promise<RequestListener> | undefined;
    // Whoever holds connections open cannot lock a health probe out: the oldest that is not being answered makes room.
    const waiting = new Set<Socket>();
    this.server.maxConnections = 2 * LIMITS.connections;
    this.server.on('connection', (socket: Socket) => {
      const ends = endsOf(socket);
      // It was reset before we came to it.
      if (socket.remotePort === undefined) return void socket.destroy();
      this.#sockets.set(ends, socket);
      waiting.add(socket);
      socket.on('close', () => {
        waiting.delete(socket);
        if (this.#sockets.get(ends) === socket) this.#sockets.delete(ends);
      });
      const [oldest] = waiting;
      if (waiting.size > LIMITS.connections && oldest) waiting.delete(oldest.destroy());
    });
    this.server.on('request', (request: IncomingMessage, response: ServerResponse) => {
      const socket = this.#sockets.get(endsOf(request.socket)) ?? request.socket;
      waiting.delete(socket);
      response.on('finish', () => socket.destroyed || waiting.add(socket));
      app ??= parts.then(async (given) => (await import('./routes.js')).createApp(given));
      app.then((handle) => handle(request, response)).catch(() => response.destroy());
    });
  }

  /** For new connections. Open ones go on. */
  renew(credentials: Credentials): void {
    if ('setSecureContext' in this.server) this.server.setSecureContext(credentials);
  }

  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.server.close(resolve));
    this.server.closeAllConnections();
    // Those that are still in their handshake.
    for (const socket of this.#sockets.values()) socket.destroy();
    await closed;
  }
}
