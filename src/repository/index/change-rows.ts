import type { Item } from '../item.js';
import { fromRow, toRow, type ItemRow } from '../item-row.js';
import type { RecordChanges } from './revision.js';

/** One entry of `RecordChanges`, as it is stored and sent. A bare path stands for no record. */
export type ChangeRow = ItemRow | string;

export function* toChangeRows(changes: RecordChanges): Generator<ChangeRow> {
  for (const [path, item] of changes) yield item ? toRow(item) : path;
}

export function fromChangeRow(row: ChangeRow): [string, Item | null] {
  return typeof row === 'string' ? [row, null] : [row[1], fromRow(row)];
}
