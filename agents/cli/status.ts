import { setTimeout as sleep } from 'node:timers/promises';
import type { Status } from '../../src/http/status.js';
import { codeOf, DeploysyncError, messageOf } from '../../src/repository/errors.js';
import { configError } from '../config/config-error.js';
import { DURATION_FORMS, parseDuration } from '../config/units.js';
import { Client, type ClientOptions } from './client.js';
import { counted, formatBytes, formatTime, printJson, printLine, printTable } from './output.js';

const POLL_MS = 50;
const POLL_TIMEOUT_MS = 5_000;

export async function showStatus(options: ClientOptions): Promise<void> {
  const status = await (await Client.from(options)).json<Status>('GET', '/status');
  if (options.json) return printJson(status);
  const { cluster, node, master, revision, content, policy, members, problems } = status;
  printLine(
    `Cluster   ${cluster}, as ${node} sees it; ${master === null ? 'no master yet' : `the master is ${master}`}`,
  );
  printLine(
    `Revision  ${revision ? `${revision.number}, of ${formatTime(revision.time)}` : 'none: no node has brought content yet'}`,
  );
  printLine(
    `Content   ${counted(content.deployments, 'deployment')}, ${counted(content.files, 'file')}, ${formatBytes(content.bytes)}, ${counted(content.tombstones, 'tombstone')}`,
  );
  printLine(`Policy    ${policy.type}${policy.developerMode ? ', in developer mode' : ''}`);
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
  if (problems.length === 0) return;
  printLine('');
  printTable(
    ['NODE', 'PROBLEM', 'PATH', 'DETAIL'],
    problems.map((problem) => [problem.node, problem.code, problem.path ?? '-', problem.message]),
  );
}

/** What the cluster still lacks, or null if every reachable node holds the same revision on disk. */
export function whyNotInSync({ master, members, problems }: Status): string | null {
  if (master === null) return 'there is no master';
  const behind = members.find(
    ({ state, role }) => state !== 'unreachable' && (state !== 'in-sync' || role === 'joining'),
  );
  if (!behind) return null;
  const problem = problems.find(({ node }) => node === behind.name);
  return `${behind.name} is ${behind.state === 'in-sync' ? 'joining' : behind.state}${problem ? ` (${problem.path === null ? '' : `${problem.path}: `}${problem.message})` : ''}`;
}

export async function waitForSync(options: ClientOptions & { timeout: string }): Promise<void> {
  const timeoutMs = parseDuration(options.timeout);
  if (timeoutMs === undefined) throw configError(`--timeout must be ${DURATION_FORMS}`);
  const client = await Client.from(options);
  const deadlineMs = performance.now() + timeoutMs;
  for (;;) {
    let reason;
    try {
      const status = await client.json<Status>('GET', '/status', POLL_TIMEOUT_MS);
      reason = whyNotInSync(status);
      if (reason === null) return options.json ? printJson(status) : printLine(summaryOf(status));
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

function summaryOf({ members, revision }: Status): string {
  const lost = members.filter(({ state }) => state === 'unreachable').map(({ name }) => name);
  const summary = `${counted(members.length - lost.length, 'node')} in sync${revision ? ` at revision ${revision.number}` : ', with no content yet'}`;
  return lost.length === 0 ? summary : `${summary}; unreachable: ${lost.join(', ')}`;
}
