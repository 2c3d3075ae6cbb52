import type { Conflict, ConflictLog } from '../repository/index/conflict-log.js';
import type { Replica } from '../repository/index/replica.js';
import type { Losers, RecordChanges } from '../repository/index/revision.js';
import { sameContent, type Item } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import { atHome, isLocal, withOrigins } from './origins.js';

/** Of the conflicts that another site has settled, those that are news and concern a version of ours, with that first. */
export function oursAmong(
  settled: readonly Conflict[],
  { site, conflicts }: { site: string; conflicts: ConflictLog },
): Conflict[] {
  return settled
    .map((conflict) => withOrigins(conflict, (origin) => atHome(origin, site)))
    .filter(({ id, versions }) => !conflicts.shared.get(id) && versions.some(({ node }) => isLocal(node)))
    .map((conflict) => ({
      ...conflict,
      versions: conflict.versions.toSorted((a, b) => Number(isLocal(b.node)) - Number(isLocal(a.node))),
    }));
}

/** What is replaced here by a conflict that we lost at `site` is kept, as if we had lost it here. */
export function losersOf(
  relayed: readonly Conflict[],
  changes: RecordChanges,
  replica: Replica,
  site: string,
): Losers[] {
  const isLost = (item: Item) =>
    isLocal(item.originatingNode) &&
    changes.has(item.relativePath) &&
    !sameContent(item, changes.get(item.relativePath));
  return relayed
    .filter(({ versions }) => !versions[0]?.won)
    .map(({ root, policy }) => ({
      deployment: deploymentOf(root),
      versions: [
        ...new Set(
          replica
            .subtree(root)
            .filter(isLost)
            .flatMap(({ version }) => version ?? []),
        ),
      ],
      reason: `it lost a conflict that ${site} settled by ${policy}`,
    }));
}
