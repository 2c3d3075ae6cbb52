import { systemClock } from '../../src/base/clock.js';
import { Guests } from '../../src/cluster/membership/guests.js';
import { Keyring, type Secrets } from '../../src/cluster/transport/keyring.js';
import { TlsNetwork } from '../../src/cluster/transport/tls-network.js';
import { codeOf, messageOf } from '../../src/base/errors.js';

const CAUSES: Record<string, string> = {
  ECONNREFUSED: 'connection refused',
  ECONNRESET: 'it hung up',
  ENOTFOUND: 'no such host',
  EAI_AGAIN: 'its name cannot be looked up',
  EHOSTUNREACH: 'no route to it',
  ENETUNREACH: 'no route to it',
};

/** Why a visit failed. */
export const whyNoVisit = (error: unknown): string => CAUSES[codeOf(error) ?? ''] ?? messageOf(error);

/** Lets a command visit agents, and leaves them all when it is done. */
export async function visiting<Result>(
  secrets: Secrets,
  work: (guests: Guests) => Promise<Result>,
): Promise<Result> {
  const network = new TlsNetwork(new Keyring(secrets));
  const guests = new Guests({ network, clock: systemClock });
  try {
    return await work(guests);
  } finally {
    guests.stop();
    await network.close();
  }
}
