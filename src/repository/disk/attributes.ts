import { chmodSync, lchownSync, lstatSync, type Stats } from 'node:fs';
import { causeOf, isAbsence, isDiskFault, isDiskFull } from '../../base/errors.js';
import type { Owner } from './layout.js';
import type { Address } from './libc.js';
import { ACCESS_ACL, DEFAULT_ACL, getAttributes, setAttribute } from './xattrs.js';

/** They vouch for the bytes, so a write in place would drop or renew them too. */
const BOUND_TO_BYTES = new Set(['security.capability', 'security.ima']);
/** They describe the inode itself. */
const BOUND_TO_INODE = /^security\.evm$|^(?:trusted|user)\.(?:fuse)?overlay(?:fs)?\.|^trusted\.SGI_/;

/** Is told of what could not be given to the new version, which goes live all the same. */
export type OnLoss = (what: string) => void;

/** Returns whether the agent may do it. */
export function attempt(what: string, lost: OnLoss, change: () => void): boolean {
  try {
    change();
    return true;
  } catch (error) {
    if (isDiskFull(error) || isDiskFault(error) || isAbsence(error)) throw error;
    lost(`${what} (${causeOf(error)})`);
    return false;
  }
}

export interface Succession {
  /** The old version, or the extended attributes that it had. */
  readonly from: Address | Map<string, Buffer>;
  readonly old: Pick<Stats, 'uid' | 'gid'>;
  /** Of the same type, and made by the agent. */
  readonly to: Address;
  /** Where it is given, it prevails over the old one's. */
  readonly owner?: Owner;
  readonly sameBytes: boolean;
  readonly lost: OnLoss;
}

/**
 * Gives a new version the owner, group, ACLs and extended attributes of the old, in place of those that
 * it has inherited. Returns whether that changed anything, in which case the caller must set the mode.
 */
export function passOnAttributes({ from, old, to, owner, sameBytes, lost }: Succession): boolean {
  const staged = lstatSync(to);
  const pick = (given = -1, otherwise: number) => (given === -1 ? otherwise : given);
  const uid = pick(owner?.uid, process.getuid?.() === 0 ? old.uid : staged.uid);
  const gid = pick(owner?.gid, old.gid);
  const reowned =
    (uid !== staged.uid || gid !== staged.gid) &&
    attempt(`its group ${gid}`, lost, () => lchownSync(to, uid, gid));

  const [wanted, present] = [from instanceof Map ? from : getAttributes(from), getAttributes(to)];
  const differing = [...wanted.keys(), ...[DEFAULT_ACL, ACCESS_ACL].filter((name) => !wanted.has(name))]
    .filter((name) => !BOUND_TO_INODE.test(name) && (sameBytes || !BOUND_TO_BYTES.has(name)))
    .filter((name) => wanted.get(name)?.toString('hex') !== present.get(name)?.toString('hex'))
    // Setting one of `user.` takes leave to write, which the ACL may take away.
    .sort((a, b) => Number(a === ACCESS_ACL) - Number(b === ACCESS_ACL));
  if (differing.length > 0 && staged.isFile() && (staged.mode & 0o200) === 0) chmodSync(to, 0o600);
  for (const name of differing) attempt(name, lost, () => setAttribute(to, name, wanted.get(name) ?? null));
  return reowned || differing.length > 0;
}
