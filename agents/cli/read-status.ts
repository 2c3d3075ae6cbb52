import type { MemberStatus, Status } from '../../src/http/status.js';
import type { Client, Sending } from './client.js';

const NO_RELEASES: Partial<Status> = { rollouts: [], queued: [], freeze: null, lastChange: null };
const NO_SERVICE: Partial<MemberStatus> = { health: 'unchecked', step: null, maintenance: null };

/** During an upgrade the agent may be older than this command, and lack the fields about releases. */
export async function readStatus(client: Client, sending?: Sending): Promise<Status> {
  const status = await client.json<Status>('GET', '/status', sending);
  if (Object.hasOwn(status, 'rollouts') || !Object.hasOwn(status, 'members')) return status;
  return { ...NO_RELEASES, ...status, members: status.members.map((each) => ({ ...NO_SERVICE, ...each })) };
}
