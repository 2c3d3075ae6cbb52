import { z } from 'zod';
import { codeOf, DeploysyncError, messageOf } from '../../base/errors.js';
import { leastBytesOf } from '../../base/json-bytes.js';
import { LIMITS } from '../../base/limits.js';
import { parseJson } from '../../base/parse-json.js';
import { borrowBuffer, returnBuffer } from './buffer-pool.js';
import type { Message } from './network.js';

// A frame is: JSON length (u32), bytes length (u32), JSON, bytes. A message with many rows is
// several frames with one `part` number, and the last of them has the head. A frame that would pass
// the limit travels in slices: frames whose bytes are a piece of it, and whose JSON is the number
// of its bytes still to come. An agent that knows no slices closes the link at the first, and so
// never misses a message in silence.
const PREFIX_BYTES = 8;
const PAGE_CHARS = 256 * 1024;
const SLICE_BYTES = 1024 * 1024;
const MOST_HELD_BYTES = 1.5 * LIMITS.messageBytes;

const envelope = z.object({
  part: z.int().optional(),
  head: z.unknown().optional(),
  rows: z.custom<unknown[]>(Array.isArray).optional(),
});

function badFrame(cause: string): DeploysyncError {
  return new DeploysyncError('bad-frame', cause);
}

function tooLarge(limit: string): DeploysyncError {
  return new DeploysyncError('too-large', `it passes the limit of ${limit} for one message`);
}

const tooManyBytes = () => tooLarge(`${LIMITS.messageBytes / 2 ** 20} MiB`);

function frame(json: string, bytes?: Buffer, length = Buffer.byteLength(json)): Buffer[] {
  const start = Buffer.allocUnsafe(PREFIX_BYTES + length);
  start.writeUInt32BE(length, 0);
  start.writeUInt32BE(bytes?.length ?? 0, 4);
  start.write(json, PREFIX_BYTES);
  return bytes?.length ? [start, bytes] : [start];
}

function inSlices(buffers: Buffer[]): Buffer[] {
  const whole = Buffer.concat(buffers);
  const slices: Buffer[] = [];
  for (let at = 0; at < whole.length; at += SLICE_BYTES) {
    const slice = whole.subarray(at, at + SLICE_BYTES);
    slices.push(...frame(String(whole.length - at - slice.length), slice));
  }
  return slices;
}

function* framesOf({ head, rows = [], bytes }: Message, part: number): Generator<Buffer[]> {
  if (rows.length > LIMITS.rowsPerMessage) throw tooLarge(`${LIMITS.rowsPerMessage} rows`);
  // So that a message which is tried again and again does not cross the wire each time.
  if (leastBytesOf(rows) > LIMITS.messageBytes) throw tooManyBytes();
  let messageBytes = 0;
  const counted = (json: string, raw?: Buffer) => {
    const jsonBytes = Buffer.byteLength(json);
    const length = jsonBytes + (raw?.length ?? 0);
    if ((messageBytes += length) > LIMITS.messageBytes) throw tooManyBytes();
    const buffers = frame(json, raw, jsonBytes);
    return length > LIMITS.frameBytes ? inSlices(buffers) : buffers;
  };
  let page = '';
  for (const row of rows) {
    if (page.length >= PAGE_CHARS) {
      yield counted(`{"part":${part},"rows":[${page}]}`);
      page = '';
    }
    page += (page && ',') + JSON.stringify(row);
  }
  const list = rows.length > 0 ? `"part":${part},"rows":[${page}],` : '';
  yield counted(`{${list}"head":${JSON.stringify(head)}}`, bytes);
}

/**
 * Lazy, so that a long list is encoded only as fast as the socket takes it. Frames that are yielded
 * together must be written with no other between them.
 */
export function* encodeFrames(message: Message, part: number): Generator<Buffer[]> {
  try {
    yield* framesOf(message, part);
  } catch (thrown) {
    // The longest string that V8 makes is about as long as a message.
    const error = thrown instanceof RangeError ? tooManyBytes() : thrown;
    if (!message.ifTooLarge || codeOf(error) !== 'too-large') throw error;
    // With the part's number, so that the receiver lets go of the pages that it has.
    yield frame(JSON.stringify({ part, head: message.ifTooLarge(messageOf(error)) }));
  }
}

/** Turns a byte stream into messages. After it throws, the stream is beyond repair. */
export class FrameDecoder {
  readonly #prefix = Buffer.alloc(PREFIX_BYTES);
  #target: Buffer = this.#prefix;
  #filled = 0;
  readonly #parts = new Map<number, { rows: unknown[]; bytes: number }>();
  #heldBytes = 0;
  #sliced?: { slices: Buffer[]; remainingBytes: number };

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
    const json = parseJson(body.toString('utf8', 0, jsonBytes));
    if (typeof json === 'number') this.#addSlice(body.subarray(jsonBytes), json);
    else this.#addFrame(json, body, jsonBytes);
  }

  #addSlice(slice: Buffer, remainingBytes: number): void {
    const dueBytes = slice.length + remainingBytes;
    const sliced = (this.#sliced ??= { slices: [], remainingBytes: dueBytes });
    if (dueBytes > PREFIX_BYTES + LIMITS.messageBytes)
      throw badFrame(`a message passes ${LIMITS.messageBytes} bytes`);
    const short = remainingBytes > 0 && slice.length < SLICE_BYTES;
    if (dueBytes !== sliced.remainingBytes || remainingBytes < 0 || short)
      throw badFrame('the slices of a frame do not add up');
    sliced.slices.push(slice);
    sliced.remainingBytes = remainingBytes;
    if (remainingBytes !== 0) return;
    this.#sliced = undefined;
    const whole = Buffer.concat(sliced.slices);
    const body = whole.subarray(PREFIX_BYTES);
    if (body.length === 0 || whole.readUInt32BE(0) + whole.readUInt32BE(4) !== body.length)
      throw badFrame('the slices of a frame do not add up');
    const jsonBytes = whole.readUInt32BE(0);
    this.#addFrame(parseJson(body.toString('utf8', 0, jsonBytes)), body, jsonBytes);
  }

  #addFrame(json: unknown, body: Buffer, jsonBytes: number): void {
    const parsed = envelope.safeParse(json).data;
    if (!parsed) throw badFrame('a frame is not a message');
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
    if (held.bytes > LIMITS.messageBytes) throw badFrame(`a message passes ${LIMITS.messageBytes} bytes`);
    // A sender finishes one message at a time, but sends the first page of each at once.
    if (this.#heldBytes > MOST_HELD_BYTES || this.#parts.size > 2 * LIMITS.requestsPerPeer) {
      throw badFrame(
        `unfinished messages pass ${MOST_HELD_BYTES} bytes or ${2 * LIMITS.requestsPerPeer} in number`,
      );
    }
  }
}
