// A journal is a run of frames: payload length (u32), CRC-32 of all that follows (u32), 1 if a transaction ends with it
// (u8), and the payload. That has a line for each write: the table, a tab, the key as JSON, and for a put a tab and the value.
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { crc32 } from 'node:zlib';

const HEAD_BYTES = 9;

/** A null key clears the table, and a null value removes the key. */
export type Write = readonly [table: string, key: string | null, value: string | null];

export const lineOf = ([table, key, value]: Write): string =>
  `${table}\t${JSON.stringify(key)}${value === null ? '' : `\t${value}`}\n`;

export function frameOf(lines: string, commits: boolean): Buffer {
  const frame = Buffer.allocUnsafe(HEAD_BYTES + Buffer.byteLength(lines));
  frame.writeUInt32BE(frame.write(lines, HEAD_BYTES), 0);
  frame.writeUInt8(Number(commits), 8);
  frame.writeUInt32BE(crc32(frame.subarray(8)), 4);
  return frame;
}

/** Up to the first that is torn or damaged. */
function* framesIn(fd: number): Generator<{ payload: Buffer; commits: boolean }> {
  const { size } = fstatSync(fd);
  const head = Buffer.alloc(HEAD_BYTES);
  for (let at = 0; readSync(fd, head, 0, HEAD_BYTES, at) === HEAD_BYTES;) {
    const length = head.readUInt32BE(0);
    if (at + HEAD_BYTES + length > size) return;
    const rest = Buffer.allocUnsafe(1 + length);
    if (readSync(fd, rest, 0, rest.length, at + 8) < rest.length || crc32(rest) !== head.readUInt32BE(4))
      return;
    yield { payload: rest.subarray(1), commits: rest[0] === 1 };
    at += HEAD_BYTES + length;
  }
}

/** The writes of all the transactions that the journal has whole. */
export function* writesIn(file: string): Generator<Write> {
  const fd = openSync(file, 'r');
  try {
    let [count, committed] = [0, 0];
    for (const { commits } of framesIn(fd)) if (++count && commits) committed = count;
    for (const { payload } of framesIn(fd)) {
      if (committed-- === 0) return;
      for (const line of payload.toString().split('\n').slice(0, -1)) {
        const [table = '', key = '', value = null] = line.split('\t');
        yield [table, JSON.parse(key) as string | null, value];
      }
    }
    if (committed > 0) throw new Error('it did not read the same twice');
  } finally {
    closeSync(fd);
  }
}
