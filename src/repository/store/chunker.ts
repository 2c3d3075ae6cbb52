export const MIN_CHUNK_BYTES = 16 * 1024;
/** A file up to this size is stored as one object. */
export const MAX_CHUNK_BYTES = 128 * 1024;

// Past the minimum, one position in 2^14 is a cut, so chunks average 30 KiB.
const CUT_MASK = -1 << (32 - 14);
// In a long chunk it is one in 2^12, since a change is likeliest to fall in a long one, and costs all of it.
const LONG_CHUNK_BYTES = 48 * 1024;
const LONG_CUT_MASK = -1 << (32 - 12);
const WINDOW_BYTES = 32;

// The table is part of the storage format only in that other values would stop old chunks from being reused.
const GEAR = new Int32Array(256);
for (let index = 0, state = 0x2545f491; index < GEAR.length; index++) {
  state ^= state << 13;
  state ^= state >>> 17;
  state ^= state << 5;
  GEAR[index] = state;
}

/** The rolling hash of the window that ends at `end`. */
function rollTo(bytes: Uint8Array, end: number): number {
  let rolling = 0;
  for (let at = end - WINDOW_BYTES; at < end; at++)
    rolling = ((rolling << 1) + (GEAR[bytes[at] ?? 0] ?? 0)) | 0;
  return rolling;
}

/** The first cut after `from` and up to `limit`, or 0. Reading a word at a time saves a third of the time. */
function findCut(bytes: Uint8Array, from: number, limit: number, mask: number): number {
  if (from >= limit) return 0;
  const gear = GEAR;
  const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let rolling = rollTo(bytes, from) | 0;
  let at = from | 0;
  for (const last = (limit - 4) | 0; at <= last; at += 4) {
    const word = words.getInt32(at, true);
    if (((rolling = ((rolling << 1) + (gear[word & 255] ?? 0)) | 0) & mask) === 0) return at + 1;
    if (((rolling = ((rolling << 1) + (gear[(word >> 8) & 255] ?? 0)) | 0) & mask) === 0) return at + 2;
    if (((rolling = ((rolling << 1) + (gear[(word >> 16) & 255] ?? 0)) | 0) & mask) === 0) return at + 3;
    if (((rolling = ((rolling << 1) + (gear[word >>> 24] ?? 0)) | 0) & mask) === 0) return at + 4;
  }
  while (++at <= limit) if ((rollTo(bytes, at) & mask) === 0) return at;
  return 0;
}

/** Whether `nextCut` gives `cut`, provided that it finds none before. */
export function mayEndAt(bytes: Uint8Array, start: number, cut: number, end: number): boolean {
  const limit = Math.min(end, start + MAX_CHUNK_BYTES);
  if (cut >= limit || cut <= start + MIN_CHUNK_BYTES) return cut === limit;
  return (rollTo(bytes, cut) & (cut <= start + LONG_CHUNK_BYTES ? CUT_MASK : LONG_CUT_MASK)) === 0;
}

/**
 * Where the chunk that begins at `start` ends. The cut depends only on the 32 bytes before it, so
 * an insertion changes the chunks around it and no others.
 */
export function nextCut(bytes: Uint8Array, start: number, end: number): number {
  const limit = Math.min(end, start + MAX_CHUNK_BYTES);
  const long = Math.min(limit, start + LONG_CHUNK_BYTES);
  return (
    findCut(bytes, start + MIN_CHUNK_BYTES, long, CUT_MASK) ||
    findCut(bytes, long, limit, LONG_CUT_MASK) ||
    limit
  );
}
