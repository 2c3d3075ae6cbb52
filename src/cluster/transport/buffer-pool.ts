import { Spares } from '../../repository/spares.js';

const BUFFER_BYTES = 1280 * 1024;
const LEAST_BYTES = 128 * 1024;
const MOST_SPARE = 8;

const spares = new Spares(() => Buffer.allocUnsafeSlow(BUFFER_BYTES), MOST_SPARE);
const lent = new WeakSet<ArrayBufferLike>();

/** Not zeroed. Giving it back is optional. */
export function borrowBuffer(bytes: number): Buffer {
  if (bytes < LEAST_BYTES || bytes > BUFFER_BYTES) return Buffer.allocUnsafe(bytes);
  const whole = spares.take();
  lent.add(whole.buffer);
  return whole.subarray(0, bytes);
}

/** Takes any part of a borrowed buffer. No part of it may be used afterwards. */
export function returnBuffer({ buffer }: Buffer): void {
  if (lent.delete(buffer)) spares.give(Buffer.from(buffer));
}
