import { abridge } from '../base/abridge.js';
import type { Rollout } from '../repository/index/trial.js';
import { isLive, tombstoneOf, type Item } from '../repository/item.js';
import { echoOf, sequenceOf } from '../repository/version.js';
import { outcomeOf, type Committer, type CommitterParts } from './committer.js';

const MOST_REASONS = 3;
/** Each of the deployments that failed together repeats it, in every later revision. */
const SHARED_REASON_CHARS = 100;

/** Commits the way back from a revision that has failed its rollout. */
export async function undo(
  { replica, peers }: CommitterParts,
  committer: Committer,
  { revision, failures }: Rollout,
): Promise<void> {
  const { head: failed, trial, history } = replica;
  if (!failed || trial.rollout?.revision !== revision) return;
  const { name } = peers.identity;
  const slot = committer.slot();
  const parent = history.get(failed.parents[0]);
  const changes = new Map<string, Item | null>();
  for (const [path, healthy] of trial.healthy) {
    const tried = replica.get(path);
    // Echoes with the old timestamps, so that an edit made during the rollout wins any conflict with this.
    const back = isLive(healthy) ? healthy : tried && tombstoneOf(tried, name, parent?.time ?? 0, slot.time);
    // What another site sent is as if never taken. A new version would roll that site back too.
    if (failed.gapsIfUndone) changes.set(path, healthy);
    else if (back) changes.set(path, { ...back, version: echoOf(slot.id, healthy?.version) });
  }
  const named = failures.slice(0, MOST_REASONS).map(({ node, reason }) => `${node}: ${reason}`);
  const more = failures.length - named.length;
  const reason = named.join('; ') + (more > 0 ? `; and ${more} more` : '');
  const to = failed.previous === null ? '' : ` to ${sequenceOf(failed.previous)}`;
  await committer.commit(slot, {
    outcome: outcomeOf(changes),
    cause: 'rollback',
    checked: false,
    origin: name,
    message: `rolled back${to}, as ${failed.number} failed on ${failures.map(({ node }) => node).join(', ')}`,
    undoes: {
      id: revision,
      reason,
      // Of a merge, only the part that was on trial is taken back.
      sameAs: failed.cause === 'merge' ? null : failed.previous,
    },
    gaps: failed.gapsIfUndone?.map((gap) =>
      gap.failed?.reason === ''
        ? {
            ...gap,
            failed: {
              ...gap.failed,
              reason: abridge(reason, gap.failed.alone ? undefined : SHARED_REASON_CHARS),
            },
          }
        : gap,
    ),
    expiries: failed.cause === 'merge' ? undefined : parent?.expiries,
  });
}
