import type { TurnStep } from '../../src/cluster/release-schemas.js';
import type { Status } from '../../src/http/status.js';
import type { Evidence } from '../../src/release/evidence.js';
import type { NodeReport } from '../../src/release/report.js';
import { counted, formatTime } from './output.js';

// The words for releases that all commands share. Only what a check has seen is called healthy.

const MOST_NAMED = 5;

export function listNames(names: readonly string[]): string {
  const rest = names.length - MOST_NAMED;
  return names.slice(0, MOST_NAMED).join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}

export const STEP_WORDS: Record<TurnStep, string> = {
  queued: 'waiting for its turn',
  prechecking: 'checking its health before the turn',
  staging: 'staging',
  staged: 'staged, waiting for its batch',
  draining: 'leaving service',
  switching: 'switching',
  checking: 'checking its health',
  restoring: 'returning to service',
  blocked: 'cannot apply it',
  done: 'done',
};

const STATE_WORDS: Record<NodeReport['state'], string> = {
  fetching: 'fetching',
  waiting: 'waiting for its turn',
  applying: 'applying',
  checking: 'checking its health',
  healthy: 'healthy',
  failed: 'failed',
  stuck: 'cannot apply it',
  'rolled-back': 'on the previous version',
  unchecked: 'applied, unchecked',
  unhealthy: 'unhealthy',
  maintenance: 'in maintenance',
  unreachable: 'unreachable',
};

/** In a cluster with no checks, the API says `healthy` for `unchecked`. */
export const stateOf = ({ state, checked }: NodeReport): NodeReport['state'] =>
  state === 'healthy' && !checked ? 'unchecked' : state;

export const namesIn = (nodes: readonly NodeReport[], state: NodeReport['state']): string[] =>
  nodes.flatMap((node) => (stateOf(node) === state ? node.name : []));

export function describeNode(node: NodeReport): string {
  if (node.step) return STEP_WORDS[node.step];
  return STATE_WORDS[stateOf(node)] + (node.state === 'rolled-back' && node.checked ? ', healthy' : '');
}

/** What follows "Revision 7 is". */
export function describeStanding(nodes: readonly NodeReport[]): string {
  const [healthy, unchecked] = [namesIn(nodes, 'healthy'), namesIn(nodes, 'unchecked')];
  if (healthy.length === 0)
    return `on ${counted(unchecked.length + namesIn(nodes, 'unhealthy').length, 'node')}, unchecked`;
  const rest = unchecked.length > 0 ? `, and unchecked on ${listNames(unchecked)}` : '';
  return `healthy on ${counted(healthy.length, 'node')}${rest}`;
}

export function describeEvidence({ passed, failed, unchecked }: Evidence): string {
  return Object.entries({ passed, failed, unchecked })
    .flatMap(([word, names]) => (names.length > 0 ? `${word}: ${listNames(names)}` : []))
    .join('; ');
}

export const describeUnchecked = (groups: Evidence['whyUnchecked'] = []): string[] =>
  groups.map(({ nodes, reason }) => `unchecked on ${listNames(nodes)}: ${reason}`);

export function describeWait(revision: number, waitingFor: 'promote' | 'checker' | null): string {
  if (waitingFor === 'promote')
    return `revision ${revision} waits as a canary; run "deploysync rollout promote ${revision}" or "deploysync rollout abort ${revision}"`;
  return waitingFor === 'checker'
    ? `revision ${revision} waits for a node that can check it; bring one back, or run "deploysync rollout abort ${revision}"`
    : `revision ${revision} is still rolling out`;
}

/** Of a freeze or a maintenance. */
export function describeNotice({ by, time, until, message }: NonNullable<Status['freeze']>): string {
  const end = until === null ? '' : ` until ${formatTime(until)}`;
  return `since ${formatTime(time)}${end}, by ${by}${message === null ? '' : `: ${message}`}`;
}
