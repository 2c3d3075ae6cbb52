import { forEachPaced, type Clock } from '../base/clock.js';
import type { Slot } from '../master/committer.js';
import type { Replica } from '../repository/index/replica.js';
import { isFile, isLive, sameContent, tombstoneOf, type Item } from '../repository/item.js';
import { parentOf } from '../repository/path.js';

const SECOND_MS = 1000;
const secondOf = (ms = 0) => Math.floor(ms / SECOND_MS);

/**
 * Servers and caches notice a new version by its mtime, some only to the second, and Tomcat waits for
 * one in the future. Reproducible builds give every version the same.
 */
function noticeable(item: Item, current: Item | null, now: number): Item {
  if (!isFile(item)) return item;
  if (isFile(current) && current.hash === item.hash) return { ...item, mtime: current.mtime };
  const choices = [Math.min(item.mtime ?? now, now), now, now - SECOND_MS];
  return {
    ...item,
    mtime: choices.find((ms) => !isFile(current) || secondOf(ms) !== secondOf(current.mtime)),
  };
}

/**
 * The record changes that give each path in `wanted` that item, or with null remove it. What has the
 * right content already is left alone, so that no server redeploys it. Node-local paths are left out.
 */
export async function changesTowards(
  wanted: ReadonlyMap<string, Item | null>,
  { replica, clock }: { replica: Replica; clock: Clock },
  { id: version, time }: Slot,
  origin: string,
): Promise<Map<string, Item>> {
  const { ignores } = replica;
  const changes = new Map<string, Item>();
  const isLocal = (item: Item) =>
    ignores(item.relativePath, item.directory) ||
    (item.relativePath.includes('/') && ignores(parentOf(item.relativePath), true));
  await forEachPaced(clock, wanted, ([path, given]) => {
    const current = replica.get(path);
    const item = isLive(given) && !isLocal(given) ? given : null;
    if (sameContent(item, current)) return;
    const next = item
      ? { ...noticeable(item, current, time), originatingNode: origin, timestamp: time }
      : current && tombstoneOf(current, origin, time);
    if (next) changes.set(path, { ...next, version });
  });
  return changes;
}

/** For `changesTowards`: the deployments hold `items`, and nothing else. */
export function replacing(
  replica: Replica,
  deployments: Iterable<string>,
  items: readonly Item[],
): Map<string, Item | null> {
  const wanted = new Map<string, Item | null>();
  for (const name of deployments)
    for (const { relativePath } of replica.subtree(name)) wanted.set(relativePath, null);
  for (const item of items) wanted.set(item.relativePath, item);
  return wanted;
}
