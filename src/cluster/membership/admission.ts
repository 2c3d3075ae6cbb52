import { greeting, PROTOCOL_VERSION } from '../protocol.js';
import type { Identity } from '../schemas.js';

export function protocolMismatchOf(head: unknown): string | null {
  const { protocol = PROTOCOL_VERSION } = greeting.safeParse(head).data ?? {};
  return protocol === PROTOCOL_VERSION
    ? null
    : `one side speaks protocol ${protocol} and the other ${PROTOCOL_VERSION}; upgrade the older deploysync`;
}

/** Why an agent that sent this first message cannot be of our cluster. Both sides log the same words. */
export function mismatchOf(head: unknown, cluster: string): string | null {
  const hello = greeting.safeParse(head).data;
  if (!hello || hello.protocol !== PROTOCOL_VERSION || hello.cluster === cluster)
    return protocolMismatchOf(head);
  return `one side is of cluster ${JSON.stringify(hello.cluster)} and the other of ${JSON.stringify(cluster)}; correct "cluster" or "peers"`;
}

/** Two sites that became one cluster would have one of them give its history up. */
export function siteMismatchOf(
  { site: theirs }: Identity,
  { site: ours }: Pick<Identity, 'site'>,
): string | null {
  if (theirs === null || ours === null || theirs === ours) return null;
  return `one side is of site ${theirs} and the other of ${ours}; list another site's nodes under site.remotes, not under peers`;
}

/** Why two running agents cannot both be members, in words for the younger one's operator. */
export function duplicateOf(older: Identity, younger: Identity): string | null {
  if (older.instance === younger.instance) return null;
  if (older.nodeId === younger.nodeId) {
    return `the state directory of ${younger.name} is a copy of that of the running node ${older.name}; remove the copy (its stateDir, by default .NAME.deploysync beside the content directory), ${older.name === younger.name ? 'give it its own --name, ' : ''}and start it again`;
  }
  return older.name === younger.name
    ? `a node named ${older.name} is already running; give this one another --name`
    : null;
}
