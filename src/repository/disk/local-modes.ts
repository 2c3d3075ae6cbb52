import type { Stats } from 'node:fs';
import type { Placed } from '../index/placement.js';
import type { Address } from './libc.js';
import { modeOf } from './tree.js';
import { ACCESS_ACL, getAttribute } from './xattrs.js';

// Two things in a mode are the node's own: what an ACL's mask adds to the group's bits, and a setgid
// bit that a directory has inherited. They stay when the path is replaced, and never ship.

export const SETGID = 0o2000;
const GROUP_BITS = 0o070;

const [ACL_HEADER_BYTES, ACL_ENTRY_BYTES] = [4, 8];
const [NAMED_USER, OWNING_GROUP, NAMED_GROUP] = [2, 4, 8];

/** The group's bits that the mask has only for the sake of named users and groups. */
function onlyForNamed(acl: Buffer | null): number {
  let [named, group] = [0, 0];
  for (let at = ACL_HEADER_BYTES; acl && at + ACL_ENTRY_BYTES <= acl.length; at += ACL_ENTRY_BYTES) {
    const [tag, rights] = [acl.readUInt16LE(at), acl.readUInt16LE(at + 2)];
    if (tag === OWNING_GROUP) group = rights;
    else if (tag === NAMED_USER || tag === NAMED_GROUP) named |= rights;
  }
  return (named & ~group) << 3;
}

/** The setgid bit, if the directory had it on disk and its item did not. */
export function localSetgid(placed: Placed | undefined): number {
  const stored = Math.max(0, placed?.signature[1] ?? 0);
  return placed?.item.directory ? stored & SETGID & ~(placed.item.mode ?? 0) : 0;
}

/** `bits` are the permission bits on disk. */
export function modeToShip(address: Address, bits: number, placed: Placed | undefined): number {
  const gained = bits & GROUP_BITS & ~(placed?.item.mode ?? 0);
  const masked = gained === 0 ? 0 : gained & onlyForNamed(getAttribute(address, ACCESS_ACL));
  return bits & ~masked & ~localSetgid(placed);
}

/** For a new version of what is at `address`. If the mode that ships is the same, so is the one on disk. */
export function modeToLand(address: Address, old: Stats, placed: Placed | undefined, wanted: number): number {
  const bits = modeOf(old);
  const stays = bits === wanted || modeToShip(address, bits, placed) === wanted;
  return stays ? bits : wanted | localSetgid(placed);
}
