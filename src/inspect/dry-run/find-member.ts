import { setTimeout as sleep } from 'node:timers/promises';
import { siteMismatchOf } from '../../cluster/membership/admission.js';
import type { Guests, Host } from '../../cluster/membership/guests.js';
import { codeOf } from '../../base/errors.js';
import { forDryRun, STANDING, type Standing } from './protocol.js';

/** For a member that is in an election. */
const PATIENCE_MS = 10_000;
const RETRY_MS = 200;

interface Belonging {
  readonly cluster: string;
  readonly site: string | null;
}

async function ask(
  guests: Guests,
  address: string,
  { cluster, site }: Belonging,
): Promise<{ host: Host; standing: Standing }> {
  const host = await guests.visit(address);
  if (host.cluster !== cluster)
    throw new Error(`it is of the cluster ${JSON.stringify(host.cluster)}, not ${JSON.stringify(cluster)}`);
  const stranger = siteMismatchOf(host.identity, { site });
  if (stranger) throw new Error(stranger);
  for (const deadlineMs = performance.now() + PATIENCE_MS; ; await sleep(RETRY_MS)) {
    try {
      return { host, standing: (await host.connection.request(forDryRun(STANDING), { body: null })).body };
    } catch (error) {
      if (codeOf(error) !== 'no-master' || performance.now() > deadlineMs) throw error;
    }
  }
}

/** The first member to answer for a master. Null once every address has `failed`. */
export function findMember(
  guests: Guests,
  addresses: readonly string[],
  own: Belonging,
  failed: (address: string, error: unknown) => void,
) {
  const asking = addresses.map((address) =>
    ask(guests, address, own).catch((error: unknown) => {
      failed(address, error);
      throw error;
    }),
  );
  return Promise.any(asking).catch(() => null);
}
