import type { MemberStatus, Status } from '../../src/http/status.js';
import { Client, type ClientOptions } from './client.js';
import { describeNotice, STEP_WORDS } from './describe-release.js';
import { counted, formatBytes, formatTime, printJson, printLine, printTable } from './output.js';
import { printReleaseSummary } from './print-releases.js';
import { printSites } from './print-sites.js';
import { readStatus } from './read-status.js';

export async function showStatus(options: ClientOptions): Promise<void> {
  const status = await readStatus(await Client.from(options));
  if (options.json) printJson(status);
  else printStatus(status);
}

function describeService({ state, step, maintenance, inService }: Partial<MemberStatus>): string {
  if (maintenance) return 'in maintenance';
  if (state === 'unreachable' || inService === undefined) return '-';
  return `${inService ? 'in service' : 'out of service'}${step ? `, ${STEP_WORDS[step]}` : ''}`;
}

export function printStatus(status: Status): void {
  const { cluster, node, master, revision, content, policy, members, problems, stores } = status;
  printLine(
    `Cluster   ${cluster}, as ${node} sees it; ${master === null ? 'no master yet' : `the master is ${master}`}`,
  );
  if (status.site !== null) printLine(`Site      ${status.site}`);
  printLine(
    `Revision  ${revision ? `${revision.number}, of ${formatTime(revision.time)}` : 'none: no node has brought content yet'}`,
  );
  printReleaseSummary(status);
  for (const { name, maintenance } of members)
    if (maintenance) printLine(`Node      ${name} is in maintenance ${describeNotice(maintenance)}`);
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
    ['NODE', 'ROLE', 'STATE', 'REVISION', 'CLOCK', 'HEALTH', 'SERVICE'],
    members.map((member) => {
      const { name, role, state, revision: number, clockOffsetMs: offset, health } = member;
      const clock = offset === null ? '-' : `${offset < 0 ? '' : '+'}${offset} ms`;
      return [name, role, state, String(number ?? '-'), clock, health, describeService(member)];
    }),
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
