import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, DeploysyncError, messageOf } from '../../src/base/errors.js';
import { DURATION_FORMS, parseDuration } from '../../src/base/units.js';
import type { Status } from '../../src/http/status.js';
import { configError } from '../config/config-error.js';
import { Client, type ClientOptions } from './client.js';
import { describeWait } from './describe-release.js';
import { counted, printJson, printLine, printNote } from './output.js';
import { readStatus } from './read-status.js';

export interface WaitOptions extends ClientOptions {
  readonly timeout: string;
  readonly local?: boolean;
  readonly strict?: boolean;
}

const POLL_MS = 50;
const POLL_TIMEOUT_MS = 5_000;

/** The nodes that `wait` waits for. */
const presentIn = ({ members }: Status) =>
  members.filter(({ state, maintenance }) => state !== 'unreachable' && state !== 'foreign' && !maintenance);

/** What the cluster still lacks, or null if every reachable node holds the same revision on disk. */
export function whyNotInSync(status: Status): string | null {
  const { master, problems, rollout, rollouts } = status;
  if (master === null) return `there is no master${problems[0] ? ` (${problems[0].message})` : ''}`;
  const paused = rollouts.find(({ waitingFor }) => waitingFor !== null);
  if (rollout) return describeWait((paused ?? rollout).revision, paused?.waitingFor ?? null);
  const behind = presentIn(status).find(({ state, role }) => state !== 'in-sync' || role === 'joining');
  if (!behind) return null;
  const problem = problems.find(({ node }) => node === behind.name);
  return `${behind.name} is ${behind.state === 'in-sync' ? 'joining' : behind.state}${problem ? ` (${problem.path === null ? '' : `${problem.path}: `}${problem.message})` : ''}`;
}

/** What keeps the server beside this node from starting. Other nodes and rollouts do not. */
async function whyNotReady(client: Client, { node, revision }: Status): Promise<string | null> {
  if (!revision) return 'no node has brought content yet';
  try {
    await client.json('GET', '/readyz', { timeoutMs: POLL_TIMEOUT_MS });
    return null;
  } catch (error) {
    if (codeOf(error) === 'not-ready') return `${node} has not caught up`;
    throw error;
  }
}

const FATES: Partial<Record<NonNullable<Status['lastChange']>['state'], string>> = {
  'rolled-back': 'was rolled back',
  rejected: 'was rejected',
  waiting: 'is held',
  superseded: 'was superseded by another change before it had passed',
};

/** What is wrong although the nodes may be in sync. */
function warningsOf(status: Status): string[] {
  const { node, lastChange, problems } = status;
  const warnings = presentIn(status).flatMap(({ name, health }) => {
    const why = problems.find((problem) => problem.node === name && problem.code === 'unhealthy')?.message;
    return health === 'unhealthy' ? `${name} is unhealthy${why ? `: ${why}` : ''}` : [];
  });
  if (status.members.some(({ name, maintenance }) => name === node && maintenance))
    warnings.unshift(`${node} is in maintenance, so changes in its directory are held`);
  const fate = lastChange && FATES[lastChange.state];
  if (!fate) return warnings;
  const { revision, reason } = lastChange;
  const which = revision === null ? '' : `, revision ${revision},`;
  return [`the latest change on ${node}${which} ${fate}${reason ? `: ${reason}` : ''}`, ...warnings];
}

/** Only an operator, or the end of a freeze, lets this node's latest change go on. */
const isHeld = ({ node, lastChange, freeze, rollouts, problems }: Status) =>
  lastChange?.state === 'waiting' &&
  rollouts.length === 0 &&
  (freeze !== null || problems.some((each) => each.node === node && each.code === 'removals-held'));

function summaryOf(status: Status): string {
  const { members, revision, unansweredPeers } = status;
  const lost = members.filter(({ state }) => state === 'unreachable').map(({ name }) => name);
  const resting = members.filter(({ maintenance }) => maintenance).map(({ name }) => name);
  return [
    `${counted(presentIn(status).length, 'node')} in sync${revision ? ` at revision ${revision.number}` : ', with no content yet'}`,
    ...(unansweredPeers.length > 0 ? [`no answer yet from ${unansweredPeers.join(', ')}`] : []),
    ...(lost.length > 0 ? [`unreachable: ${lost.join(', ')}`] : []),
    ...(resting.length > 0 ? [`in maintenance: ${resting.join(', ')}`] : []),
  ].join('; ');
}

function conclude(status: Status, { json, local, strict }: WaitOptions): void {
  if (json) printJson(status);
  else printLine(local ? `${status.node} has the content of its cluster` : summaryOf(status));
  // With --local the server has yet to start, so its health says nothing.
  const warnings = local ? [] : warningsOf(status);
  if (strict && warnings.length > 0) throw new DeploysyncError('failed', warnings.join('; '));
  for (const warning of warnings) printNote(`deploysync: warning: ${warning}`);
}

export async function waitForSync(options: WaitOptions): Promise<void> {
  const timeoutMs = parseDuration(options.timeout);
  if (timeoutMs === undefined) throw configError(`--timeout must be ${DURATION_FORMS}`);
  const client = await Client.from(options);
  const deadlineMs = performance.now() + timeoutMs;
  for (let said; ; await sleep(POLL_MS)) {
    let reason;
    let needsOperator = false;
    try {
      const status = await readStatus(client, { timeoutMs: POLL_TIMEOUT_MS });
      // Only an operator can end this one, so there is nothing to wait for.
      const foreign = status.problems.find(
        ({ node, code }) => node === status.node && code === 'foreign-history',
      );
      if (foreign && !options.local)
        throw new DeploysyncError(foreign.code, `not in sync: ${foreign.message}`);
      if (options.strict && isHeld(status))
        throw new DeploysyncError('failed', warningsOf(status).join('; '));
      reason = options.local ? await whyNotReady(client, status) : whyNotInSync(status);
      if (reason === null) return conclude(status, options);
      needsOperator = !options.local && status.rollouts.some(({ waitingFor }) => waitingFor !== null);
    } catch (error) {
      // The agent may be starting.
      if (codeOf(error) !== 'unreachable') throw error;
      reason = messageOf(error);
    }
    if (performance.now() >= deadlineMs)
      throw new DeploysyncError('timeout', `not in sync after ${options.timeout}: ${reason}`);
    if (needsOperator && reason !== said) printNote(`Waiting: ${(said = reason)}`);
  }
}
