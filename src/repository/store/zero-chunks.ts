import { areZeros, PAGE_BYTES } from '../holes.js';
import { MAX_CHUNK_BYTES, MIN_CHUNK_BYTES, nextCut } from './chunker.js';
import { blobOf, type Part, type StoredObject } from './objects.js';

// The holes of a sparse file are cut into chunks of nothing but whole pages of zeros. There are only 29 of
// those, so a store holds each once however many holes there are.

const ZEROS = Buffer.alloc(MAX_CHUNK_BYTES);
const blobs = new Map<number, StoredObject>();

export function zeroChunk(size: number): StoredObject {
  const blob = blobs.get(size) ?? blobOf(ZEROS.subarray(0, size));
  blobs.set(size, blob);
  return blob;
}

export const isZeroChunk = ({ hash, size }: Part): boolean =>
  size % PAGE_BYTES === 0 &&
  size >= MIN_CHUNK_BYTES &&
  size <= MAX_CHUNK_BYTES &&
  zeroChunk(size).hash === hash;

function zerosAt(bytes: Buffer, start: number, end: number): number {
  let at = start;
  while (at + PAGE_BYTES <= end && areZeros(bytes, at, at + PAGE_BYTES)) at += PAGE_BYTES;
  return at - start;
}

/** The chunk of a sparse file that begins at `start`, which is `position` in the file. */
export function nextSparseChunk(bytes: Buffer, start: number, end: number, position: number): StoredObject {
  const zeros =
    position % PAGE_BYTES === 0 ? zerosAt(bytes, start, Math.min(end, start + MAX_CHUNK_BYTES)) : 0;
  if (zeros >= MIN_CHUNK_BYTES) return zeroChunk(zeros);
  const cut = nextCut(bytes, start, end);
  for (let at = start + PAGE_BYTES - (position % PAGE_BYTES); at < cut; at += PAGE_BYTES)
    if (zerosAt(bytes, at, Math.min(end, at + MIN_CHUNK_BYTES)) === MIN_CHUNK_BYTES)
      return blobOf(bytes.subarray(start, at));
  return blobOf(bytes.subarray(start, cut));
}
