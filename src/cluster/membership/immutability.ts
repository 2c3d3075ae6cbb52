import { Cell, type Database } from '../../repository/index/database.js';
import type { Landmark } from '../../repository/index/revision.js';
import { hasSeen, type Seen } from '../../repository/version.js';

/** Whether a node that has served as immutable since `since` must refuse a history. */
export function refusesHistory(since: number | null, seen: Seen, lastMutable: Landmark | null): boolean {
  return (
    since !== null && lastMutable !== null && lastMutable.time >= since && !hasSeen(seen, lastMutable.id)
  );
}

/** Since when this node has served content as immutable; null if it is mutable or has yet to. */
export function openImmutableSince(database: Database, immutable: boolean): Cell<number | null> {
  const since = new Cell<number | null>(database, 'immutable-since', null);
  if (!immutable && since.value !== null) since.set(null);
  return since;
}
