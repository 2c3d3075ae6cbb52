import { mergeDifference } from '../master/merge-differences.js';
import type { Difference } from '../repository/difference.js';
import type { Ignores } from '../repository/ignore-rules.js';
import type { Knowledge } from '../repository/index/knowledge.js';
import type { Replica } from '../repository/index/replica.js';
import { isDirectory, isLive, type Item } from '../repository/item.js';
import { parentOf } from '../repository/path.js';

/** What another site has sent of one deployment. */
export interface Parcel {
  readonly deployment: string;
  readonly items: ReadonlyMap<string, Item>;
  /** Every item that is live there is among them. */
  readonly whole: boolean;
}

export interface Sending {
  readonly site: string;
  readonly knowledge: Knowledge;
  readonly ignores: Ignores;
}

type Records = Pick<Replica, 'get' | 'subtree' | 'knowledge'>;

export function newsIn({ items }: Parcel, knowledge: Knowledge): Item[] {
  return [...items.values()].filter((item) => !knowledge.has(item));
}

/** Whether the items, laid over our records, leave nothing below a file or a removed directory. */
export function fitsOnto({ items }: Parcel, replica: Records): boolean {
  for (const [path, item] of items) {
    const parent = parentOf(path);
    if (isLive(item) && parent !== '' && !isDirectory(items.get(parent) ?? replica.get(parent))) return false;
    const displaces = !isDirectory(item) && isDirectory(replica.get(path));
    // The topmost one speaks for all below it.
    const topmost = !items.has(parent) || isDirectory(items.get(parent));
    if (displaces && topmost && !replica.subtree(path).every(({ relativePath }) => items.has(relativePath)))
      return false;
  }
  return true;
}

export function siteDifferences(
  { deployment, items, whole }: Parcel,
  replica: Records,
  from: Sending,
  now: number,
): Difference[] {
  const sides = {
    ourSeen: replica.knowledge.seenIn(deployment),
    theirSeen: from.knowledge.seenIn(deployment),
    theirNode: from.site,
    now,
  };
  const differences: Difference[] = [];
  for (const [path, theirs] of items) {
    const ours = replica.get(path);
    if (ours?.version !== theirs.version) differences.push(mergeDifference(path, ours, theirs, sides));
  }
  for (const ours of whole ? replica.subtree(deployment) : []) {
    const { relativePath: path, directory } = ours;
    if (items.has(path)) continue;
    const difference = mergeDifference(path, ours, null, sides);
    differences.push(
      from.ignores(path, directory) ? { ...difference, theirs: null, theirsNew: false } : difference,
    );
  }
  return differences;
}
