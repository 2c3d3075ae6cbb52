import type { Guests } from '../../src/cluster/membership/guests.js';
import type { Identity } from '../../src/cluster/schemas.js';
import { ABOUT, SECRETS_IN_FORCE, type About } from '../visits/about.js';

/** What one visit to an agent showed. */
export interface Seen extends About {
  readonly cluster: string;
  readonly identity: Identity;
  readonly clockOffsetMs: number;
}

export async function callOn(guests: Guests, address: string): Promise<Seen> {
  const { connection, cluster, identity } = await guests.visit(address);
  try {
    // Its echo of our first heartbeat comes before this answer, and has measured the clock by then.
    const { body } = await connection.request(ABOUT, { body: null });
    return { ...body, cluster, identity, clockOffsetMs: connection.clockOffsetMs };
  } finally {
    connection.close('the visit is over');
  }
}

/** The members that answer the agent at `address` now. One that has just hung still counts as connected. */
export async function membersAnswering(guests: Guests, address: string): Promise<string[]> {
  const { connection } = await guests.visit(address);
  const { body } = await connection.request(SECRETS_IN_FORCE, { body: null });
  return body.nodes.filter(({ secrets }) => secrets !== null).map(({ name }) => name);
}
