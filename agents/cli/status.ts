import { setTimeout as sleep } from 'node:timers/promises';
import type { Status } from '../../src/http/status.js';
import { codeOf, DeploysyncError, messageOf } from '../../src/base/errors.js';
import { configError } from '../config/config-error.js';
import { DURATION_FORMS, parseDuration } from '../../src/base/units.js';
import { Client, type ClientOptions } from './client.js';
import { counted, formatBytes, formatTime, printJson, printLine, printTable } from './output.js';
import { printSites } from './print-sites.js';

const POLL_MS = 50;
const POLL_TIMEOUT_MS = 5_000;

export async function showStatus(options: ClientOptions): Promise<void> {
  const status = await (await Client.from(options)).json<Status>('GET', '/status');
  if (options.json) printJson(status);
  else printStatus(status);
}

export function printStatus(status: Status): void {
  const { cluster, node, master, revision, content, policy, members, problems, rollout, stores } = status;
  printLine(
    `Cluster   ${cluster}, as ${node} sees it; ${master === null ? 'no master yet' : `the master is ${master}`}`,
  );
  if (status.site !== null) printLine(`Site      ${status.site}`);
  printLine(
    `Revision  ${revision ? `${revision.number}, of ${formatTime(revision.time)}` : 'none: no node has brought content yet'}`,
  );
  if (rollout) {
    const failed = rollout.failed.length > 0 ? `; failed on ${rollout.failed.join(', ')}` : '';
    printLine(`Rollout   under way; so far on ${rollout.admitted.join(', ') || 'no node'}${failed}`);
  }
  printLine(
    `Content   ${counted(content.deployments, 'deployment')}, ${counted(content.files, 'file')}, ${formatBytes(content.bytes)}, ${counted(content.tombstones, 'tombstone')}`,
  );
  printLine(`Policy    ${policy.type}${policy.developerMode ? ', in developer mode' : ''}`);
  if (status.unansweredPeers.length > 0)
    printLine(
      `Peers     no answer yet from ${status.unansweredPeers.join(', ')}; "deploysync doctor" says why`,
    );
  if (status.openConflicts > 0)
    printLine(`Conflicts ${status.openConflicts} open; "deploysync conflicts" lists them`);
  printLine('');
  printTable(
    ['NODE', 'ROLE', 'STATE', 'REVISION', 'CLOCK'],
    members.map(({ name, role, state, revision: number, clockOffsetMs: offset }) => [
      name,
      role,
      state,
      String(number ?? '-'),
      offset === null ? '-' : `${offset < 0 ? '' : '+'}${offset} ms`,
    ]),
  );
  if (stores.length > 0) {
    printLine('');
    printTable(
      ['STORE', 'MODE', 'STATE', 'REVISION', 'LAG'],
      stores.map(({ name, mode, readOnly, available, revision: number, lag }) => [
        name,
        readOnly ? 'read-only' : mode,
        available ? 'available' : 'unavailable',
        String(number ?? '-'),
        String(lag),
      ]),
    );
  }
  if (status.sites.length > 0) {
    printLine('');
    printSites(status.sites);
  }
  if (problems.length === 0) return;
  printLine('');
  printTable(
    ['NODE', 'PROBLEM', 'PATH', 'DETAIL'],
    problems.map((problem) => [problem.node, problem.code, problem.path ?? '-', problem.message]),
  );
}

/** What the cluster still lacks, or null if every reachable node holds the same revision on disk. */
export function whyNotInSync({ master, members, problems, rollout }: Status): string | null {
  if (master === null) return `there is no master${problems[0] ? ` (${problems[0].message})` : ''}`;
  if (rollout) return `revision ${rollout.revision} is still rolling out`;
  const behind = members.find(
    ({ state, role }) =>
      state !== 'unreachable' && state !== 'foreign' && (state !== 'in-sync' || role === 'joining'),
  );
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

export async function waitForSync(
  options: ClientOptions & { timeout: string; local?: boolean },
): Promise<void> {
  const timeoutMs = parseDuration(options.timeout);
  if (timeoutMs === undefined) throw configError(`--timeout must be ${DURATION_FORMS}`);
  const client = await Client.from(options);
  const deadlineMs = performance.now() + timeoutMs;
  for (;;) {
    let reason;
    try {
      const status = await client.json<Status>('GET', '/status', { timeoutMs: POLL_TIMEOUT_MS });
      // Only an operator can end this one, so there is nothing to wait for.
      const foreign = status.problems.find(
        ({ node, code }) => node === status.node && code === 'foreign-history',
      );
      if (foreign && !options.local)
        throw new DeploysyncError(foreign.code, `not in sync: ${foreign.message}`);
      reason = options.local ? await whyNotReady(client, status) : whyNotInSync(status);
      const summary = options.local ? `${status.node} has the content of its cluster` : summaryOf(status);
      if (reason === null) return options.json ? printJson(status) : printLine(summary);
    } catch (error) {
      // The agent may be starting.
      if (codeOf(error) !== 'unreachable') throw error;
      reason = messageOf(error);
    }
    if (performance.now() >= deadlineMs)
      throw new DeploysyncError('timeout', `not in sync after ${options.timeout}: ${reason}`);
    await sleep(POLL_MS);
  }
}

function summaryOf({ members, revision, unansweredPeers }: Status): string {
  const lost = members.filter(({ state }) => state === 'unreachable').map(({ name }) => name);
  const inSync = members.filter(({ state }) => state === 'in-sync');
  const summary = `${counted(inSync.length, 'node')} in sync${revision ? ` at revision ${revision.number}` : ', with no content yet'}`;
  if (unansweredPeers.length > 0) return `${summary}; no answer yet from ${unansweredPeers.join(', ')}`;
  return lost.length === 0 ? summary : `${summary}; unreachable: ${lost.join(', ')}`;
}
