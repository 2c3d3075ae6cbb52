import type { Guests } from '../../src/cluster/guests.js';
import type { Identity } from '../../src/cluster/schemas.js';
import { ABOUT, type About } from '../about.js';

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
