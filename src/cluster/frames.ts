import { z } from 'zod';
import { DeploysyncError } from '../repository/errors.js';
import { LIMITS } from '../repository/limits.js';
import { borrowBuffer, returnBuffer } from './buffer-pool.js';
import type { Message } from './network.js';

// A frame is: JSON length (u32), bytes length (u32), JSON, bytes. A message with many rows is
// several frames with one `part` number, and the last of them has the head.
const PREFIX_BYTES = 8;
const PAGE_CHARS = 256 * 1024;

const envelope = z.object({
  part: z.int().optional(),
  head: z.unknown().optional(),
  rows: z.custom<unknown[]>(Array.isArray).optional(),
});

function badFrame(cause: string): DeploysyncError {
  return new DeploysyncError('bad-frame', cause);
}

function frame(json: string, bytes?: Buffer): Buffer[] {
  const length = Buffer.byteLength(json);
  if (length + (bytes?.length ?? 0) > LIMITS.frameBytes)
    throw badFrame(`a frame would pass ${LIMITS.frameBytes} bytes`);
  const start = Buffer.allocUnsafe(PREFIX_BYTES + length);
  start.writeUInt32BE(length, 0);
  start.writeUInt32BE(bytes?.length ?? 0, 4);
  start.write(json, PREFIX_BYTES);
  return bytes?.length ? [start, bytes] : [start];
}

/** Lazy, so that a long list is encoded only as fast as the socket takes it. */
export function* encodeFrames({ head, rows = [], bytes }: Message, part: number): Generator<Buffer[]> {
  let page = '';
  for (const row of rows) {
    if (page.length >= PAGE_CHARS) {
      yield frame(`{"part":${part},"rows":[${page}]}`);
      page = '';
    }
    page += (page && ',') + JSON.stringify(row);
  }
  const list = rows.length > 0 ? `"part":${part},"rows":[${page}],` : '';
  yield frame(`{${list}"head":${JSON.stringify(head)}}`, bytes);
}

/** Turns a byte stream into messages. After it throws, the stream is beyond repair. */
export class FrameDecoder {
  readonly #prefix = Buffer.alloc(PREFIX_BYTES);
  #target: Buffer = this.#prefix;
  #filled = 0;
  readonly #parts = new Map<number, { rows: unknown[]; bytes: number }>();
  #heldBytes = 0;

  constructor(private readonly deliver: (message: Message) => void) {}

  push(chunk: Buffer): void {
    for (let at = 0; at < chunk.length;) {
      const copied = chunk.copy(this.#target, this.#filled, at);
      at += copied;
      this.#filled += copied;
      if (this.#filled < this.#target.length) return;
      const full = this.#target;
      const jsonBytes = this.#prefix.readUInt32BE(0);
      this.#filled = 0;
      if (full === this.#prefix) {
        const length = jsonBytes + this.#prefix.readUInt32BE(4);
        if (jsonBytes === 0) throw badFrame('a frame is empty');
        if (length > LIMITS.frameBytes)
          throw badFrame(`a frame of ${length} bytes passes the limit of ${LIMITS.frameBytes}`);
        this.#target = borrowBuffer(length);
      } else {
        this.#target = this.#prefix;
        this.#complete(full, jsonBytes);
      }
    }
  }

  #complete(body: Buffer, jsonBytes: number): void {
    let parsed;
    try {
      parsed = envelope.parse(JSON.parse(body.toString('utf8', 0, jsonBytes)));
    } catch {
      throw badFrame('a frame is not a message');
    }
    if (body.length === jsonBytes) returnBuffer(body);
    const { part = -1, head, rows = [] } = parsed;
    const held = this.#parts.get(part) ?? { rows: [], bytes: 0 };
    for (const row of rows) held.rows.push(row);
    if (held.rows.length > LIMITS.rowsPerMessage)
      throw badFrame(`a message passes ${LIMITS.rowsPerMessage} rows`);
    if (head !== undefined) {
      this.#parts.delete(part);
      this.#heldBytes -= held.bytes;
      this.deliver({
        head,
        rows: held.rows,
        bytes: body.length > jsonBytes ? body.subarray(jsonBytes) : Buffer.alloc(0),
      });
      return;
    }
    held.bytes += jsonBytes;
    this.#heldBytes += jsonBytes;
    this.#parts.set(part, held);
    if (this.#heldBytes > LIMITS.messageBytes || this.#parts.size > 2 * LIMITS.requestsPerPeer) {
      throw badFrame(
        `unfinished messages pass ${LIMITS.messageBytes} bytes or ${2 * LIMITS.requestsPerPeer} in number`,
      );
    }
  }
}
