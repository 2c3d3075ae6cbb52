import { z } from 'zod';
import { connect, etcdCauseOf } from './connect.js';
import type { EtcdSettings } from './etcd-coordinator.js';
import { DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { parseJson } from '../base/parse-json.js';

const member = z.object({ address: z.string().max(300) });

/** Where the running agents are. It only reads, and takes no lease. Rejects with the last endpoint's failure. */
export async function addressesInEtcd(settings: EtcdSettings): Promise<string[]> {
  const [key, end] = [`${settings.prefix}members/`, `${settings.prefix}members0`];
  let failure: unknown;
  for (const endpoint of settings.endpoints) {
    const { client, logIn } = connect(endpoint, settings, LIMITS.handshakeMs);
    try {
      await logIn();
      const { kvs } = await client.kv.range({
        key: Buffer.from(key),
        range_end: Buffer.from(end),
        limit: LIMITS.nodes,
      });
      return kvs.flatMap(({ value }) => member.safeParse(parseJson(value.toString())).data?.address ?? []);
    } catch (error) {
      failure = error;
    } finally {
      client.close();
    }
  }
  throw new DeploysyncError('unreachable', etcdCauseOf(failure));
}
