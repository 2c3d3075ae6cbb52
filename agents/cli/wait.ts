import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, DeploysyncError, messageOf } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { DURATION_FORMS, parseDuration } from '../../src/base/units.js';
import type { Status } from '../../src/http/status.js';
import type { Unscanned } from '../../src/inspect/unscanned.js';
import { configError } from '../config/config-error.js';
import { Client, type ClientOptions } from './client.js';
import { describeWait } from './describe-release.js';
import { counted, printJson, printLine, printNote } from './output.js';
import { hookInSystemctl, ownHook, waitsForItself } from './own-hook.js';
import { readStatus } from './read-status.js';

export interface WaitOptions extends ClientOptions {
  readonly timeout: string;
  readonly local?: boolean;
  readonly strict?: boolean;
}

const POLL_MS = 50;
const MOST_NAMED = 5;
const UNSHIPPED: readonly string[] = ['open-for-writing', 'unsettled', 'change-waiting'];
/** These stay on their node for good, so there is nothing to wait for. */
const NOT_SYNCED: readonly string[] = ['temporary-file', 'unsupported-type'];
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
  const own = problems.filter(({ node }) => node === behind.name);
  // The first may be a standing note, and not what differs.
  const named = own.filter(({ code }, index) => index === 0 || UNSHIPPED.includes(code)).slice(0, MOST_NAMED);
  const causes = named.map(({ path, message }) => `${path === null ? '' : `${path}: `}${message}`).join('; ');
  return `${behind.name} is ${behind.state === 'in-sync' ? 'joining' : behind.state}${causes && ` (${causes})`}`;
}

/** The watchers do not see every write, so the nodes look for themselves. */
async function whyNotEqual(client: Client, leftMs: number): Promise<string | null> {
  let found: Unscanned;
  try {
    found = await client.json('GET', '/unscanned', {
      timeoutMs: Math.min(LIMITS.requestMs, Math.max(0, Math.round(leftMs))) + POLL_TIMEOUT_MS,
    });
  } catch (error) {
    // An agent of the first release.
    if (codeOf(error) === 'not-found') return null;
    throw error;
  }
  const [[differing], [silent]] = [found.differing, found.unanswered];
  if (differing) return `${differing.path} has changed on ${differing.node}, and has yet to ship`;
  return silent ? `${silent.node} has not looked through its directory: ${silent.reason}` : null;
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

/** The hook that is starting the server, if one is. The node is not ready until that hook has ended. */
function startingHook(status: Status): string | undefined {
  // These run with the content in place, so it does not matter who waits.
  const late = status.runningHooks?.find(({ name }) => name === 'afterApply' || name === 'restore');
  return late?.name ?? ownHook(status) ?? hookInSystemctl(status);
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
  const unsynced = local ? [] : status.problems.filter(({ code }) => NOT_SYNCED.includes(code));
  const notes = unsynced.map(({ node, path, message }) => `${path ?? ''} is only on ${node}: ${message}`);
  for (const warning of [...warnings, ...notes.slice(0, MOST_NAMED)])
    printNote(`deploysync: warning: ${warning}`);
}

export async function waitForSync(options: WaitOptions): Promise<void> {
  const timeoutMs = parseDuration(options.timeout);
  if (timeoutMs === undefined) throw configError(`--timeout must be ${DURATION_FORMS}`);
  const client = await Client.from(options);
  const deadlineMs = performance.now() + timeoutMs;
  let looked = options.local === true;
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
      if (reason === null && looked) return conclude(status, options);
      const hook = reason === null ? undefined : options.local ? startingHook(status) : ownHook(status);
      if (hook && !options.local)
        throw waitsForItself(hook, status.node, 'use "wait --local", or end the command with "&"');
      if (hook)
        return options.json
          ? printJson(status)
          : printLine(`${status.node} is running its ${hook} hook, which may start the server`);
      // What they have found ships, and the status after that counts.
      reason ??= await whyNotEqual(client, deadlineMs - performance.now());
      if (reason === null) {
        looked = true;
        continue;
      }
      needsOperator = !options.local && status.rollouts.some(({ waitingFor }) => waitingFor !== null);
    } catch (error) {
      // The agent may be starting.
      if (codeOf(error) !== 'unreachable') throw error;
      reason = messageOf(error);
    }
    if (performance.now() >= deadlineMs) {
      // A change that is only seconds old is no listed problem yet.
      const differs = reason.endsWith(' is syncing') ? await whyNotEqual(client, 0).catch(() => null) : null;
      throw new DeploysyncError(
        'timeout',
        `not in sync after ${options.timeout}: ${reason}${differs ? ` (${differs})` : ''}`,
      );
    }
    if (needsOperator && reason !== said) printNote(`Waiting: ${(said = reason)}`);
  }
}
