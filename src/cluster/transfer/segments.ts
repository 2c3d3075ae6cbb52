import { hash } from 'node:crypto';
import type { Replica } from '../../repository/index/replica.js';
import { toRow } from '../../repository/item-row.js';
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

/** The records as they are at the call, as JSON rows in key order, split by a hash of the path. */
export async function segmentsOf(replica: Replica, count: number, clock: Clock): Promise<string[][]> {
  const segments = Array.from({ length: count }, (): string[] => []);
  if (count === 0) return segments;
  await forEachPaced(clock, replica.all(), (item) =>
    segments[segmentOf(item.relativePath, count)]?.push(JSON.stringify(toRow(item))),
  );
  return segments;
}

export function digestOf(segment: readonly string[]): string {
  return hash('sha256', segment.join(), 'base64').slice(0, 16);
}
