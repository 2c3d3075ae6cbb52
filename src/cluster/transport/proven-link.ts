import { timingSafeEqual } from 'node:crypto';
import type { TLSSocket } from 'node:tls';
import { z } from 'zod';
import type { Keyring } from './keyring.js';
import { linkProof, MOST_SECRETS } from './secret.js';
import { SocketLink } from './socket-link.js';

const proofsMessage = z.object({
  type: z.literal('proofs'),
  proofs: z.array(z.string().regex(/^[0-9a-f]{64}$/)).max(MOST_SECRETS),
});

/**
 * A link that lasts while the other end has proven a secret that is still in force here. The handshake
 * proved one. Each end proves its others over the link itself, bound to this TLS session, so that a
 * rotation needs no new connection and loses no request.
 */
export function provenLink(
  socket: TLSSocket,
  keyring: Keyring,
  handshakeSecret: string,
  end: 'dialer' | 'listener',
): SocketLink {
  const link = new SocketLink(socket);
  const binding = socket.exportKeyingMaterial(32, 'EXPORTER-deploysync-link', Buffer.alloc(0));
  const otherEnd = end === 'dialer' ? 'listener' : 'dialer';
  // They may be of secrets that reach this node only later.
  let heard: Buffer[] = [];
  const proven = (secret: string) =>
    secret === handshakeSecret ||
    heard.some((proof) => timingSafeEqual(proof, linkProof(secret, binding, otherEnd)));
  const review = () => {
    if (!keyring.secrets.some(proven)) return link.fail('the secret that it had proven was withdrawn');
    const proofs = keyring.secrets
      .filter((secret) => secret !== handshakeSecret)
      .map((secret) => linkProof(secret, binding, end).toString('hex'));
    if (proofs.length > 0) link.send({ head: { type: 'proofs', proofs } });
  };
  link.intercept = ({ head }) => {
    if ((head as { type?: unknown } | null)?.type !== 'proofs') return false;
    heard = proofsMessage.safeParse(head).data?.proofs.map((proof) => Buffer.from(proof, 'hex')) ?? [];
    return true;
  };
  socket.once('close', keyring.onChange(review));
  review();
  return link;
}
