import { forEachPaced, type Clock } from '../../base/clock.js';
import { LIMITS } from '../../base/limits.js';
import type { Item } from '../item.js';
import { fromRow, toRow, type ItemRow } from '../item-row.js';
import { deploymentOf } from '../path.js';
import { below, walk, type Database, type Snapshot, type Table } from './database.js';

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

const directoryOf = ({ item }: Placed) => (item.directory ? item.relativePath : null);

export const walkPlaced = (placement: Snapshot<Placed>, path: string): Generator<Placed> =>
  walk(placement, path, directoryOf);

/** Drops all that is placed in these deployments, a page at a time. */
export async function forgetPlaced(
  { database, placement, clock }: { database: Database; placement: Placement; clock: Clock },
  deployments: readonly string[],
): Promise<void> {
  const [names, paths] = [new Set(deployments), new Array<string>()];
  const drop = () => database.transaction(() => paths.splice(0).forEach((path) => placement.delete(path)));
  // A walk would miss what lies below a directory that is not placed. Children go first, so that a crash leaves none such.
  await forEachPaced(
    clock,
    names.size > 0 ? placement.values({ reverse: true }) : [],
    ({ item: { relativePath: path } }) => {
      if (names.has(deploymentOf(path)) && paths.push(path) >= LIMITS.itemsPerPage) drop();
    },
  );
  if (paths.length > 0) drop();
}

export function placedBelow(placement: Pick<Placement, 'children'>, path: string): Placed[] {
  return below(placement, path, directoryOf);
}

export function place(placement: Placement, path: string, placed: Placed | null): void {
  if (placed) placement.put(path, placed);
  else placement.delete(path);
}
