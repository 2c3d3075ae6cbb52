import { forEachPaced, pause, type Clock } from '../base/clock.js';
import type { Slot } from '../master/committer.js';
import { MOST_AHEAD_MS, mtimeToDeploy, mtimeToRestore } from '../repository/distinct-mtime.js';
import type { Replica } from '../repository/index/replica.js';
import { isFile, isLive, sameContent, tombstoneOf, type Item } from '../repository/item.js';
import { parentOf } from '../repository/path.js';
import { spareShared, type Purpose } from '../repository/spare-shared.js';
import { isEcho } from '../repository/version.js';

/** With an mtime by which servers and caches can tell it from the other versions. */
function noticeable(
  item: Item,
  { history }: Replica,
  current: Item | null,
  purpose: Purpose | 'resolve',
  now: number,
): Item {
  if (!isFile(item)) return item;
  if (isFile(current) && current.hash === item.hash) return { ...item, mtime: current.mtime };
  const { mtime = now } = item;
  if (purpose === 'back' || purpose === 'resolve')
    return { ...item, mtime: mtimeToRestore(mtime, current, now) };
  const { version = '' } = current ?? {};
  const wentBack = isEcho(version) || history.outline(version)?.cause === 'rollback';
  return { ...item, mtime: mtimeToDeploy(item, current, wentBack, now) };
}

/** A build knows nothing of the groups on the servers, so it takes no directory's setgid bit away. */
function keepingSetgid(item: Item, current: Item | null): Item {
  const setgid = item.directory && isLive(current) && current.directory ? (current.mode ?? 0) & 0o2000 : 0;
  return setgid === 0 ? item : { ...item, mode: (item.mode ?? 0o755) | setgid };
}

/**
 * The record changes that give each path in `wanted` that item, or with null remove it. What has the
 * right content already is left alone, so that no server redeploys it. Node-local paths are left out, and shared ones spared.
 */
export async function changesTowards(
  wanted: ReadonlyMap<string, Item | null>,
  { replica, clock }: { replica: Replica; clock: Clock },
  { id: version, time }: Slot,
  origin: string,
  purpose: Purpose | 'resolve' = 'back',
): Promise<Map<string, Item>> {
  const { ignores } = replica;
  const changes = new Map<string, Item>();
  const isLocal = (item: Item) =>
    ignores(item.relativePath, item.directory) ||
    (item.relativePath.includes('/') && ignores(parentOf(item.relativePath), true));
  const allowed = purpose === 'resolve' ? wanted : spareShared(wanted, replica, purpose);
  await forEachPaced(clock, allowed, ([path, given]) => {
    const current = replica.get(path);
    const built = isLive(given) && !isLocal(given) ? given : null;
    const item = built && purpose === 'deploy' ? keepingSetgid(built, current) : built;
    if (sameContent(item, current)) return;
    const next = item
      ? { ...noticeable(item, replica, current, purpose, time), originatingNode: origin, timestamp: time }
      : current && tombstoneOf(current, origin, time);
    if (next) changes.set(path, { ...next, version });
  });
  // WildFly tries a failed archive again and again while its mtime is in the future.
  const aheadMs = [...changes.values()].reduce(
    (most, { mtime = 0 }) => Math.max(most, Math.floor(mtime - time)),
    0,
  );
  if (aheadMs > 0 && aheadMs <= MOST_AHEAD_MS) await pause(clock, aheadMs);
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
