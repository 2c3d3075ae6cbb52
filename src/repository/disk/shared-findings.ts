import { mkdirSync } from 'node:fs';
import type { Database } from '../index/database.js';
import type { Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { isLive } from '../item.js';
import { ancestorsOf, codeAmong, isShared } from '../shared-paths.js';
import { bornAtMs } from './content-directory.js';
import type { Finding } from './survey.js';
import type { Tree } from './tree.js';

export interface SharedFindingsParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
}

/** Parts what belongs to a release from the data beside it. */
export function splitFindings(
  findings: readonly Finding[],
  { replica, placement }: SharedFindingsParts,
): { code: readonly Finding[]; data: readonly Finding[] } {
  if (!replica.sharesAny) return { code: findings, data: [] };
  const changes = new Map(
    findings.map(({ path, observed }) => [
      path,
      observed && { directory: observed.type === 'directory', removed: false },
    ]),
  );
  const code = new Set(
    codeAmong(changes, { shares: replica.shares, get: (path) => placement.get(path)?.item }),
  );
  return {
    code: findings.filter(({ path }) => code.has(path)),
    data: findings.filter(({ path }) => !code.has(path)),
  };
}

/** The shared paths that are gone only because a new tree was put in the place of the one that held them, as by `mv build site`. */
export function displacedAmong(
  findings: readonly Finding[],
  tree: Tree,
  { replica, placement }: SharedFindingsParts,
): Finding[] {
  if (!replica.sharesAny) return [];
  const { shares } = replica;
  const states = new Map<string, 'replaced' | 'overwritten' | 'other'>();
  const stateOf = (path: string) => {
    const stats = tree.stat(path);
    const [inode = 0, , , ctimeMs = 0] = placement.get(path)?.signature ?? [];
    if (stats && !stats.isDirectory()) return 'overwritten';
    // A new directory may get the number of the one that was just removed.
    const isAnother = stats && inode > 0 && ctimeMs > 0 && (stats.ino !== inode || bornAtMs(stats) > ctimeMs);
    return isAnother && !shares(path, true) ? 'replaced' : 'other';
  };
  return findings.filter(({ path, placed, observed }) => {
    if (observed || !isLive(placed?.item) || !isShared(shares, placed.item)) return false;
    const above = ancestorsOf(path).map((each) => {
      if (!states.has(each)) states.set(each, stateOf(each));
      return states.get(each);
    });
    return above.includes('replaced') && !above.includes('overwritten');
  });
}

/** Has them written again from the records. */
export function refill(displaced: readonly Finding[], tree: Tree, parts: SharedFindingsParts): void {
  const { database, replica, placement } = parts;
  const paths = new Set(displaced.map(({ path }) => path));
  for (const above of new Set([...paths].flatMap((path) => ancestorsOf(path).reverse())))
    if (!paths.has(above) && !tree.stat(above)) mkdirSync(tree.entry(above), placement.get(above)?.item.mode);
  database.transaction(() => {
    for (const path of paths) placement.delete(path);
    replica.pending.add(paths);
  });
}
