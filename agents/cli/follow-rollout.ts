import { setTimeout as sleep } from 'node:timers/promises';
import { groupUnchecked } from '../../src/release/evidence.js';
import { describeFailure, isFinal } from '../../src/release/outcome.js';
import type { NodeReport, Report } from '../../src/release/report.js';
import type { Answer } from '../../src/http/answer.js';
import { codeOf, DeploysyncError, messageOf } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { printable } from '../printable.js';
import type { Client } from './client.js';
import { describeNode, describeStanding, describeWait, listNames, namesIn } from './describe-release.js';
import { printJson, printLine, printNote } from './output.js';
import { isResting, ownHook } from './own-hook.js';
import { readStatus } from './read-status.js';

export interface FollowOptions {
  readonly json?: boolean;
  readonly wait: boolean;
  /** A canary that waits is no outcome. */
  readonly toTheEnd?: boolean;
}

/** A report, or the answer to a write. */
type Standing = Omit<Answer, 'changed'>;

const POLL_MS = 100;
/** A longer list of names might not pass a proxy, or the agent's own limit on headers. */
const MOST_QUERY_CHARS = 6_000;
/** For the agent that we talk to to come back, or to hear of the revision. */
const PATIENCE_MS = 20_000;

/** A line for each node: redrawn on a terminal, and otherwise printed when it changes. */
function progressDisplay(): (answer: Standing) => void {
  const { stdout } = process;
  let shown: string[] = [];
  return ({ nodes, revision, state, waitingFor }) => {
    const width = Math.max(0, ...nodes.map(({ name }) => name.length));
    const lines = [
      ...nodes.map((node) => {
        const back = state === 'rolling-back' && node.step ? 'going back: ' : '';
        return `  ${node.name.padEnd(width)}  ${back}${describeNode(node)}`;
      }),
      ...(revision && waitingFor === 'checker' ? [describeWait(revision.number, waitingFor)] : []),
    ].map(printable);
    if (lines.join() === shown.join()) return;
    if (stdout.isTTY && lines.length < stdout.rows - 1) {
      stdout.moveCursor(0, -shown.length);
      stdout.clearScreenDown();
      for (const line of lines) console.log(line.slice(0, stdout.columns - 1));
    } else for (const line of lines) if (!shown.includes(line)) console.log(line);
    shown = lines;
  };
}

/** In a hook, an outcome would come only after this command has ended. So there it does as with `--no-wait`. */
export async function mayWait(client: Client): Promise<boolean> {
  const status = await readStatus(client).catch(() => null);
  const hook = status && !isResting(status) ? ownHook(status) : undefined;
  if (hook)
    printNote(`Not waiting for the outcome, since this node goes on only once its ${hook} hook has ended.`);
  return hook === undefined;
}

/** Shows each node's step until the revision stands, is rolled back or waits as a canary. */
export async function awaitOutcome<Outcome extends Standing>(
  client: Client,
  first: Outcome,
  { json, toTheEnd, aborted }: Omit<FollowOptions, 'wait'> & { readonly aborted?: boolean },
  scope = '',
): Promise<Outcome> {
  const show = json ? () => undefined : progressDisplay();
  const startedMs = performance.now();
  let answer = first;
  for (let heardMs = startedMs; ; await sleep(POLL_MS)) {
    // Until the master has heard of an abort, the steps are those of the way forwards.
    if (!aborted || answer.state !== 'rolling-out') show(answer);
    const { revision, waitingFor } = answer;
    if (!revision || isFinal(answer) || (waitingFor === 'promote' && !toTheEnd)) return answer;
    try {
      if (heardMs - startedMs > LIMITS.commitRequestMs) throw new Error('it has taken an hour');
      answer = {
        ...first,
        ...(await client.json<Report>('GET', `/revisions/${revision.id}/rollout?${scope}`)),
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

/** Names the nodes that have had no say in the outcome. */
export function printBystanders(nodes: readonly NodeReport[]): void {
  const [lost, resting] = [namesIn(nodes, 'unreachable'), namesIn(nodes, 'maintenance')];
  if (lost.length > 0) printLine(`Unreachable, and will catch up on return: ${lost.join(', ')}`);
  if (resting.length > 0) printLine(`In maintenance, and will catch up afterwards: ${resting.join(', ')}`);
  for (const { name, state, reason } of nodes)
    if (state === 'unhealthy') printLine(`${name} is unhealthy, but not from this change: ${reason ?? ''}`);
  for (const { nodes: names, reason } of groupUnchecked(nodes))
    printLine(`Unchecked on ${listNames(names)}: ${reason}`);
}

/** Waits for the outcome and prints it. It throws unless the revision stands on every node that counts, or waits as a canary. */
export async function followRollout(
  client: Client,
  first: Answer,
  options: FollowOptions,
  scope = '',
): Promise<void> {
  const waits = options.wait && (isFinal(first) || (await mayWait(client)));
  const answer = waits ? await awaitOutcome(client, first, options, scope) : first;
  const { revision, state, nodes } = answer;
  if (options.json) printJson(answer);
  if (!waits || !revision) return;
  if (!options.json) printBystanders(nodes);
  if (isFinal(answer) && state !== 'healthy') throw new DeploysyncError(state, describeFailure(answer));
  if (options.json) return;
  const { number } = revision;
  if (state === 'healthy') return printLine(`Revision ${number} is ${describeStanding(nodes)}.`);
  const { passed, unchecked } = answer.evidence;
  const standing =
    passed.length > 0 ? `has passed on ${listNames(passed)}` : `is on ${listNames(unchecked)}, unchecked`;
  printLine(`Revision ${number} ${standing}, and waits as a canary.`);
  printLine(`  To go on:    deploysync rollout promote ${number}`);
  printLine(`  To go back:  deploysync rollout abort ${number}`);
}

/** Says which revision a write has made, and follows it. `deployments` are those that it named, or null for all. */
export function followWrite(
  client: Client,
  first: Answer,
  deployments: readonly string[] | null,
  options: FollowOptions,
): Promise<void> {
  const say = options.json ? () => undefined : printLine;
  const { revision, changed } = first;
  if (changed && revision) say(`Revision ${revision.number}${revision.message && `: ${revision.message}`}`);
  else say('Nothing changed: the cluster has this content already.');
  const named = new URLSearchParams(
    deployments?.map((name): [string, string] => ['deployment', name]),
  ).toString();
  const scope = deployments && named.length <= MOST_QUERY_CHARS ? named : 'all=true';
  return followRollout(client, first, options, changed ? '' : scope);
}
