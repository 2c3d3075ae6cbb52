import { forEachPaced, type Clock } from '../base/clock.js';
import type { ConflictLog } from '../repository/index/conflict-log.js';
import { Knowledge } from '../repository/index/knowledge.js';
import type { Replica } from '../repository/index/replica.js';
import { isLive, type Item } from '../repository/item.js';
import { toRow, type ItemRow } from '../repository/item-row.js';
import { covers, hasSeen } from '../repository/version.js';
import { deploymentOf } from '../repository/path.js';
import type { Backlog } from './backlog.js';
import { abroad, withOrigins } from './origins.js';
import type { Batch } from './protocol.js';

export interface PackParts {
  readonly site: string;
  readonly replica: Replica;
  readonly conflicts: ConflictLog;
  readonly clock: Clock;
}

export interface Packed {
  readonly batch: Batch;
  readonly rows: readonly ItemRow[];
  /** Of the files among them. */
  readonly bytes: number;
}

/** The deployments in which a site may hold what we have removed without a tombstone to show for it. */
export function unprovenFor(assumed: Knowledge, { forgotten }: Replica): Batch['whole'] {
  if (!covers(assumed.data.seen, forgotten)) return 'all';
  return assumed.data.gaps
    .map(({ deployment }) => deployment)
    .filter((name) => !covers(assumed.seenIn(name), forgotten));
}

/** The deployments that are rolling out, and so may yet be rolled back. No other site hears of them meanwhile. */
export const withheldIn = ({ rollouts }: Replica): Set<string> =>
  new Set(rollouts.terms.flatMap(({ id }) => rollouts.deploymentsOf(id)));

/** What takes a site from `assumed` to our records. Call it in the master's turn. */
export async function packBatch(
  { site, replica, conflicts, clock }: PackParts,
  backlog: Backlog,
  assumed: Knowledge,
  { wanted, push }: { wanted: readonly string[]; push: boolean },
): Promise<Packed> {
  const withheld = withheldIn(replica);
  const paths = (await backlog.against(assumed)).filter((path) => !withheld.has(deploymentOf(path)));
  const touched = new Set(paths.map(deploymentOf));
  const unproven = push ? 'all' : unprovenFor(assumed, replica);
  const whole =
    unproven === 'all'
      ? unproven
      : [...new Set([...unproven, ...wanted.filter((name) => touched.has(name))])].filter(
          (name) => !withheld.has(name),
        );
  const rows = new Map<string, ItemRow>();
  let bytes = 0;
  const add = (item: Item | null) => {
    if (!item || rows.has(item.relativePath) || withheld.has(deploymentOf(item.relativePath))) return;
    rows.set(item.relativePath, toRow({ ...item, originatingNode: abroad(item.originatingNode, site) }));
    bytes += item.size ?? 0;
  };
  await forEachPaced(clock, paths, (path) => add(replica.get(path)));
  if (whole === 'all') await forEachPaced(clock, replica.all(), (item) => isLive(item) && add(item));
  else for (const name of whole) await forEachPaced(clock, replica.subtree(name), add);
  const settled = conflicts.all.filter(
    ({ occasion, root, revision }) =>
      occasion === 'site' &&
      touched.has(deploymentOf(root)) &&
      !hasSeen(assumed.seenIn(deploymentOf(root)), revision),
  );
  return {
    batch: {
      // Of those it claims to have seen nothing, so that what it leaves out is not taken for removed.
      knowledge: new Knowledge().with(
        replica.knowledge,
        new Map(Array.from(withheld, (name) => [name, undefined])),
      ).data,
      assumed: assumed.data,
      forgotten: replica.forgotten,
      whole,
      push,
      ignore: [...(replica.head?.ignore.patterns ?? [])],
      shared: replica.rules.shared && [...replica.rules.shared],
      conflicts: settled.map((conflict) => withOrigins(conflict, (origin) => abroad(origin, site))),
    },
    rows: [...rows.values()],
    bytes,
  };
}
