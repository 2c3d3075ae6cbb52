import { createServer, type RequestListener } from 'node:http';
import { LIMITS } from '../repository/limits.js';
import type { RouteParts } from './routes.js';

/** A port that can be bound before the node exists. Requests wait for `serve`, and express loads at the first. */
export class HttpPort {
  readonly server = createServer({
    requestTimeout: LIMITS.requestMs,
    headersTimeout: LIMITS.handshakeMs,
    connectionsCheckingInterval: LIMITS.handshakeMs,
  });
  serve: (parts: RouteParts) => void = () => undefined;

  constructor() {
    const parts = new Promise<RouteParts>((resolve) => (this.serve = resolve));
    let app: Promise<RequestListener> | undefined;
    this.server.maxConnections = LIMITS.connections;
    this.server.on('request', (request, response) => {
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
