import { z } from 'zod';
import { connect, etcdCauseOf } from './connect.js';
import type { EtcdSettings } from './etcd-coordinator.js';
import { DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { parseJson } from '../base/parse-json.js';

const member = z.object({ address: z.string().max(300) });

/** Where the running agents are, and whether etcd took the login. It only reads, and takes no lease. Rejects with the last endpoint's failure. */
export async function addressesInEtcd(
  settings: EtcdSettings,
): Promise<{ addresses: string[]; loggedIn: boolean }> {
  const [key, end] = [`${settings.prefix}members/`, `${settings.prefix}members0`];
  let failure: unknown;
  for (const endpoint of settings.endpoints) {
    const { client, logIn, authorized } = connect(endpoint, settings, LIMITS.handshakeMs);
    try {
      const loggedIn = await logIn();
      const { kvs } = await authorized(() =>
        client.kv.range({
          key: Buffer.from(key),
          range_end: Buffer.from(end),
          limit: LIMITS.nodes,
        }),
      );
      const addresses = kvs.flatMap(
        ({ value }) => member.safeParse(parseJson(value.toString())).data?.address ?? [],
      );
      return { addresses, loggedIn };
    } catch (error) {
      failure = error;
    } finally {
      client.close();
    }
  }
  throw new DeploysyncError('unreachable', etcdCauseOf(failure));
}
