import { z } from 'zod';
import { foreignPeers } from '../cluster/membership/foreign-nodes.js';
import { procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import { deploymentOf } from '../repository/path.js';
import { hasSeen, sequenceOf } from '../repository/version.js';
import type { Installer, InstallerParts } from './installer.js';

const question = z.object({ revision: is.version, deployments: z.array(is.deployment).nullable() });
const progress = z.object({
  /** `waiting`: for its batch. `stuck`: it cannot apply the revision for now, through no fault of that. */
  state: z.enum(['fetching', 'waiting', 'applying', 'checking', 'healthy', 'failed', 'stuck']),
  reason: z.string().nullable(),
});
export type ProgressQuestion = z.infer<typeof question>;
export type Progress = z.infer<typeof progress>;

/** How far a node is with some of a revision's deployments, or with null all. */
export const PROGRESS = procedure('progress', shape(question), shape(progress), 5_000);

const stateOf = (state: Progress['state'], reason: string | null = null): Progress => ({ state, reason });

export function progressOf(
  { replica, problems, hookPaths, peers }: InstallerParts,
  { applier, attempts, installed }: Installer,
  { revision, deployments }: ProgressQuestion,
): Progress {
  const outcome = attempts.outcomeOf(revision);
  if (typeof outcome === 'string') return stateOf('failed', outcome);
  if (outcome === null && replica.headId !== revision) return stateOf('healthy');
  const recorded = hasSeen(replica.seen, revision);
  // An agent of an earlier release asks the nodes that are foreign to it too.
  if (!recorded && foreignPeers(peers).some(({ announcement }) => announcement.head?.id === revision))
    return stateOf('stuck', 'its history was founded apart from that of this revision');
  const behind = (deployments ?? replica.pending.deployments()).filter((name) => !applier.isLevel(name));
  const obstacle = problems
    .list()
    .find((problem) =>
      problem.path === null
        ? [
            'sync-failed',
            'disk-full',
            'io-error',
            'mutable-master',
            'etcd-unreachable',
            'master-unreachable',
          ].includes(problem.code)
        : recorded && behind.includes(deploymentOf(problem.path)) && problem.code !== 'unsupported-type',
    );
  const stuck =
    obstacle && stateOf('stuck', (obstacle.path === null ? '' : `${obstacle.path}: `) + obstacle.message);
  if (!recorded) return stuck ?? stateOf('fetching');
  // It was taken back before this node's turn, which the one who asks has yet to hear.
  if (replica.history.undoing(revision)) return stateOf('waiting');
  const attempt = attempts.current;
  if (replica.trial.rollout?.revision === revision) {
    if (attempt?.stage === 'left-out') return stateOf('stuck', attempt.reason);
    if (attempt?.stage === 'checking' || attempt?.stage === 'healthy') return stateOf(attempt.stage);
    return stuck ?? stateOf(attempts.admitted ? 'applying' : 'waiting');
  }
  const told = !hookPaths.any || replica.headId !== revision;
  if (installed < sequenceOf(revision) || behind.length > 0 || !told) return stuck ?? stateOf('applying');
  return stateOf(attempts.unproven === revision ? 'checking' : 'healthy');
}
