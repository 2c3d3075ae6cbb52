import {
  createReadStream,
  createWriteStream,
  mkdtempSync,
  openSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Answer } from '../../src/http/answer.js';
import type { Status } from '../../src/http/status.js';
import { causeOf, codeOf, DeploysyncError } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { DURATION_FORMS, parseDuration } from '../../src/base/units.js';
import { configError } from '../config/config-error.js';
import { printable } from '../printable.js';
import { Client, type ClientOptions, type Sending } from './client.js';
import { followRollout, queryOf, type WriteOptions } from './follow-rollout.js';
import { formatBytes, printJson, printLine } from './output.js';

export interface DeployOptions extends WriteOptions {
  readonly as?: string;
  readonly extract?: boolean;
  readonly expires?: string;
  readonly maxIdle?: string;
}

const UPLOAD_ATTEMPTS = 3;

const EXPLAIN_AFTER_MS = 3_000;

async function explainWait(client: Client): Promise<void> {
  const { rollout, problems } = await client.json<Status>('GET', '/status');
  const held = problems.find(({ code }) => code === 'commits-held')?.message;
  const reason = held ?? (rollout && `revision ${rollout.revision} is still rolling out`);
  if (reason) console.error(printable(`Waiting: ${reason}`));
}

/** A write waits behind the rollouts that came before it, and for a store that holds commits back. */
function write(client: Client, path: string, sending: Sending): Promise<Answer> {
  const timer = setTimeout(() => void explainWait(client).catch(() => undefined), EXPLAIN_AFTER_MS);
  return client
    .json<Answer>('POST', path, { ...sending, timeoutMs: LIMITS.commitRequestMs })
    .finally(() => clearTimeout(timer));
}

export async function deploy(paths: readonly string[], options: DeployOptions): Promise<void> {
  const { expires, maxIdle } = options;
  for (const [flag, value] of Object.entries({ '--expires': expires, '--max-idle': maxIdle }))
    if (value !== undefined && !parseDuration(value)) throw configError(`${flag} must be ${DURATION_FORMS}`);
  if ((options.message?.length ?? 0) > LIMITS.reasonChars)
    throw configError(`-m takes at most ${LIMITS.reasonChars} characters`);
  const client = await Client.from(options);
  const { gather, packUpload } = await import('./pack-upload.js');
  let scratch: string | undefined;
  let answer: Answer | undefined;
  let deployments;
  try {
    const tree = await gather(paths, options, () => (scratch ??= mkdtempSync(join(tmpdir(), 'deploysync-'))));
    deployments = tree.deployments;
    for (let attempt = 1; !answer; attempt++) {
      const { body, sentBytes, totalBytes } = await packUpload(tree, client);
      if (!options.json) printLine(`Uploading ${formatBytes(sentBytes)} of ${formatBytes(totalBytes)}`);
      try {
        answer = await write(client, `/deployments?${queryOf(options, { expires, maxIdle })}`, { body });
      } catch (error) {
        // The node may have cleaned its store up since it said what it had.
        if (codeOf(error) !== 'content-missing' || attempt === UPLOAD_ATTEMPTS) throw error;
      }
    }
  } finally {
    if (scratch) rmSync(scratch, { recursive: true, force: true });
  }
  await followRollout(client, answer, deployments, options);
}

export async function undeploy(names: readonly string[], options: WriteOptions): Promise<void> {
  const client = await Client.from(options);
  const deployments = names.map((name) => name.replace(/\/$/, ''));
  await followRollout(
    client,
    await write(client, `/undeploy?${queryOf(options)}`, { json: { deployments } }),
    deployments,
    options,
  );
}

export async function rollback(
  revision: string | undefined,
  options: WriteOptions & { deployment?: string },
): Promise<void> {
  const client = await Client.from(options);
  const deployment = options.deployment?.replace(/\/$/, '');
  const answer = await write(client, `/rollback?${queryOf(options)}`, { json: { revision, deployment } });
  await followRollout(client, answer, deployment === undefined ? null : [deployment], options);
}

export async function importContent(file: string, options: WriteOptions): Promise<void> {
  const client = await Client.from(options);
  let body;
  try {
    if (file !== '-' && statSync(file).isDirectory()) throw new Error('it is a directory');
    body = file === '-' ? process.stdin : createReadStream('', { fd: openSync(file, 'r') });
  } catch (error) {
    throw new DeploysyncError('failed', `cannot read ${file}: ${causeOf(error)}`);
  }
  await followRollout(client, await write(client, `/import?${queryOf(options)}`, { body }), null, options);
}

export async function exportContent(
  file: string,
  options: ClientOptions & { revision?: string },
): Promise<void> {
  const query = options.revision === undefined ? '' : `?revision=${encodeURIComponent(options.revision)}`;
  const response = await (
    await Client.from(options)
  ).open('GET', `/export${query}`, { timeoutMs: LIMITS.transferRequestMs });
  // Under another name until it is whole, so that a backup is never replaced by half of one.
  const partial = `${file}.${process.pid}.partial`;
  try {
    if (file === '-') return await pipeline(response, process.stdout);
    if (statSync(file, { throwIfNoEntry: false })?.isFile() === false) throw new Error('it is not a file');
    await pipeline(response, createWriteStream(partial, { flags: 'wx', mode: 0o600, flush: true }));
    renameSync(partial, file);
  } catch (error) {
    response.destroy();
    rmSync(partial, { force: true });
    throw new DeploysyncError('failed', `cannot export to ${file}: ${causeOf(error)}`);
  }
  const done = {
    file,
    revision: Number(response.headers['deploysync-revision']),
    bytes: statSync(file).size,
  };
  if (options.json) printJson(done);
  else printLine(`Exported revision ${done.revision} to ${file}, ${formatBytes(done.bytes)}`);
}
