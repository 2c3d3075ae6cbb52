import { spawnSync } from 'node:child_process';
import type { Owner } from '../../src/repository/disk/layout.js';
import { configError } from './config-error.js';

const LOOKUP_MS = 10_000;

/** The fields of an entry, wherever the system keeps its users: in files, LDAP or elsewhere. */
function lookUp(database: 'passwd' | 'group', name: string): string[] | undefined {
  const { status, stdout } = spawnSync('getent', [database, '--', name], {
    encoding: 'utf8',
    timeout: LOOKUP_MS,
  });
  return status === 0 ? stdout.split(':') : undefined;
}

function idOf(key: string, name: string, entry: string[] | undefined): number {
  const id = /^\d{1,9}$/.test(name) ? name : entry?.[2];
  if (id === undefined)
    throw configError(
      `${key}: this system knows no ${JSON.stringify(name)}; give a name that it knows, or a number`,
    );
  return Number(id);
}

/** With only `owner`, the group is that user's own. Throws unless the agent's user may give files to them. */
export function resolveOwner({ owner, group }: { owner?: string; group?: string }): Owner | undefined {
  if (owner === undefined && group === undefined) return undefined;
  const user = owner === undefined ? undefined : lookUp('passwd', owner);
  const uid = owner === undefined ? -1 : idOf('owner', owner, user);
  const gid = group === undefined ? Number(user?.[3] ?? -1) : idOf('group', group, lookUp('group', group));
  const self = process.getuid?.();
  if (self !== 0 && uid !== -1 && uid !== self)
    throw configError(
      `owner: only root can give files to ${owner ?? ''}; run the agent as that user or as root`,
    );
  if (self !== 0 && gid !== -1 && !process.getgroups?.().includes(gid))
    throw configError(
      `group: the agent's user is not in the group ${group ?? gid}; add it, or run the agent as root`,
    );
  return { uid, gid };
}
