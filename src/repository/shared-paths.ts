import { checkoutOf, isBookkeeping } from './bookkeeping.js';
import { matcherOf } from './ignore-rules.js';
import type { Revision } from './index/revision.js';
import type { Item } from './item.js';
import { parentOf } from './path.js';

/** Says whether `sharedPaths` names a path. Everything below a shared directory is shared too. */
export type Shares = (path: string, directory: boolean) => boolean;

/** A pattern such as `logs/` does not reach into `.git`. */
export function sharesOf(patterns: readonly string[]): Shares {
  const matches = matcherOf(patterns);
  if (patterns.length === 0) return matches;
  return (path, directory) =>
    isBookkeeping(path)
      ? checkoutOf(path) !== '' && matches(checkoutOf(path), true)
      : matches(path, directory);
}

type Shape = Pick<Item, 'directory' | 'removed'>;

/** What the paths hold before a change: the records, or a placement. */
export interface SharedRecords {
  readonly shares: Shares;
  get(path: string): Shape | null | undefined;
}

export const isShared = (shares: Shares, item: Item | null | undefined): boolean =>
  !!item && shares(item.relativePath, item.directory);

const isThere = (shape: Shape | null | undefined) => !!shape && !shape.removed;
const isDirectory = (shape: Shape | null | undefined) => isThere(shape) && shape?.directory === true;

export function ancestorsOf(path: string): string[] {
  const above: string[] = [];
  for (let at = parentOf(path); at !== ''; at = parentOf(at)) above.push(at);
  return above;
}

/**
 * The changed paths that belong to a release. The others are *data*, and make a tree by themselves: shared paths,
 * and new directories that only lead to them. What comes or goes with a directory of the release is no data.
 */
export function codeAmong(changes: ReadonlyMap<string, Shape | null>, records: SharedRecords): string[] {
  const { shares } = records;
  const code = new Set<string>();
  const shared: string[] = [];
  for (const [path, after] of changes) {
    const { directory = false } = after ?? records.get(path) ?? {};
    const undeploys = !isThere(after) && directory && !path.includes('/');
    if (undeploys || !shares(path, directory)) code.add(path);
    else shared.push(path);
  }
  if (code.size === 0 || shared.length === 0) return [...code];
  const isNew = (path: string) => isDirectory(changes.get(path)) && !isThere(records.get(path));
  const leading = new Set(
    shared
      .flatMap((path) => (isThere(changes.get(path)) ? ancestorsOf(path) : []))
      .filter((path) => code.has(path) && path.includes('/') && isNew(path)),
  );
  const needed = leading.size > 0 ? [...code].filter((path) => !leading.has(path)) : [];
  for (const path of needed) for (const above of ancestorsOf(path)) leading.delete(above);
  for (const path of leading) code.delete(path);
  const comesOrGoes = (path: string) =>
    code.has(path) && isDirectory(changes.get(path)) !== isDirectory(records.get(path));
  return [...code, ...[...leading, ...shared].filter((path) => ancestorsOf(path).some(comesOrGoes))];
}

/** Set if the changes make no release. Ask before the records change. */
export function minorKindOf(
  changes: ReadonlyMap<string, Shape | null>,
  records: SharedRecords,
): Revision['minor'] {
  if (changes.size === 0) return undefined;
  const code = codeAmong(changes, records);
  if (code.length === 0) return 'data';
  return code.every(isBookkeeping) ? 'bookkeeping' : undefined;
}
