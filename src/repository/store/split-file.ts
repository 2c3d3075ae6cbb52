import { createHash } from 'node:crypto';
import { readSync } from 'node:fs';
import { DeploysyncError } from '../../base/errors.js';
import { hasHoles } from '../holes.js';
import { mayEndAt, MAX_CHUNK_BYTES, nextCut } from './chunker.js';
import { blobOf, partOf, sha256, treeOf, type Part, type StoredObject } from './objects.js';
import { nextSparseChunk } from './zero-chunks.js';
import { zipCuts } from './zip-cuts.js';

export const BLOCK_BYTES = 1024 * 1024;

/** The chunks that lie end to end from the start of a block. */
export interface Cuts {
  readonly chunks: Part[];
  /** Each one's index in the earlier version, or -1. */
  readonly earlierAt: number[];
  /** Of the whole file, with its last chunks. */
  readonly hash?: string;
}

export interface Split {
  /** Of the whole file. */
  readonly hash: string;
  /** The groups and, last, the list. Empty for a small file, whose one chunk bears its hash. */
  readonly tree: StoredObject[];
}

function readFully(fd: number, into: Buffer, length: number, position: number): void {
  if (length > 0 && readSync(fd, into, 0, length, position) < length)
    throw new DeploysyncError('changed', 'it shrank while it was read');
}

export function readSmallFile(fd: number, size: number): StoredObject {
  const bytes = Buffer.allocUnsafe(size);
  readFully(fd, bytes, size, 0);
  return blobOf(bytes);
}

/**
 * Cuts the first `size` bytes of a large open file, a block at each call. The chunks of an `earlier`
 * version spare the search where the file still has them, and never move a cut.
 */
export function cutterOf(fd: number, size: number, earlier: readonly Part[] = []): (block: Buffer) => Cuts {
  const whole = createHash('sha256');
  const forcedCuts = zipCuts(fd, size);
  const sparse = hasHoles(fd, size);
  const indexOf = new Map(earlier.map(({ hash }, index) => [hash, index]));
  let [position, forcedCut, expectedAt] = [0, 0, 0];

  const chunkAt = (block: Buffer, start: number, limit: number): Part => {
    if (sparse) return partOf(nextSparseChunk(block, start, limit, position + start));
    const expected = earlier[expectedAt];
    // The same bytes had no cut before their end then, so they have none now.
    const guessed = expected && mayEndAt(block, start, start + expected.size, limit) ? expected.size : 0;
    const guess = guessed > 0 ? sha256(block.subarray(start, start + guessed)) : '';
    if (guess === expected?.hash) return expected;
    const cut = nextCut(block, start, limit);
    return { hash: cut - start === guessed ? guess : sha256(block.subarray(start, cut)), size: cut - start };
  };

  return (block) => {
    const end = Math.min(block.length, size - position);
    if (end === 0) return { chunks: [], earlierAt: [] };
    readFully(fd, block, end, position);
    const last = position + end === size;
    const [chunks, earlierAt]: [Part[], number[]] = [[], []];
    let start = 0;
    while (last ? start < end : end - start >= MAX_CHUNK_BYTES) {
      if (forcedCut === position + start) forcedCut = forcedCuts.next().value ?? size;
      const chunk = chunkAt(block, start, Math.min(end, forcedCut - position));
      const index = chunk.hash === earlier[expectedAt]?.hash ? expectedAt : (indexOf.get(chunk.hash) ?? -1);
      expectedAt = index < 0 ? expectedAt + 1 : index + 1;
      chunks.push(chunk);
      earlierAt.push(index);
      start += chunk.size;
    }
    // The rest is read again, so both hashes are of the same bytes even if the file changes.
    whole.update(block.subarray(0, start));
    position += start;
    return { chunks, earlierAt, hash: last ? whole.digest('hex') : undefined };
  };
}

export function blobsIn(block: Buffer, chunks: readonly Part[]): StoredObject[] {
  let at = 0;
  return chunks.map(({ hash, size }) => ({ hash, bytes: block.subarray(at, (at += size)), list: false }));
}

/**
 * Cuts the first `size` bytes of an open file into the objects that a store holds it as. Yields all
 * its chunks in order, end to end, in batches of up to 1 MiB whose bytes are valid until the next.
 */
export function* splitFile(fd: number, size: number): Generator<StoredObject[], Split> {
  if (size <= MAX_CHUNK_BYTES) {
    const blob = readSmallFile(fd, size);
    yield [blob];
    return { hash: blob.hash, tree: [] };
  }
  const [cut, block] = [cutterOf(fd, size), Buffer.allocUnsafe(Math.min(size, BLOCK_BYTES))];
  for (const all: Part[] = []; ;) {
    const { chunks, hash } = cut(block);
    all.push(...chunks);
    yield blobsIn(block, chunks);
    if (hash) return { hash, tree: treeOf(hash, all) };
  }
}
