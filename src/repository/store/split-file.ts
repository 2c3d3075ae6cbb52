import { createHash } from 'node:crypto';
import { readSync } from 'node:fs';
import { DeploysyncError } from '../../base/errors.js';
import { hasHoles } from '../holes.js';
import { MAX_CHUNK_BYTES, nextCut } from './chunker.js';
import { blobOf, partOf, treeOf, type Part, type StoredObject } from './objects.js';
import { nextSparseChunk } from './zero-chunks.js';
import { zipCuts } from './zip-cuts.js';

const BLOCK_BYTES = 1024 * 1024;

export interface Split {
  /** Of the whole file. */
  readonly hash: string;
  /** The groups and, last, the list. Empty for a small file, whose one chunk bears its hash. */
  readonly tree: StoredObject[];
}

/**
 * Cuts the first `size` bytes of an open file into the objects that a store holds it as. Yields all
 * its chunks in order, end to end, in batches of up to 1 MiB whose bytes are valid until the next.
 */
export function* splitFile(fd: number, size: number): Generator<StoredObject[], Split> {
  const block = Buffer.allocUnsafe(Math.min(size, BLOCK_BYTES));
  const fill = (at: number, position: number) => {
    const wanted = Math.min(block.length - at, size - position);
    if (wanted > 0 && readSync(fd, block, at, wanted, position) < wanted)
      throw new DeploysyncError('changed', 'it shrank while it was read');
    return wanted;
  };
  if (size <= MAX_CHUNK_BYTES) {
    fill(0, 0);
    const blob = blobOf(block);
    yield [blob];
    return { hash: blob.hash, tree: [] };
  }
  const whole = createHash('sha256');
  const chunks: Part[] = [];
  const cuts = zipCuts(fd, size);
  const sparse = hasHoles(fd, size);
  for (let position = 0, held = 0, forcedCut = 0; position < size;) {
    const blockStart = position - held;
    const end = held + fill(held, position);
    whole.update(block.subarray(held, end));
    position = blockStart + end;
    const blobs: StoredObject[] = [];
    let start = 0;
    while (position === size ? start < end : end - start >= MAX_CHUNK_BYTES) {
      if (forcedCut === blockStart + start) forcedCut = cuts.next().value ?? size;
      const limit = Math.min(end, forcedCut - blockStart);
      const blob = sparse
        ? nextSparseChunk(block, start, limit, blockStart + start)
        : blobOf(block.subarray(start, nextCut(block, start, limit)));
      blobs.push(blob);
      start += blob.bytes.length;
    }
    chunks.push(...blobs.map(partOf));
    yield blobs;
    held = block.copy(block, 0, start, end);
  }
  const hash = whole.digest('hex');
  return { hash, tree: treeOf(hash, chunks) };
}
