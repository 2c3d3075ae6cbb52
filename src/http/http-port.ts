import { createServer, type RequestListener } from 'node:http';
import type { Socket } from 'node:net';
import { LIMITS } from '../repository/limits.js';
import type { RouteParts } from './routes.js';

/** A port that can be bound before the node exists. Requests wait for `serve`, and express loads at the first. */
export class HttpPort {
  readonly server = createServer({
    requestTimeout: LIMITS.uploadMs,
    // A revision's message travels in the query.
    maxHeaderSize: 64 * 1024,
    headersTimeout: LIMITS.handshakeMs,
    connectionsCheckingInterval: LIMITS.handshakeMs,
  });
  serve: (parts: RouteParts) => void = () => undefined;

  constructor() {
    const parts = new Promise<RouteParts>((resolve) => (this.serve = resolve));
    let app: Promise<RequestListener> | undefined;
    // Whoever holds connections open cannot lock a health probe out: the oldest that is not being answered makes room.
    const waiting = new Set<Socket>();
    this.server.maxConnections = 2 * LIMITS.connections;
    this.server.on('connection', (socket) => {
      waiting.add(socket.on('close', () => waiting.delete(socket)));
      const [oldest] = waiting;
      if (waiting.size > LIMITS.connections && oldest) waiting.delete(oldest.destroy());
    });
    this.server.on('request', (request, response) => {
      const { socket } = request;
      waiting.delete(socket);
      response.on('finish', () => socket.destroyed || waiting.add(socket));
      app ??= parts.then(async (given) => (await import('./routes.js')).createApp(given));
      app.then((handle) => handle(request, response)).catch(() => response.destroy());
    });
  }

  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.server.close(resolve));
    this.server.closeAllConnections();
    await closed;
  }
}
