import { chmodSync, lstatSync, type Stats } from 'node:fs';
import { Cell, type Database, type Table } from '../index/database.js';
import type { Placed } from '../index/placement.js';
import { typeOf, type Item } from '../item.js';
import { passOnAttributes, type OnLoss } from './attributes.js';
import type { Owner } from './layout.js';
import type { Address } from './libc.js';
import { modeOf } from './tree.js';
import { getAttributes } from './xattrs.js';

/** What a path had on this node alone, when the agent removed it. */
export interface Former {
  readonly path: string;
  readonly item: Pick<Item, 'hash' | 'mode'> & { readonly type: ReturnType<typeof typeOf> };
  readonly uid: number;
  readonly gid: number;
  /** With an ACL's mask, or a setgid bit that it had inherited. */
  readonly mode: number;
  readonly attributes: readonly (readonly [name: string, base64: string])[];
}

export const MOST_FORMER_PATHS = 10_000;
const MOST_DEPLOYMENTS = 100;

/** Undefined if a new one would be the same, as far as can be told at a glance. */
export function formerOf(
  { item }: Placed,
  address: Address,
  stats: Stats,
  owner?: Owner,
): Former | undefined {
  const attributes = getAttributes(address);
  const isUsual = (id: number, given = -1, own?: number) => given !== -1 || id === own;
  const usualOwner =
    isUsual(stats.uid, owner?.uid, process.getuid?.()) && isUsual(stats.gid, owner?.gid, process.getgid?.());
  // Every file has a label where any has.
  if (usualOwner && attributes.size === Number(attributes.has('security.selinux'))) return undefined;
  return {
    path: item.relativePath,
    item: { type: typeOf(item), hash: item.hash, mode: item.mode },
    uid: stats.uid,
    gid: stats.gid,
    mode: modeOf(stats),
    attributes: Array.from(attributes, ([name, value]) => [name, value.toString('base64')]),
  };
}

/** Returns whether `item`, which is staged at `to`, is of the same kind, and so has been given it. */
export function giveBack(
  former: Former,
  item: Item,
  to: Address,
  owner: Owner | undefined,
  lost: OnLoss,
): boolean {
  if (former.item.type !== typeOf(item)) return false;
  const mode = former.item.mode === item.mode ? former.mode : modeOf(lstatSync(to));
  const from = new Map(former.attributes.map(([name, value]) => [name, Buffer.from(value, 'base64')]));
  passOnAttributes({ from, old: former, to, owner, sameBytes: former.item.hash === item.hash, lost });
  if (item.linkTarget === undefined) chmodSync(to, mode);
  return true;
}

/** The owners, ACLs and extended attributes of removed paths, so that a rollback leaves the node as it was. */
export class FormerAttributes {
  readonly #table: Table<{ deployment: string; paths: readonly Former[] }>;
  /** The deployments that have a row, the latest first. */
  readonly #order: Cell<readonly string[]>;

  constructor(database: Database) {
    this.#table = database.table('former-attributes');
    this.#order = new Cell<readonly string[]>(database, 'former-attributes', []);
  }

  of(deployment: string): ReadonlyMap<string, Former> {
    return new Map(this.#table.get(deployment)?.paths.map((former) => [former.path, former]));
  }

  /** Inside a transaction. What was known of a path that is `going` once more holds no longer. */
  note(deployment: string, removed: readonly Former[], going: (path: string) => boolean): void {
    const known = this.#table.get(deployment)?.paths ?? [];
    const earlier = known.filter(({ path }) => !going(path));
    if (removed.length === 0 && earlier.length === known.length) return;
    this.#table.put(deployment, { deployment, paths: [...removed, ...earlier].slice(0, MOST_FORMER_PATHS) });
    const order = [deployment, ...this.#order.value.filter((name) => name !== deployment)];
    for (const name of order.splice(MOST_DEPLOYMENTS)) this.#table.delete(name);
    this.#order.set(order);
  }
}
