import { createHash } from 'node:crypto';
import { closeSync, constants, read, readSync, type Stats } from 'node:fs';
import { alignedBuffer, alignedUp, openDirect, readDirect } from '../repository/direct-io.js';
import { isUnchanged } from '../repository/disk/survey.js';
import { modeOf, Tree } from '../repository/disk/tree.js';
import type { Placed } from '../repository/index/placement.js';
import { isLive, type Item } from '../repository/item.js';
import type { Pace } from '../base/pace.js';
import { sha256 } from '../repository/store/objects.js';
import type { InspectParts } from './parts.js';

const BLOCK_BYTES = 1024 * 1024;
const SMALL_BYTES = 128 * 1024;
/** Small files that may be read at once. One after another, most of a verify would be waiting for the disk. */
export const READS_AT_ONCE = BLOCK_BYTES / SMALL_BYTES;
/** For a file that is replaced or relinked while it is read. */
const TRIES = 3;

/** What a path of the content directory holds. */
export type OnDisk = Pick<Item, 'hash' | 'size' | 'mode' | 'mtime' | 'linkTarget'> & {
  readonly type: 'file' | 'directory' | 'symlink' | 'other';
};

export interface LiveCopy {
  /** `edited`: `lstat` shows a change, so it is a scan's to deal with. `corrupt`: only the bytes do. */
  readonly state: 'as-placed' | 'edited' | 'corrupt';
  readonly placed: Placed | undefined;
  readonly disk: OnDisk | null;
}

let block: Buffer | undefined;

/**
 * The first `size` bytes of a file, in blocks that are valid until the next `await`. They come from
 * the disk where it allows that: the page cache may still hold what the disk has lost.
 */
export function* liveBlocks(directory: string, path: string, size: number): Generator<Buffer> {
  const tree = new Tree(directory);
  const fds: number[] = [];
  try {
    const plain = tree.openFile(path);
    fds.push(plain);
    const direct = openDirect(tree.entry(path), constants.O_RDONLY | constants.O_NONBLOCK);
    if (direct !== undefined) fds.push(direct);
    tree.release();
    block ??= alignedBuffer(BLOCK_BYTES);
    for (let position = 0, length = 1; position < size && length > 0; position += length) {
      length = direct === undefined ? 0 : readDirect(direct, block, position);
      length ||= readSync(plain, block, 0, block.length, position);
      yield block.subarray(0, Math.min(length, size - position));
    }
  } finally {
    tree.release();
    for (const fd of fds) closeSync(fd);
  }
}

function inTree<Result>(directory: string, look: (tree: Tree) => Result): Result {
  const tree = new Tree(directory);
  try {
    return look(tree);
  } finally {
    tree.release();
  }
}

let spareBuffers: Buffer[] | undefined;

function takeBuffer(): Buffer | undefined {
  if (!spareBuffers) {
    const all = alignedBuffer(BLOCK_BYTES);
    spareBuffers = Array.from({ length: READS_AT_ONCE }, (_, index) =>
      all.subarray(index * SMALL_BYTES, (index + 1) * SMALL_BYTES),
    );
  }
  return spareBuffers.pop();
}

/** By one direct read on the thread pool. Undefined if that fails, for whatever cause: `liveBlocks` then meets it. */
async function hashSmall(directory: string, path: string, size: number): Promise<string | undefined> {
  const buffer = size <= SMALL_BYTES ? takeBuffer() : undefined;
  if (!buffer) return undefined;
  try {
    const fd = inTree(directory, (tree) =>
      openDirect(tree.entry(path), constants.O_RDONLY | constants.O_NONBLOCK),
    );
    if (fd === undefined) return undefined;
    const whole = await new Promise<boolean>((resolve) =>
      read(fd, buffer, 0, alignedUp(size), 0, (error, length) => resolve(!error && length === size)),
    ).finally(() => closeSync(fd));
    return whole ? sha256(buffer.subarray(0, size)) : undefined;
  } finally {
    spareBuffers?.push(buffer);
  }
}

async function hashBlocks(directory: string, path: string, size: number, pace: Pace): Promise<string> {
  const hash = createHash('sha256');
  for (const bytes of liveBlocks(directory, path, size)) {
    hash.update(bytes);
    if (pace.due) await pace.rest();
  }
  return hash.digest('hex');
}

/** Whether `lstat` shows the path as it was placed, with the placement of this moment. */
export function statLive({ workspace, placement }: InspectParts, path: string) {
  const placed = placement.get(path);
  const stats = inTree(workspace.parts.directory, (tree) => tree.stat(path));
  const untouched =
    placed && stats
      ? isUnchanged(placed, stats) || workspace.relinks.explains(placed, stats)
      : !stats && !isLive(placed?.item);
  return { placed, stats, untouched };
}

async function describe(directory: string, path: string, stats: Stats, pace: Pace): Promise<OnDisk> {
  if (stats.isDirectory()) return { type: 'directory', mode: modeOf(stats) };
  if (stats.isSymbolicLink())
    return { type: 'symlink', linkTarget: inTree(directory, (tree) => tree.linkTarget(path)) };
  if (!stats.isFile()) return { type: 'other' };
  return {
    type: 'file',
    hash:
      (await hashSmall(directory, path, stats.size)) ?? (await hashBlocks(directory, path, stats.size, pace)),
    size: stats.size,
    mode: modeOf(stats),
    mtime: stats.mtimeMs,
  };
}

/** Reads a path, and stores nothing. An edited one is read only with `evenEdited`. */
export async function readLive(
  parts: InspectParts,
  path: string,
  pace: Pace,
  evenEdited = false,
): Promise<LiveCopy> {
  for (let tries = 1; ; tries++) {
    const { placed, stats, untouched } = statLive(parts, path);
    if (!stats || !(untouched || evenEdited))
      return { state: untouched ? 'as-placed' : 'edited', placed, disk: null };
    const stoodStill = () => {
      const now = statLive(parts, path).stats;
      return now?.ino === stats.ino && now.ctimeMs === stats.ctimeMs;
    };
    const disk = await describe(parts.workspace.parts.directory, path, stats, pace).catch(
      (error: unknown) => {
        if (stoodStill()) throw error;
        return null;
      },
    );
    const same =
      disk !== null && disk.hash === placed?.item.hash && disk.linkTarget === placed?.item.linkTarget;
    if (!untouched) return { state: 'edited', placed, disk };
    if (same) return { state: 'as-placed', placed, disk };
    if (disk && stoodStill()) return { state: 'corrupt', placed, disk };
    if (tries === TRIES) return { state: 'edited', placed, disk };
  }
}
