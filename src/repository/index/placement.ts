import type { Item } from '../item.js';
import { fromRow, toRow, type ItemRow } from '../item-row.js';
import { below, type Database, type Table } from './database.js';

/** What `lstat` said when the agent last knew the content. */
export type Signature = readonly [inode: number, mode: number, mtimeMs: number, ctimeMs: number];

/** In a signature, has the file read at the next scan whatever `lstat` says. */
export const UNKNOWN_INODE = -1;

/** Matches no file. */
export const UNKNOWN_SIGNATURE: Signature = [UNKNOWN_INODE, -1, -1, -1];

/**
 * An item that the content directory held when the agent last looked. A tombstone here is a *husk*:
 * a removed directory that stays on disk only because it holds node-local files.
 */
export interface Placed {
  readonly item: Item;
  readonly signature: Signature;
}

export type PlacedRow = [ItemRow, Signature];
export const toPlacedRow = ({ item, signature }: Placed): PlacedRow => [toRow(item), signature];
export const fromPlacedRow = ([row, signature]: PlacedRow): Placed => ({ item: fromRow(row), signature });

/** The baseline of the content directory: a local edit is whatever differs from it. */
export type Placement = Table<Placed>;

export function openPlacement(database: Database): Placement {
  return database.table('placed', { encode: toPlacedRow, decode: fromPlacedRow });
}

export function placedBelow(placement: Pick<Placement, 'children'>, path: string): Placed[] {
  return below(placement, path, ({ item }) => (item.directory ? item.relativePath : null));
}

export function place(placement: Placement, path: string, placed: Placed | null): void {
  if (placed) placement.put(path, placed);
  else placement.delete(path);
}
