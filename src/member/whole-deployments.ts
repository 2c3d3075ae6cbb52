// A deployment that is offered or pending *whole* has no list of its paths. These compare its placement with its
// records a page at a time, and make a list of only what differs.
import { forEachPaced, type Clock } from '../base/clock.js';
import { LIMITS } from '../base/limits.js';
import type { Ignores } from '../repository/ignore-rules.js';
import { walk, withSnapshot, type Database, type Snapshot } from '../repository/index/database.js';
import { walkPlaced, type Placed, type Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import { sameOnDisk, type Item } from '../repository/item.js';
import { isAtOrBelow } from '../repository/path.js';
import type { Version } from '../repository/version.js';

export interface WholeParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly clock: Clock;
}

/** The placed items below the deployments' top directories, as an offer of this version has them. */
export function* offeredBelow(
  placed: Snapshot<Placed>,
  deployments: readonly string[],
  version: Version,
  ignores: Ignores,
): Generator<Item> {
  for (const name of deployments)
    for (const { item } of walkPlaced(placed, name))
      // The rules may have changed since it was placed.
      if (!ignores(item.relativePath, item.directory))
        yield item.version === version ? item : { ...item, version };
}

/**
 * The edits that an offer of whole deployments stands for, and from here on the placement has them with its version.
 * With `onlyNews`, what the cluster has anyway is left out. Null if they are more than `most`.
 */
export function itemize(
  { database, replica, placement, clock }: WholeParts,
  deployments: readonly string[],
  { version, onlyNews, most }: { version: Version; onlyNews: boolean; most: number },
): Promise<Item[] | null> {
  return withSnapshot(placement, async (snapshot) => {
    const edits: Item[] = [];
    const changed: Placed[] = [];
    const store = () =>
      database.transaction(() =>
        changed.splice(0).forEach((each) => placement.put(each.item.relativePath, each)),
      );
    // If an edit is taken back, its path is no longer placed, and then nothing may be below it.
    let editedRoot: string | undefined;
    function* all(): Generator<Placed> {
      for (const top of deployments.flatMap((name) => placement.get(name) ?? [])) {
        yield top;
        for (const each of walkPlaced(snapshot, top.item.relativePath)) {
          if (edits.length > most) return;
          yield each;
        }
      }
    }
    await forEachPaced(clock, all(), ({ item: placed, signature }) => {
      const { relativePath: path } = placed;
      const record = replica.get(path);
      const isInside = editedRoot !== undefined && isAtOrBelow(path, editedRoot);
      const isKnown = onlyNews && !isInside && sameOnDisk(record, placed);
      const item = record && isKnown ? record : { ...placed, version };
      if (!isKnown) edits.push(item);
      if (!isKnown && !isInside) editedRoot = path;
      if (item.version !== placed.version && changed.push({ item, signature }) >= LIMITS.itemsPerPage)
        store();
    });
    if (changed.length > 0) store();
    return edits.length > most ? null : edits;
  });
}

/** Leaves those paths of a whole pending deployment pending that the directory does not hold as recorded. */
export async function narrowPending(
  { database, replica, placement, clock }: WholeParts,
  deployments: readonly string[],
): Promise<void> {
  const differing = new Map<string, string[]>();
  await withSnapshot(replica, async (records) => {
    for (const name of deployments.filter((each) => replica.pending.isWhole(each) && placement.has(each))) {
      const paths = sameOnDisk(replica.get(name), placement.get(name)?.item) ? [] : [name];
      const below = walk(records, name, (item) => (item.directory ? item.relativePath : null));
      await forEachPaced(clock, below, (record) => {
        if (!sameOnDisk(record, placement.get(record.relativePath)?.item)) paths.push(record.relativePath);
      });
      differing.set(name, paths);
    }
  });
  // What was recorded meanwhile is pending by name.
  if (differing.size > 0)
    database.transaction(() => differing.forEach((paths, name) => replica.pending.narrow(name, paths)));
}
