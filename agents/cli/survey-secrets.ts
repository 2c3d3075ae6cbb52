import type { Guests } from '../../src/cluster/membership/guests.js';
import type { Secrets } from '../../src/cluster/transport/keyring.js';
import { DeploysyncError } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { SECRETS_IN_FORCE, type HeldSecrets } from '../visits/about.js';
import { visiting, whyNoVisit } from '../visits/visiting.js';

export interface Holder {
  /** `NODE@SITE` in another site, and `@SITE` for a site that could not be asked. */
  readonly name: string;
  /** Null if it did not answer. */
  readonly secrets: HeldSecrets | null;
}

async function ask(guests: Guests, address: string) {
  const { connection, identity } = await guests.visit(address);
  return { site: identity.site, ...(await connection.request(SECRETS_IN_FORCE, { body: null })).body };
}

/** The secrets of every node in the cluster at `address`, and in the sites that it leads to. */
export function surveySecrets(secrets: Secrets, address: string): Promise<Holder[]> {
  return visiting(secrets, async (guests) => {
    const own = await ask(guests, address).catch((error: unknown) => {
      throw new DeploysyncError(
        'unreachable',
        `cannot ask the agent at ${address}: ${whyNoVisit(error)}; name a running one with --peer`,
      );
    });
    const holders: Holder[] = [...own.nodes];
    const asked = new Set([own.site]);
    const sites = [...own.sites];
    for (const { name, peers } of sites) {
      if (asked.has(name) || asked.size > LIMITS.sites) continue;
      const tries = peers.map(async (peer) => {
        const answer = await ask(guests, peer);
        if (answer.site !== name) throw new Error('it is of another site');
        return answer;
      });
      const remote = await Promise.any(tries).catch(() => null);
      if (!remote) continue;
      asked.add(name);
      holders.push(...remote.nodes.map((node) => ({ ...node, name: `${node.name}@${name}` })));
      sites.push(...remote.sites);
    }
    const silent = new Set(sites.map(({ name }) => name).filter((name) => !asked.has(name)));
    return [...holders, ...[...silent].map((name) => ({ name: `@${name}`, secrets: null }))];
  });
}
