// A transfer would otherwise take a fresh megabyte for every batch, and touching fresh memory costs
// more than encrypting it.

const BUFFER_BYTES = 1280 * 1024;
const LEAST_BYTES = 128 * 1024;
const MOST_SPARE = 8;

const spare: ArrayBufferLike[] = [];
const lent = new WeakSet<ArrayBufferLike>();

/** Not zeroed. Giving it back is optional. */
export function borrowBuffer(bytes: number): Buffer {
  if (bytes < LEAST_BYTES || bytes > BUFFER_BYTES) return Buffer.allocUnsafe(bytes);
  const memory = spare.pop() ?? Buffer.allocUnsafeSlow(BUFFER_BYTES).buffer;
  lent.add(memory);
  return Buffer.from(memory, 0, bytes);
}

/** Takes any part of a borrowed buffer. No part of it may be used afterwards. */
export function returnBuffer({ buffer }: Buffer): void {
  if (lent.delete(buffer) && spare.length < MOST_SPARE) spare.push(buffer);
}
