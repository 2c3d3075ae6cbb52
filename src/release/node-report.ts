import { z } from 'zod';
import type { ProblemCode, Problems } from '../base/problems.js';
import { foreignPeers } from '../cluster/membership/foreign-nodes.js';
import type { Peers } from '../cluster/membership/peers.js';
import { procedure, shape } from '../cluster/protocol.js';
import { TURN_STEPS, type TurnStep } from '../cluster/release-schemas.js';
import * as is from '../cluster/schemas.js';
import type { PendingHookPaths } from '../member/pending-hook-paths.js';
import type { Replica } from '../repository/index/replica.js';
import { deploymentOf } from '../repository/path.js';
import { hasSeen, sequenceOf } from '../repository/version.js';
import { resultOf } from './evidence.js';
import type { ContentInstaller } from './installer.js';
import type { ProgressLog } from './progress-log.js';
import type { TurnDriver } from './turn-driver.js';

const question = z.object({
  revision: is.version,
  deployments: z.array(is.deployment).nullable(),
  /** False if the revision changed none of them, and so only says when. */
  isOwn: z.boolean(),
});
const answer = z.object({
  /**
   * `waiting`: for its turn. `stuck`: it cannot apply the revision for now, through no fault of that.
   * `unhealthy`: its server fails, and not because of the revision.
   */
  state: z.enum([
    'fetching',
    'waiting',
    'applying',
    'checking',
    'healthy',
    'unchecked',
    'failed',
    'unhealthy',
    'stuck',
    'maintenance',
  ]),
  step: z.enum(TURN_STEPS).nullable(),
  reason: z.string().nullable(),
  whyUnchecked: z.string().optional(),
});
export type NodeQuestion = z.infer<typeof question>;
export type NodeAnswer = z.infer<typeof answer>;

/** How far a node is with some of a revision's deployments, or with null all. */
export const NODE_REPORT = procedure('progress', shape(question), shape(answer), 5_000);

/** Each keeps every change from the node, though it names no path. */
export const OBSTACLES: readonly string[] = [
  'sync-failed',
  'disk-full',
  'io-error',
  'mutable-master',
  'etcd-unreachable',
  'master-unreachable',
  'rollback-paused',
];

/** These name a deployment, and keep no change from it for long. */
const NO_OBSTACLES: readonly ProblemCode[] = [
  'unsupported-type',
  'unhealthy',
  'open-for-writing',
  'unsettled',
  'incomplete-archive',
  'temporary-file',
  'working-directory',
  'not-atomic',
  'attributes-lost',
  'conflict',
  'conflict-loss',
];

export interface NodeReportParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly problems: Problems;
  readonly hookPaths: PendingHookPaths;
  readonly progressLog: ProgressLog;
  readonly installer: ContentInstaller;
  readonly turns: TurnDriver;
}

const say = (state: NodeAnswer['state'], reason: string | null = null): NodeAnswer => ({
  state,
  step: null,
  reason,
});

/** For a node that nothing has failed. */
function sayOfSuccess(passed: boolean, whyUnchecked: string | undefined): NodeAnswer {
  if (whyUnchecked !== undefined) return { ...say('unchecked'), whyUnchecked };
  return say(passed ? 'healthy' : 'unchecked');
}

export function stateAt(step: TurnStep): 'waiting' | 'applying' | 'checking' {
  if (step === 'queued') return 'waiting';
  return step === 'checking' || step === 'restoring' ? 'checking' : 'applying';
}

export function reportOnNode(
  parts: NodeReportParts,
  { revision, deployments, isOwn }: NodeQuestion,
): NodeAnswer {
  const { peers, replica, problems, hookPaths, progressLog, installer, turns } = parts;
  const { news, service, fault } = turns.state;
  if (news.maintenance) return say('maintenance');
  const recorded = hasSeen(replica.seen, revision);
  if (!recorded && foreignPeers(peers).some(({ announcement }) => announcement.head?.id === revision))
    return say('stuck', 'its history was founded apart from that of this revision');
  const behind = (deployments ?? replica.pending.deployments()).filter(
    (name) => !installer.applier.isLevel(name),
  );
  const obstacle = problems
    .list()
    .find(({ code, path }) =>
      path === null
        ? OBSTACLES.includes(code)
        : recorded &&
          behind.includes(deploymentOf(path)) &&
          !NO_OBSTACLES.includes(code) &&
          !replica.shares(path, false),
    );
  const stuck =
    obstacle && say('stuck', (obstacle.path === null ? '' : `${obstacle.path}: `) + obstacle.message);
  if (!recorded) return stuck ?? say('fetching');
  // It was taken back, which the one who asks has yet to hear.
  if (isOwn && replica.history.undoing(revision)) return say('waiting');

  const result = isOwn ? resultOf(progressLog.of(revision), peers.identity.name) : undefined;
  const unwell = turns.health.errorOf(turns.health.checksOf(deployments));
  if (isOwn && replica.rollouts.has(revision)) {
    const turn = turns.state.turns.find(({ id }) => id === revision);
    if (result?.outcome === 'failed' || result?.outcome === 'unhealthy')
      return say(result.outcome, result.reason);
    if (result) return sayOfSuccess(result.outcome === 'passed', result.whyUnchecked);
    if (turn?.step === 'blocked') return say('stuck', turn.reason);
    return stuck ?? (turn ? { ...say(stateAt(turn.step)), step: turn.step } : say('waiting'));
  }
  if (result?.outcome === 'failed' && (behind.length > 0 || unwell !== null))
    return say('failed', result.reason);
  // A node that fails a revision goes back before the revision that undoes it is made.
  const since = sequenceOf(replica.history.outline(revision)?.undoes ?? revision);
  const installed = (deployments ?? [...installer.installed.keys()])
    .flatMap((name) => installer.installed.get(name) ?? [])
    .filter(({ number }) => number >= since);
  const failure = installed.find(
    ({ error, checks }) => error !== null && (checks.length === 0 || turns.health.errorOf(checks) !== null),
  );
  if (failure) return say(failure.sick ? 'unhealthy' : 'failed', failure.error);
  const turn = turns.state.turns.find(({ kind }) => kind !== 'rollout');
  // A dead server is not waited for once it has the files.
  if (turn && !(turn.sick && turn.step === 'checking'))
    return stuck ?? { ...say(stateAt(turn.step)), step: turn.step };
  const untold = hookPaths.in(deployments ?? hookPaths.deployments).length > 0 && replica.headId === revision;
  if (installer.roundNumber < sequenceOf(revision) || behind.length > 0 || untold)
    return stuck ?? say('applying');
  if (unwell !== null && result?.outcome === 'passed')
    return say('failed', `it had passed, and then ${unwell}`);
  if (unwell !== null) return say('unhealthy', unwell);
  if (fault?.hook === 'restore') return say('failed', `it is out of service, as ${fault.reason}`);
  if (service === 'restoring') return { ...say('checking'), step: 'restoring' };
  return sayOfSuccess(
    result?.outcome === 'passed' ||
      installed.some(({ checks, assurance }) => checks.length > 0 || assurance?.passed),
    result?.whyUnchecked ?? installed.flatMap(({ assurance }) => assurance?.whyUnchecked ?? [])[0],
  );
}
