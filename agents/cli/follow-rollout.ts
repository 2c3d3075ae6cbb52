import { setTimeout as sleep } from 'node:timers/promises';
import { describeFailure, isFinal } from '../../src/release/outcome.js';
import type { NodeReport, Report } from '../../src/release/report.js';
import type { Answer } from '../../src/http/answer.js';
import { codeOf, DeploysyncError, messageOf } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { printable } from '../printable.js';
import type { Client, ClientOptions } from './client.js';
import { counted, printJson, printLine } from './output.js';

export interface WriteOptions extends ClientOptions {
  readonly message?: string;
  readonly wait: boolean;
  readonly check: boolean;
}

const POLL_MS = 100;
/** A longer list of names might not pass a proxy, or the agent's own limit on headers. */
const MOST_QUERY_CHARS = 6_000;
/** For the agent that we talk to to come back, or to hear of the revision. */
const PATIENCE_MS = 20_000;

const WORDS: Record<NodeReport['state'], string> = {
  fetching: 'fetching',
  waiting: 'waiting for its batch',
  applying: 'applying',
  checking: 'checking its health',
  healthy: 'healthy',
  failed: 'failed',
  stuck: 'cannot apply it',
  'rolled-back': 'on the last healthy revision',
  unchecked: 'applied, unchecked',
  unhealthy: 'unhealthy',
  maintenance: 'in maintenance',
  unreachable: 'unreachable',
};

/** The query of a write. The command does its own waiting, so that it can show progress. */
export function queryOf(
  { message, check }: WriteOptions,
  more: Record<string, string | undefined> = {},
): string {
  const all = Object.entries({ wait: 'false', check: String(check), message, ...more });
  return new URLSearchParams(
    all.filter((pair): pair is [string, string] => pair[1] !== undefined),
  ).toString();
}

/** A line for each node: redrawn on a terminal, and otherwise printed when it changes. */
function progressDisplay(): (nodes: readonly NodeReport[]) => void {
  const { stdout } = process;
  let shown: string[] = [];
  return (nodes) => {
    const width = Math.max(0, ...nodes.map(({ name }) => name.length));
    const lines = nodes.map(({ name, state }) => printable(`  ${name.padEnd(width)}  ${WORDS[state]}`));
    if (lines.join() === shown.join()) return;
    if (stdout.isTTY && lines.length < stdout.rows - 1) {
      stdout.moveCursor(0, -shown.length);
      stdout.clearScreenDown();
      for (const line of lines) console.log(line.slice(0, stdout.columns - 1));
    } else for (const line of lines) if (!shown.includes(line)) console.log(line);
    shown = lines;
  };
}

async function awaitOutcome(
  client: Client,
  first: Answer,
  scope: string,
  show: (nodes: readonly NodeReport[]) => void,
): Promise<Answer> {
  const startedMs = performance.now();
  let answer = first;
  for (let heardMs = startedMs; ; await sleep(POLL_MS)) {
    show(answer.nodes);
    const { revision, changed } = answer;
    if (!revision || isFinal(answer)) return answer;
    try {
      if (heardMs - startedMs > LIMITS.commitRequestMs) throw new Error('it has taken an hour');
      answer = {
        ...(await client.json<Report>('GET', `/revisions/${revision.id}/rollout?${changed ? '' : scope}`)),
        changed,
      };
      heardMs = performance.now();
    } catch (error) {
      const unheard = codeOf(error) === 'not-found' ? LIMITS.transferRequestMs : 0;
      if (performance.now() - heardMs < (codeOf(error) === 'unreachable' ? PATIENCE_MS : unheard)) continue;
      throw new DeploysyncError(
        'failed',
        `cannot follow revision ${revision.number} any further: ${messageOf(error)}; the rollout goes on, and "deploysync history" shows how it ends`,
      );
    }
  }
}

/** Shows how a write goes on each node, and throws unless every reachable one is healthy on it. */
export async function followRollout(
  client: Client,
  first: Answer,
  deployments: readonly string[] | null,
  options: WriteOptions,
): Promise<void> {
  const say = options.json ? () => undefined : printLine;
  const { revision, changed } = first;
  if (changed && revision) say(`Revision ${revision.number}${revision.message && `: ${revision.message}`}`);
  else say('Nothing changed: the cluster has this content already.');
  const named = new URLSearchParams(
    deployments?.map((name): [string, string] => ['deployment', name]),
  ).toString();
  const scope = deployments && named.length <= MOST_QUERY_CHARS ? named : 'all=true';
  const answer = options.wait
    ? await awaitOutcome(client, first, scope, options.json ? () => undefined : progressDisplay())
    : first;
  if (options.json) printJson(answer);
  if (!options.wait || !revision) return;
  const lost = answer.nodes.filter(({ state }) => state === 'unreachable').map(({ name }) => name);
  if (lost.length > 0) say(`Unreachable, and will catch up on return: ${lost.join(', ')}`);
  if (answer.state === 'healthy')
    return say(
      `Revision ${revision.number} is healthy on ${counted(answer.nodes.length - lost.length, 'node')}.`,
    );
  throw new DeploysyncError(answer.state, describeFailure(answer));
}
