import { createHash, type Hash } from 'node:crypto';
import type { Replica } from '../../repository/index/replica.js';
import type { Item } from '../../repository/item.js';
import { toRow, type ItemRow } from '../../repository/item-row.js';
import { forEachPaced, type Clock } from '../../base/clock.js';

const RECORDS_PER_SEGMENT = 64;
const MOST_SEGMENTS = 4096;

export function segmentCountFor({ totals }: Replica): number {
  return Math.min(
    MOST_SEGMENTS,
    Math.ceil((totals.deployments + totals.files + totals.tombstones) / RECORDS_PER_SEGMENT),
  );
}

/** FNV-1a: it only spreads paths evenly. */
function segmentOf(path: string, count: number): number {
  let value = 0x811c9dc5;
  for (let at = 0; at < path.length; at++) value = Math.imul(value ^ path.charCodeAt(at), 0x01000193);
  return (value >>> 0) % count;
}

/** Splits records in key order by a hash of the path. A segment's digest is of its JSON rows, with commas between. */
export async function digestsOf(records: Iterable<Item>, count: number, clock: Clock): Promise<string[]> {
  const hashes = Array.from({ length: count }, (): Hash | undefined => undefined);
  await forEachPaced(clock, count > 0 ? records : [], (item) => {
    const index = segmentOf(item.relativePath, count);
    const comma = hashes[index] ? ',' : '';
    (hashes[index] ??= createHash('sha256')).update(comma + JSON.stringify(toRow(item)));
  });
  return hashes.map((hash) => (hash ?? createHash('sha256')).digest('base64').slice(0, 16));
}

/** The rows of the wanted segments, or with no segments at all of every record. */
export async function rowsIn(
  records: Iterable<Item>,
  count: number,
  wanted: readonly number[],
  clock: Clock,
): Promise<ItemRow[]> {
  const [rows, segments] = [new Array<ItemRow>(), new Set(wanted)];
  await forEachPaced(clock, count > 0 && segments.size === 0 ? [] : records, (item) => {
    if (count === 0 || segments.has(segmentOf(item.relativePath, count))) rows.push(toRow(item));
  });
  return rows;
}
