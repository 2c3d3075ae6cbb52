import {
  closeSync,
  createReadStream,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  readlinkSync,
  readSync,
  statSync,
  type Stats,
} from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { checkArchive } from '../../src/deploy/check-archives.js';
import { checkName, EntryTree, quoted, refusal, type Bytes } from '../../src/deploy/entries.js';
import { unpackArchive } from '../../src/deploy/unpack-archive.js';
import { MOST_HASHES_ASKED, UPLOAD_FORMAT, type UploadLine } from '../../src/deploy/upload-format.js';
import { EDITORS_SWAP } from '../../src/repository/disk/temporary-files.js';
import { forSystem } from '../../src/repository/disk/tree.js';
import { openedFile } from '../../src/repository/archive/random-access.js';
import { causeOf, DeploysyncError } from '../../src/base/errors.js';
import { Pace } from '../../src/base/pace.js';
import { fromBytes } from '../../src/repository/path.js';
import { partOf, type Part } from '../../src/repository/store/objects.js';
import { splitFile } from '../../src/repository/store/split-file.js';
import { configError } from '../config/config-error.js';
import type { Client } from './client.js';

/** A file on this machine, cut as a node would store it. */
interface LocalFile {
  readonly source: string | Buffer;
  readonly hash: string;
  readonly chunks: readonly Part[];
}

export type LocalTree = EntryTree<LocalFile>;

const ARCHIVE_SUFFIX = /(?:\.(?:tar|zip|[wjers]ar))?(?:\.(?:t?(?:gz|xz|zst|bz2?|lz|lzo)|zstd|lzma|lz4|z))?$/i;

function cut(source: string | Buffer, path: string): LocalFile {
  const fd = openSync(source, 'r');
  try {
    const { size } = fstatSync(fd);
    // This spares an upload. The node checks those inside a deployment, as only it knows which are ignored.
    if (!path.includes('/')) checkArchive(path, () => openedFile(fd, size));
    const chunks: Part[] = [];
    for (const batches = splitFile(fd, size); ;) {
      const { done, value } = batches.next();
      if (done) return { source, hash: value.hash, chunks };
      chunks.push(...value.map(partOf));
    }
  } finally {
    closeSync(fd);
  }
}

function addPath(tree: LocalTree, top: string, name: string): void {
  // The path that was named is followed if it is a symlink. Those below it are deployed as symlinks.
  const queue: [source: string, path: string, stats: Stats][] = [[top, name, statSync(top)]];
  for (const [text, path, stats] of queue) {
    const source = forSystem(text);
    if (stats.isDirectory()) {
      tree.admit({ type: 'directory', path, mode: stats.mode & 0o7777 });
      for (const child of readdirSync(source, 'buffer').map(fromBytes))
        if (!EDITORS_SWAP.test(child))
          queue.push([`${text}/${child}`, `${path}/${child}`, lstatSync(forSystem(`${text}/${child}`))]);
    } else if (stats.isSymbolicLink())
      tree.admit({ type: 'symlink', path, target: fromBytes(readlinkSync(source, 'buffer')) });
    else if (stats.isFile()) {
      const entry = {
        type: 'file',
        path,
        mode: stats.mode & 0o1777,
        mtime: stats.mtimeMs,
        size: stats.size,
      } as const;
      tree.admit(entry);
      tree.fill(entry, cut(source, path));
    } else throw refusal('bad-path', `${quoted(text)} is a socket, pipe or device`);
  }
}

/** Reads what is to be deployed. Archives are unpacked into `scratch`, under numbers, so no name in them is ever used on disk. */
export async function gather(
  paths: readonly string[],
  options: { as?: string; extract?: boolean },
  scratch: () => string,
): Promise<LocalTree> {
  if (options.as !== undefined && paths.length > 1)
    throw configError('--as names one deployment, so it takes one path');
  const tree: LocalTree = new EntryTree();
  let spooled = 0;
  const keep = async ({ path }: { path: string }, bytes: Bytes) => {
    const file = join(scratch(), String(spooled++));
    await writeFile(file, bytes);
    return cut(file, path);
  };
  for (const given of paths) {
    const own = basename(resolve(given));
    try {
      const extract = options.extract === true && !statSync(given).isDirectory();
      const name = checkName(options.as ?? (extract ? own.replace(ARCHIVE_SUFFIX, '') : own));
      if (tree.entries.has(name))
        throw configError(`two of the paths would both be deployed as ${quoted(name)}`);
      if (!extract) {
        addPath(tree, given, name);
        continue;
      }
      const spool = { directory: scratch(), pace: new Pace() };
      const unpacked = await unpackArchive(
        { bytes: createReadStream(given), file: given, spool },
        name,
        keep,
      );
      for (const { entry, content } of unpacked.tree.entries.values()) {
        tree.admit(entry);
        if (entry.type === 'file' && content) tree.fill(entry, content);
      }
    } catch (error) {
      if (error instanceof DeploysyncError) throw error;
      throw refusal(
        'failed',
        `cannot read ${quoted((error as NodeJS.ErrnoException).path ?? given)}: ${causeOf(error)}`,
      );
    }
  }
  return tree;
}

async function lackingOf(
  client: Client,
  hashes: Iterable<string>,
  ignoreFreeze: boolean,
): Promise<Set<string>> {
  const all = [...new Set(hashes)];
  const lacking = new Set<string>();
  // Also with nothing to ask, as this is where a wrong token, a freeze or an immutable cluster shows before the upload.
  for (let at = 0; at === 0 || at < all.length; at += MOST_HASHES_ASKED) {
    const body = { hashes: all.slice(at, at + MOST_HASHES_ASKED), ignoreFreeze };
    for (const hash of (
      await client.json<{ lacking: string[] }>('POST', '/deployments/lacking', { json: body })
    ).lacking)
      lacking.add(hash);
  }
  return lacking;
}

export interface Packed {
  readonly totalBytes: number;
  readonly sentBytes: number;
  readonly body: Iterable<Buffer>;
}

/** The upload, with only those chunks that the node lacks. */
export async function packUpload(tree: LocalTree, client: Client, ignoreFreeze: boolean): Promise<Packed> {
  const files = [...tree.entries.values()].flatMap(({ content }) => content ?? []);
  const newFiles = await lackingOf(
    client,
    files.map(({ hash }) => hash),
    ignoreFreeze,
  );
  const partial = files.filter(({ hash, chunks }) => newFiles.has(hash) && chunks.length > 1);
  const newChunks = await lackingOf(
    client,
    partial.flatMap(({ chunks }) => chunks.map(({ hash }) => hash)),
    ignoreFreeze,
  );
  const isSent = ({ hash }: Part) => newChunks.has(hash) || newFiles.has(hash);
  // Of several files with the same bytes, the first brings them.
  const bringing = new Set(
    [...new Map(files.toReversed().map((file) => [file.hash, file])).values()].filter(({ hash }) =>
      newFiles.has(hash),
    ),
  );
  const line = (value: UploadLine) => Buffer.from(`${JSON.stringify(value)}\n`);

  function* chunksOf({ source, chunks }: LocalFile): Generator<Buffer> {
    const fd = openSync(source, 'r');
    try {
      let position = 0;
      for (const chunk of chunks) {
        const bytes = Buffer.alloc(isSent(chunk) ? chunk.size : 0);
        readSync(fd, bytes, 0, bytes.length, position);
        yield Buffer.concat([line({ type: 'chunk', ...chunk, sent: isSent(chunk) }), bytes]);
        position += chunk.size;
      }
    } finally {
      closeSync(fd);
    }
  }
  function* body(): Generator<Buffer> {
    yield line({ type: 'upload', format: UPLOAD_FORMAT });
    for (const { entry, content } of tree.entries.values()) {
      if (entry.type !== 'file') yield line(entry);
      else if (content) {
        yield line({
          ...entry,
          hash: content.hash,
          chunks: bringing.has(content) ? content.chunks.length : null,
        });
        if (bringing.has(content)) yield* chunksOf(content);
      }
    }
    yield line({ type: 'end' });
  }
  const bytesOf = (parts: readonly Part[]) => parts.reduce((sum, { size }) => sum + size, 0);
  return {
    totalBytes: bytesOf(files.flatMap(({ chunks }) => chunks)),
    sentBytes: bytesOf([...bringing].flatMap(({ chunks }) => chunks.filter(isSent))),
    body: body(),
  };
}
