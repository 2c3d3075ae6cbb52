import type { Item } from './item.js';

type Row<Kind extends string, Rest extends unknown[]> = [
  kind: Kind,
  path: string,
  timestamp: number,
  node: string,
  version: string,
  ...rest: Rest,
];

/** An item as it is stored and sent: a third the size of the JSON object. */
export type ItemRow =
  | Row<'f', [mode: number, hash: string, size: number, mtime: number]>
  | Row<'d', [mode: number]>
  | Row<'l', [target: string]>
  | Row<'x', [directory: boolean, recordedAt: number]>;

export function toRow(item: Item): ItemRow {
  const { relativePath: path, timestamp, originatingNode: node, version = '', mode = 0 } = item;
  if (item.removed)
    return ['x', path, timestamp, node, version, item.directory, item.recordedAt ?? timestamp];
  if (item.directory) return ['d', path, timestamp, node, version, mode];
  if (item.linkTarget !== undefined) return ['l', path, timestamp, node, version, item.linkTarget];
  return ['f', path, timestamp, node, version, mode, item.hash ?? '', item.size ?? 0, item.mtime ?? 0];
}

export function fromRow(row: ItemRow): Item {
  const item: { -readonly [Key in keyof Item]: Item[Key] } = {
    relativePath: row[1],
    directory: row[0] === 'd',
    removed: row[0] === 'x',
    timestamp: row[2],
    originatingNode: row[3],
    version: row[4] || undefined,
  };
  // Destructuring would run an iterator for every item.
  if (row[0] === 'f') {
    item.mode = row[5];
    item.hash = row[6];
    item.size = row[7];
    item.mtime = row[8];
  } else if (row[0] === 'd') item.mode = row[5];
  else if (row[0] === 'l') item.linkTarget = row[5];
  else {
    item.directory = row[5];
    item.recordedAt = row[6];
  }
  return item;
}

export const toRowOrNull = (item: Item | null): ItemRow | null => item && toRow(item);
export const fromRowOrNull = (row: ItemRow | null): Item | null => row && fromRow(row);
