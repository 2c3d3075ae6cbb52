import { constants } from 'node:crypto';
import type { Socket } from 'node:net';
import { connect, createSecureContext, createServer, type Server } from 'node:tls';
import { codeOf, DeploysyncError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { Keyring } from './keyring.js';
import { splitAddress, type Link, type Network } from './network.js';
import { provenLink } from './proven-link.js';
import { fingerprintOf, transportKey } from './secret.js';
import type { SocketLink } from './socket-link.js';

const TLS = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256' } as const;
const identityOf = (secret: string) => `deploysync ${fingerprintOf(secret)}`;

function refusalOf(error: Error): string | null {
  const code = codeOf(error) ?? '';
  if (/BINDER|DECRYPT|ILLEGAL_PARAMETER/.test(code))
    return 'its secret differs; give every node the same secret file';
  if (code.startsWith('ERR_SSL') || code === 'EPROTO') return 'it does not speak the deploysync protocol';
  return null;
}

/** TLS 1.3 with a key derived from the cluster's secret. There are no certificates. */
export class TlsNetwork implements Network {
  readonly server: Server;
  readonly #keyring: Keyring;
  // An empty `ca` keeps Node from loading the public authorities: none of them may vouch for a peer.
  readonly #context = createSecureContext({ ...TLS, ca: [] });
  readonly #readBuffer = Buffer.allocUnsafe(64 * 1024);
  readonly #sockets = new Set<Socket>();
  readonly #unproven = new Map<string, Socket>();
  #onLink: (link: Link) => void = (link) => link.close();
  #onRefused: (host: string, reason: string) => void = () => undefined;

  constructor(secrets: string | Keyring) {
    const keyring = (this.#keyring = typeof secrets === 'string' ? new Keyring([secrets]) : secrets);
    const chosen = new WeakMap<Socket, string>();
    this.server = createServer({
      ...TLS,
      ca: [],
      // A resumed session would outlive the secret that it was made with.
      secureOptions: constants.SSL_OP_NO_TICKET,
      pskCallback: (socket, identity) => {
        if (!identity.startsWith('deploysync')) return null;
        // With a key that is not the dialer's, the handshake fails in a way that tells both sides why.
        const secret = keyring.secrets.find((held) => identityOf(held) === identity) ?? keyring.first;
        chosen.set(socket, secret);
        return transportKey(secret);
      },
    });
    this.server.on('connection', (socket: Socket) => this.#admit(socket));
    this.server.on('secureConnection', (socket) => {
      this.#unproven.delete(`${socket.remoteAddress ?? ''} ${socket.remotePort ?? 0}`);
      const secret = chosen.get(socket);
      if (secret === undefined) socket.destroy();
      else this.#onLink(provenLink(socket, keyring, secret, 'listener'));
    });
    this.server.on('tlsClientError', (error, socket) => {
      const reason = refusalOf(error);
      if (reason) this.#onRefused(socket.remoteAddress ?? 'a client', reason);
      socket.destroy();
    });
  }

  /** Strangers cannot lock agents out by holding connections open: the oldest unproven one makes room. */
  #admit(socket: Socket): void {
    const host = socket.remoteAddress ?? '';
    const key = `${host} ${socket.remotePort ?? 0}`;
    this.#track(socket);
    this.#unproven.set(key, socket);
    const timer = setTimeout(() => {
      if (this.#unproven.get(key) !== socket) return;
      this.#onRefused(host, `it did not finish the handshake in ${LIMITS.handshakeMs} ms`);
      socket.destroy();
    }, LIMITS.handshakeMs);
    socket.on('close', () => {
      clearTimeout(timer);
      if (this.#unproven.get(key) === socket) this.#unproven.delete(key);
    });
    for (const [oldestKey, oldest] of this.#unproven) {
      if (this.#unproven.size <= LIMITS.connections) break;
      this.#unproven.delete(oldestKey);
      oldest.destroy();
    }
  }

  #track(socket: Socket): void {
    this.#sockets.add(socket);
    socket.on('close', () => this.#sockets.delete(socket));
  }

  accept(onLink: (link: Link) => void, onRefused: (host: string, reason: string) => void): void {
    this.#onLink = onLink;
    this.#onRefused = onRefused;
  }

  /** A handshake offers one key, so each secret gets a try: two nodes connect if they share any. */
  dial(address: string): Promise<Link> {
    const [first, ...others] = this.#keyring.secrets;
    let attempt = this.#dialWith(first, address);
    for (const secret of others) {
      attempt = attempt.catch((error: unknown) => {
        if (codeOf(error) !== 'wrong-secret') throw error;
        return this.#dialWith(secret, address);
      });
    }
    return attempt;
  }

  #dialWith(secret: string, address: string): Promise<Link> {
    return new Promise((resolve, reject) => {
      let link: SocketLink | undefined;
      // Otherwise Node allocates 64 KiB for every TLS record. It has no such option for the accepting side.
      const onread = {
        buffer: this.#readBuffer,
        callback: (length: number) => {
          link?.receive(this.#readBuffer.subarray(0, length));
          return true;
        },
      };
      const socket = connect({
        ...splitAddress(address),
        ...{ onread },
        secureContext: this.#context,
        pskCallback: () => ({ psk: transportKey(secret), identity: identityOf(secret) }),
        checkServerIdentity: () => undefined,
        rejectUnauthorized: false,
      });
      this.#track(socket);
      const timer = setTimeout(
        () => socket.destroy(new Error(`no answer in ${LIMITS.handshakeMs} ms`)),
        LIMITS.handshakeMs,
      );
      socket.once('close', () => {
        clearTimeout(timer);
        reject(new Error('the connection closed'));
      });
      socket.on('error', (error: Error) => {
        const reason = refusalOf(error);
        reject(reason ? new DeploysyncError('wrong-secret', reason) : error);
      });
      socket.once('secureConnect', () => {
        clearTimeout(timer);
        // A server that lacks the key can still finish a handshake with a certificate. Only a
        // handshake that used the key counts as a reused session, as we offer no other.
        if (socket.isSessionReused()) resolve((link = provenLink(socket, this.#keyring, secret, 'dialer')));
        else {
          reject(new DeploysyncError('wrong-secret', 'it showed a certificate and did not prove the secret'));
          socket.destroy();
        }
      });
    });
  }

  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.server.close(resolve));
    for (const socket of this.#sockets) socket.destroy();
    await closed;
  }
}
