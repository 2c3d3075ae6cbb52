import { DeploysyncError } from '../../src/base/errors.js';
import type { Answer } from '../../src/http/answer.js';
import type { Report } from '../../src/release/report.js';
import { configError } from '../config/config-error.js';
import { Client, type ClientOptions } from './client.js';
import { awaitOutcome, followRollout, mayWait, printBystanders } from './follow-rollout.js';
import { printJson, printLine } from './output.js';
import { printRollouts, type Releases } from './print-releases.js';
import { sign } from './signature.js';

interface SteerOptions extends ClientOptions {
  readonly message?: string;
  readonly all?: boolean;
  readonly wait: boolean;
}

export async function showRollouts(options: ClientOptions): Promise<void> {
  const releases = await (await Client.from(options)).json<Releases>('GET', '/rollouts');
  if (options.json) printJson(releases);
  else printRollouts(releases);
}

export async function promote(revision: string | undefined, options: SteerOptions): Promise<void> {
  const json = { ...sign(options), revision, wait: false };
  const client = await Client.from(options);
  const first = await client.json<Answer>('POST', '/rollouts/promote', { json });
  if (!options.json) printLine(`Promoted revision ${first.revision?.number ?? 0}`);
  await followRollout(client, first, { ...options, toTheEnd: true });
}

/** Why an abort has not done what it says, or null. A server that was unhealthy anyway does not count. */
function faultOf({ revision: { number }, state, nodes }: Report): string | null {
  if (state !== 'rolled-back')
    return `revision ${number} ended before the abort reached the master; use "deploysync rollback"`;
  const behind = nodes.filter((node) => node.state === 'stuck' || node.state === 'failed');
  const reasons = behind.slice(0, 3).map(({ name, reason }) => `${name}: ${reason ?? ''}`);
  return behind.length === 0
    ? null
    : `revision ${number} is aborted, but on the way back, ${reasons.join('; ')}`;
}

async function followAbort(client: Client, first: Report, options: SteerOptions): Promise<Report> {
  const { revision } = first;
  if (!options.json) printLine(`Aborting revision ${revision.number}`);
  if (!options.wait) return first;
  const report = await awaitOutcome(client, first, { ...options, toTheEnd: true, aborted: true });
  if (options.json) return report;
  printBystanders(report.nodes);
  const serving = report.serving === null ? '' : `; now serving revision ${report.serving}`;
  if (faultOf(report) === null) printLine(`Revision ${revision.number} is rolled back${serving}.`);
  return report;
}

export async function abort(revision: string | undefined, options: SteerOptions): Promise<void> {
  if (options.all && revision !== undefined)
    throw configError('name one rollout, or give --all, but not both');
  const json = { ...sign(options), revision, all: options.all, wait: false };
  const client = await Client.from(options);
  const { rollouts: begun, queued } = await client.json<{ rollouts: Report[]; queued: string[] }>(
    'POST',
    '/rollouts/abort',
    { json },
  );
  if (!options.json) for (const id of queued) printLine(`Dropped the queued change ${id}`);
  const rollouts: Report[] = [];
  const wait = options.wait && begun.length > 0 && (await mayWait(client));
  for (const first of begun) rollouts.push(await followAbort(client, first, { ...options, wait }));
  if (options.json) printJson({ rollouts, queued });
  else if (rollouts.length + queued.length === 0) printLine('Nothing is rolling out or queued.');
  const faults = wait ? rollouts.flatMap((report) => faultOf(report) ?? []) : [];
  if (faults.length > 0) throw new DeploysyncError('failed', faults.join('; '));
}
