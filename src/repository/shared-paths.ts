import { isBookkeeping } from './bookkeeping.js';
import type { RecordChanges, Revision } from './index/revision.js';
import { isDirectory, isLive, type Item } from './item.js';
import { parentOf } from './path.js';

/** Says whether `sharedPaths` names a path. Everything below a shared directory is shared too. */
export type Shares = (path: string, directory: boolean) => boolean;

/** The records, as far as shared paths need them. */
export interface SharedRecords {
  readonly shares: Shares;
  get(path: string): Item | null;
}

export const isShared = (shares: Shares, item: Item | null | undefined): boolean =>
  !!item && shares(item.relativePath, item.directory);

/** The changed paths that are not data. A new directory that only leads to shared paths is data too. Ask before the records change. */
export function codeAmong(changes: RecordChanges, records: SharedRecords): string[] {
  const { shares } = records;
  const code = new Set<string>();
  const data: string[] = [];
  for (const [path, after] of changes) {
    const item = after ?? records.get(path);
    const undeploys = !isLive(after) && !path.includes('/') && item?.directory === true;
    if (undeploys || !isShared(shares, item)) code.add(path);
    else if (isLive(after)) data.push(path);
  }
  for (const path of code.size > 0 ? data : [])
    for (let above = parentOf(path); above.includes('/'); above = parentOf(above))
      if (code.has(above) && isDirectory(changes.get(above)) && !isLive(records.get(above)))
        code.delete(above);
  return [...code];
}

/** Set if the changes make no release. */
export function minorKindOf(changes: RecordChanges, records: SharedRecords): Revision['minor'] {
  if (changes.size === 0) return undefined;
  const code = codeAmong(changes, records);
  if (code.length === 0) return 'data';
  return code.every(isBookkeeping) ? 'bookkeeping' : undefined;
}
