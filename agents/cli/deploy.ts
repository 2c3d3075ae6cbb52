import { createReadStream, mkdtempSync, openSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { causeOf, codeOf, DeploysyncError } from '../../src/base/errors.js';
import type { DryRun } from '../../src/deploy/dry-run.js';
import type { Answer } from '../../src/http/answer.js';
import { Client, type Sending } from './client.js';
import { followWrite } from './follow-rollout.js';
import { formatBytes, printJson, printLine } from './output.js';
import { printDryRun } from './print-dry-run.js';
import { sendWrite, type Change } from './send-write.js';
import { checkDuration, checkWriteOptions, queryOf, type WriteOptions } from './write-options.js';

export interface DeployOptions extends WriteOptions {
  readonly as?: string;
  readonly extract?: boolean;
  readonly expires?: string;
  readonly maxIdle?: string;
}

const UPLOAD_ATTEMPTS = 3;

function connect(options: WriteOptions): Promise<Client> {
  checkWriteOptions(options);
  return Client.from(options);
}

function send(client: Client, change: Change, options: DeployOptions, sending: Sending) {
  const { expires, maxIdle, ifRevision } = options;
  const route = change.cause === 'deploy' ? 'deployments' : change.cause;
  return sendWrite<Answer | DryRun>(client, `/${route}?${queryOf(options, { expires, maxIdle })}`, change, {
    ...sending,
    headers: ifRevision === undefined ? {} : { 'If-Match': `"${ifRevision}"` },
  });
}

async function show(client: Client, answer: Answer | DryRun, { deployments }: Change, options: WriteOptions) {
  if (!('dryRun' in answer)) await followWrite(client, answer, deployments, options);
  else if (options.json) printJson(answer);
  else printDryRun(answer);
}

async function write(client: Client, change: Change, options: WriteOptions, sending: Sending) {
  await show(client, await send(client, change, options, sending), change, options);
}

export async function deploy(paths: readonly string[], options: DeployOptions): Promise<void> {
  checkDuration('--expires', options.expires);
  checkDuration('--max-idle', options.maxIdle);
  const client = await connect(options);
  const { gather, packUpload } = await import('./pack-upload.js');
  let scratch: string | undefined;
  let answer: Answer | DryRun | undefined;
  let change: Change;
  try {
    const tree = await gather(paths, options, () => (scratch ??= mkdtempSync(join(tmpdir(), 'deploysync-'))));
    change = { cause: 'deploy', deployments: tree.deployments };
    for (let attempt = 1; !answer; attempt++) {
      const { body, sentBytes, totalBytes } = await packUpload(tree, client, options.ignoreFreeze ?? false);
      if (!options.json) printLine(`Uploading ${formatBytes(sentBytes)} of ${formatBytes(totalBytes)}`);
      try {
        answer = await send(client, change, options, { body });
      } catch (error) {
        // The node may have cleaned its store up since it said what it had.
        if (codeOf(error) !== 'content-missing' || attempt === UPLOAD_ATTEMPTS) throw error;
      }
    }
  } finally {
    if (scratch) rmSync(scratch, { recursive: true, force: true });
  }
  await show(client, answer, change, options);
}

export async function undeploy(names: readonly string[], options: WriteOptions): Promise<void> {
  const deployments = names.map((name) => name.replace(/\/$/, ''));
  await write(await connect(options), { cause: 'undeploy', deployments }, options, { json: { deployments } });
}

export async function rollback(
  revision: string | undefined,
  options: WriteOptions & { deployment?: string },
): Promise<void> {
  const deployment = options.deployment?.replace(/\/$/, '');
  const change = { cause: 'rollback', deployments: deployment === undefined ? null : [deployment] } as const;
  await write(await connect(options), change, options, { json: { revision, deployment } });
}

export async function importContent(file: string, options: WriteOptions): Promise<void> {
  const client = await connect(options);
  let body;
  try {
    if (file !== '-' && statSync(file).isDirectory()) throw new Error('it is a directory');
    body = file === '-' ? process.stdin : createReadStream('', { fd: openSync(file, 'r') });
  } catch (error) {
    throw new DeploysyncError('failed', `cannot read ${file}: ${causeOf(error)}`);
  }
  await write(client, { cause: 'import', deployments: null }, options, { body });
}
