import { abridge } from '../base/abridge.js';
import type { Peers } from '../cluster/membership/peers.js';
import { outcomeOf, type Committer } from '../master/committer.js';
import { deploymentsIn } from '../repository/index/open-rollouts.js';
import type { Replica } from '../repository/index/replica.js';
import { isLive, tombstoneOf, type Item } from '../repository/item.js';
import { spareShared } from '../repository/spare-shared.js';
import { echoOf, sequenceOf, type Version } from '../repository/version.js';
import type { Failure } from './rollout-machine.js';

const MOST_REASONS = 3;
/** Each of the deployments that failed together repeats it, in every later revision. */
const SHARED_REASON_CHARS = 100;

function describe(failures: readonly Failure[]): string {
  const named = failures.slice(0, MOST_REASONS).map(({ node, reason }) => `${node}: ${reason}`);
  const more = failures.length - named.length;
  return named.join('; ') + (more > 0 ? `; and ${more} more` : '');
}

interface Undoing {
  readonly id: Version;
  readonly failures: readonly Failure[];
  /** With no failures, the reason. */
  readonly aborted: string | null;
  /** Of the rollback that an operator asked for, if this is all of it. */
  readonly request?: string;
  readonly origin?: string;
}

/** Commits the way back from an open rollout. */
export async function undo(
  { replica, peers }: { replica: Replica; peers: Peers },
  committer: Committer,
  { id, failures, aborted, request, origin }: Undoing,
): Promise<void> {
  const { head, rollouts, history } = replica;
  const rollout = rollouts.get(id);
  if (!head || !rollout) return;
  const { name } = peers.identity;
  const slot = committer.slot();
  const failed = history.get(id);
  const parent = history.get(failed?.parents[0]);
  const gapsIfUndone = rollout.basis === id ? failed?.gapsIfUndone : undefined;
  const changes = new Map<string, Item | null>();
  for (const [path, healthy] of spareShared(rollout.rollbackRecords, replica, 'back')) {
    const tried = replica.get(path);
    // Echoes with the old timestamps, so that an edit made during the rollout wins any conflict with this.
    const back = isLive(healthy) ? healthy : tried && tombstoneOf(tried, name, parent?.time ?? 0, slot.time);
    // What another site sent is as if never taken. A new version would roll that site back too.
    if (gapsIfUndone) changes.set(path, healthy);
    else if (back) changes.set(path, { ...back, version: echoOf(slot.id, healthy?.version) });
  }
  const reason = failures.length > 0 ? describe(failures) : (aborted ?? '');
  // Not so after another revision, nor for a merge or a rollout that took another over: each goes back in part, or further.
  const step = head.id === id && head.cause !== 'merge' ? history.changesOf(id) : undefined;
  const exact = step?.every(
    ({ path, before }) => before?.version === rollout.rollbackRecords.get(path)?.version,
  );
  const sameAs =
    exact && step?.length === rollout.rollbackRecords.size && changes.size === step.length
      ? head.previous
      : null;
  const verb = failures.some(({ untried }) => !untried) ? 'failed' : 'could not be tried';
  const why =
    failures.length > 0 ? `${verb} on ${failures.map(({ node }) => node).join(', ')}` : 'was aborted';
  const number = sequenceOf(id);
  const deployments = deploymentsIn(rollout.rollbackRecords);
  const expiries = parent && [
    ...head.expiries.filter(({ deployment }) => !deployments.has(deployment)),
    ...parent.expiries.filter(({ deployment }) => deployments.has(deployment)),
  ];
  await committer.commit(slot, {
    outcome: outcomeOf(changes),
    cause: 'rollback',
    checked: false,
    origin: origin ?? name,
    request,
    message: sameAs
      ? `rolled back to ${sequenceOf(sameAs)}, as ${number} ${why}`
      : `rolled back, as ${number} ${why}`,
    undoes: { id, reason, sameAs },
    gaps: gapsIfUndone?.map((gap) =>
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
    expiries: failed?.cause === 'merge' ? undefined : expiries,
  });
}
