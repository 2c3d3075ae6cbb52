import type { RolloutEntry } from '../../src/http/release-status.js';
import type { Status } from '../../src/http/status.js';
import {
  describeEvidence,
  describeNotice,
  describeUnchecked,
  describeWait,
  listNames,
  STEP_WORDS,
} from './describe-release.js';
import { printLine, printTable } from './output.js';

export type Releases = Pick<Status, 'rollouts' | 'queued' | 'freeze'>;

const WORDS: Record<RolloutEntry['nodes'][number]['step'], string> = {
  ...STEP_WORDS,
  waiting: STEP_WORDS.queued,
  passed: 'passed',
  failed: 'failed',
  unchecked: 'applied, unchecked',
  unhealthy: 'unhealthy, as before its turn',
  maintenance: 'in maintenance',
  unreachable: 'unreachable',
};

function printFreeze({ freeze }: Releases): void {
  if (freeze) printLine(`Frozen    ${describeNotice(freeze)}`);
}

/** The lines about releases in the head of `status`. */
export function printReleaseSummary(releases: Releases): void {
  for (const { revision, deployments, waitingFor, evidence } of releases.rollouts) {
    const soFar = describeEvidence(evidence);
    printLine(
      `Rollout   ${listNames(deployments)}${soFar && ` (${soFar})`}: ${describeWait(revision, waitingFor)}`,
    );
    for (const line of describeUnchecked(evidence.whyUnchecked)) printLine(`          ${line}`);
  }
  for (const { id, deployments, node, reason } of releases.queued)
    printLine(`Queued    ${id}, from ${node}, of ${listNames(deployments) || 'any deployment'}: ${reason}`);
  printFreeze(releases);
}

/** `rollout status`. */
export function printRollouts(releases: Releases): void {
  const { rollouts, queued } = releases;
  printFreeze(releases);
  if (rollouts.length === 0) printLine('No rollout is under way.');
  for (const [index, { revision, origin, message, deployments, waitingFor, nodes }] of rollouts.entries()) {
    if (index > 0) printLine('');
    printLine(`Revision  ${revision}, from ${origin}${message && `: ${message}`}`);
    printLine(`Changes   ${listNames(deployments)}`);
    printLine(`State     ${describeWait(revision, waitingFor)}`);
    printTable(
      ['NODE', 'STEP'],
      nodes.map(({ name, step, reason }) => [name, WORDS[step] + (reason === null ? '' : `: ${reason}`)]),
    );
  }
  if (queued.length === 0) return;
  printLine('');
  printTable(
    ['QUEUED', 'FROM', 'DEPLOYMENTS', 'WHY'],
    queued.map(({ id, node, deployments, reason }) => [id, node, listNames(deployments) || 'any', reason]),
  );
}
