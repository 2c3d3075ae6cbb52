import { createWriteStream, renameSync, rmSync, statSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { causeOf, DeploysyncError } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { Client, type ClientOptions } from './client.js';
import { formatBytes, printJson, printLine } from './output.js';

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
