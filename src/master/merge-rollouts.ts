import { deploymentsIn, type OpenRollout } from '../repository/index/open-rollouts.js';
import type { Replica } from '../repository/index/replica.js';
import type { RecordChanges } from '../repository/index/revision.js';
import { sameContent, type Item } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import { isShared, type Shares } from '../repository/shared-paths.js';
import { hasSeen, type Version } from '../repository/version.js';
import type { Draft } from './commit-gate.js';

interface Merging {
  readonly replica: Replica;
  readonly shares: Shares;
  /** Of the merge's revision. */
  readonly id: Version;
  /** Where the other side's records differ from ours. */
  readonly theirs: RecordChanges;
  /** What the merge does to ours. */
  readonly changes: RecordChanges;
  /** What it would do, had the other side these records. */
  readonly changesWith: (theirs: RecordChanges) => Promise<RecordChanges>;
}

/**
 * What becomes of the rollouts that only the other side knows. One whose content the merge takes as it is goes on,
 * with its evidence. Content that is `blended` with ours has passed nowhere, and is tried as the merge's own
 * rollout. Either way the way back is the merge without it.
 */
export async function mergeRollouts(
  rollouts: readonly OpenRollout[],
  { replica, shares, id, theirs, changes, changesWith }: Merging,
): Promise<{ carried: OpenRollout[]; blended?: Pick<Draft, 'rollbackRecords' | 'canary'> }> {
  const at = (records: RecordChanges, path: string) =>
    records.has(path) ? records.get(path) : replica.get(path);
  const isData = (path: string) => isShared(shares, at(changes, path) ?? at(theirs, path));
  const carried: OpenRollout[] = [];
  const blended = new Map<string, Item | null>();
  let canary: number | undefined;
  for (const rollout of rollouts.filter((each) => !hasSeen(replica.seen, each.id))) {
    // A deployment that is rolling out here too has not changed, or the merge would be waiting.
    const own = deploymentsIn(rollout.rollbackRecords);
    const isOwn = (path: string) => own.has(deploymentOf(path)) && !replica.rollouts.of(deploymentOf(path));
    const within = (records: RecordChanges) => [...records].filter(([path]) => isOwn(path));
    const rollbackRecords = new Map([
      ...within(changes).map(([path]) => [path, replica.get(path)] as const),
      ...(await changesWith(new Map([...within(theirs), ...within(rollout.rollbackRecords)]))),
    ]);
    // Uploads are no part of the release, unless the way back removes their deployment.
    for (const [path, item] of rollbackRecords)
      if (isData(path) && sameContent(item, at(changes, path))) rollbackRecords.delete(path);
    if ([...rollbackRecords].every(([path, item]) => sameContent(item, at(changes, path)))) continue;
    const paths = [...theirs.keys(), ...changes.keys()].filter((path) => own.has(deploymentOf(path)));
    if (paths.every((path) => isData(path) || sameContent(at(theirs, path), at(changes, path))))
      carried.push({ ...rollout, basis: id, rollbackRecords });
    else {
      for (const [path, item] of rollbackRecords) blended.set(path, item);
      canary ??= rollout.canary ?? undefined;
    }
  }
  return { carried, blended: blended.size > 0 ? { rollbackRecords: blended, canary } : undefined };
}
