import {
  chmodSync,
  closeSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
  utimesSync,
} from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { dirname, join, resolve } from 'node:path';
import { causeOf, DeploysyncError } from '../../src/base/errors.js';
import { SparseWriter } from '../../src/repository/holes.js';
import { parentOf, pathFault } from '../../src/repository/path.js';
import { configError } from '../config/config-error.js';
import { Client, type ClientOptions } from './client.js';
import { printJson, printLine } from './output.js';

type RestoreOptions = ClientOptions & { readonly to: string };

async function extract(response: IncomingMessage, directory: string): Promise<void> {
  const { Unpack } = await import('tar/unpack');
  const links = new Set<string>();
  let fault: string | undefined;
  const check = (path: string, type: string) => {
    if (path.includes('\ufffd'))
      return 'it has a name that is not UTF-8; fetch it with curl, and unpack it with tar';
    for (let above = path; above !== ''; above = parentOf(above))
      if (links.has(above)) return 'the archive writes through a symlink';
    if (type === 'SymbolicLink') links.add(path);
    return pathFault(path) === null && ['File', 'Directory', 'SymbolicLink'].includes(type)
      ? undefined
      : 'the archive has an unsafe entry';
  };
  // node-tar's own checks would rewrite a symlink that points outside, so the paths are checked here.
  const unpack = new Unpack({
    cwd: directory,
    strict: true,
    preservePaths: true,
    preserveOwner: false,
    chmod: true,
    processUmask: 0,
    filter: (path, entry) =>
      (fault ??= check(path.replace(/\/$/, ''), 'type' in entry ? entry.type : '')) === undefined,
  });
  await new Promise((done, fail) => {
    response.on('error', fail).pipe(unpack).on('error', fail).on('close', done);
  });
  if (fault) throw new Error(fault);
}

async function download(response: IncomingMessage, file: string): Promise<void> {
  const fd = openSync(file, 'wx');
  try {
    const writer = new SparseWriter(fd);
    for await (const piece of response) writer.write(piece as Buffer);
  } finally {
    closeSync(fd);
  }
}

/** Downloads beside the target and renames, so that the target appears whole or not at all. */
async function restore(
  route: string,
  options: RestoreOptions,
  pick: (unpacked: string) => string,
): Promise<void> {
  const target = resolve(options.to);
  const failed = (error: unknown) =>
    new DeploysyncError('failed', `cannot restore to ${target}: ${causeOf(error)}`);
  const response = await (await Client.from(options)).open('GET', route);
  let scratch;
  try {
    if (lstatSync(target, { throwIfNoEntry: false }))
      throw configError(`${target} exists already; give --to a path that does not`);
    mkdirSync(dirname(target), { recursive: true });
    scratch = mkdtempSync(join(dirname(target), '.restoring-'));
    const content = join(scratch, 'content');
    if (response.headers['content-type'] === 'application/x-tar') {
      mkdirSync(content);
      await extract(response, content);
      renameSync(pick(content), target);
    } else {
      await download(response, content);
      const mtime = new Date(Number(response.headers['deploysync-mtime']));
      chmodSync(content, Number(response.headers['deploysync-mode']) & 0o777);
      utimesSync(content, mtime, mtime);
      renameSync(content, target);
    }
  } catch (error) {
    throw error instanceof DeploysyncError ? error : failed(error);
  } finally {
    response.destroy();
    if (scratch) rmSync(scratch, { recursive: true, force: true });
  }
  if (options.json) printJson({ restored: target });
  else printLine(`Restored to ${target}`);
}

export function restoreKept(id: string, options: RestoreOptions): Promise<void> {
  return restore(`/kept/${encodeURIComponent(id)}`, options, (unpacked) =>
    join(unpacked, readdirSync(unpacked)[0] ?? ''),
  );
}

export function restoreReplaced(revision: string, options: RestoreOptions): Promise<void> {
  return restore(`/revisions/${encodeURIComponent(revision)}/replaced`, options, (unpacked) => {
    if (readdirSync(unpacked).length === 0)
      throw new Error(`revision ${revision} overwrote and removed nothing`);
    return unpacked;
  });
}
