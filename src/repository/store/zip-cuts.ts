import { readSync } from 'node:fs';

// Any cuts give back the same bytes. So a zip that lies about itself costs reuse, never correctness,
// and the checks here only bound the work.

/** A smaller entry stays with its neighbours: an object of its own would cost more than it saves. */
const LEAST_ENTRY_BYTES = 8 * 1024;
const MOST_DIRECTORY_BYTES = 16 * 1024 * 1024;
/** Of entries that get cuts. It keeps the file's list within one message. */
const MOST_ENTRIES = 65_536;

const LOCAL = { signature: 0x04034b50, bytes: 30 };
const CENTRAL = { signature: 0x02014b50, bytes: 46 };
const END = { signature: 0x06054b50, bytes: 22 };
const LOCATOR_64 = { signature: 0x07064b50, bytes: 20 };
const END_64 = { signature: 0x06064b50, bytes: 56 };
const LONGEST_COMMENT = 0xffff;
const IN_ZIP64 = 0xffffffff;
const ZIP64_FIELD = 1;

interface Span {
  readonly start: number;
  readonly bytes: number;
}

function readAt(fd: number, position: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  return bytes.subarray(0, readSync(fd, bytes, 0, length, position));
}

const holds = (bytes: Buffer, at: number, record: typeof LOCAL): boolean =>
  at >= 0 && at + record.bytes <= bytes.length && bytes.readUInt32LE(at) === record.signature;

const readUInt64 = (bytes: Buffer, at: number): number => Number(bytes.readBigUInt64LE(at));

function findDirectory(fd: number, size: number): Span | null {
  const tailStart = Math.max(0, size - LONGEST_COMMENT - END.bytes - LOCATOR_64.bytes - END_64.bytes);
  const tail = readAt(fd, tailStart, size - tailStart);
  for (let at = tail.length - END.bytes; at >= 0; at--) {
    if (!holds(tail, at, END)) continue;
    const at64 = at - LOCATOR_64.bytes - END_64.bytes;
    const zip64 = holds(tail, at - LOCATOR_64.bytes, LOCATOR_64) && holds(tail, at64, END_64);
    const bytes = zip64 ? readUInt64(tail, at64 + 40) : tail.readUInt32LE(at + 12);
    const start = zip64 ? readUInt64(tail, at64 + 48) : tail.readUInt32LE(at + 16);
    // A stored jar inside a war has an end record too, but its offsets count from its own start.
    if (start + bytes === tailStart + (zip64 ? at64 : at)) return { start, bytes };
  }
  return null;
}

/** The 64-bit values among an entry's extra fields. */
function wideValuesIn(extra: Buffer): number[] {
  for (let at = 0; at + 4 <= extra.length; at += 4 + extra.readUInt16LE(at + 2)) {
    if (extra.readUInt16LE(at) !== ZIP64_FIELD) continue;
    const field = extra.subarray(at + 4, at + 4 + extra.readUInt16LE(at + 2));
    return [0, 8, 16]
      .filter((offset) => offset + 8 <= field.length)
      .map((offset) => readUInt64(field, offset));
  }
  return [];
}

/** Where each large entry's header starts, and how long its data is, in the order of the file. */
function largeEntriesIn(directory: Buffer): Span[] {
  const entries: Span[] = [];
  for (let at = 0; holds(directory, at, CENTRAL) && entries.length < MOST_ENTRIES;) {
    const extraStart = at + CENTRAL.bytes + directory.readUInt16LE(at + 28);
    const extraEnd = extraStart + directory.readUInt16LE(at + 30);
    let values = [24, 20, 42].map((offset) => directory.readUInt32LE(at + offset));
    if (values.includes(IN_ZIP64)) {
      const wide = wideValuesIn(directory.subarray(extraStart, extraEnd));
      values = values.map((value) => (value === IN_ZIP64 ? (wide.shift() ?? Infinity) : value));
    }
    const [, bytes = 0, start = 0] = values;
    if (bytes >= LEAST_ENTRY_BYTES) entries.push({ start, bytes });
    at = extraEnd + directory.readUInt16LE(at + 32);
  }
  return entries.sort((a, b) => a.start - b.start);
}

/**
 * The offsets, rising, at which a zip is best cut: around the data of each large entry, and before
 * the directory. Headers are left out of the data because a rebuild changes the times in all of them.
 * Yields nothing for any other file.
 */
export function* zipCuts(fd: number, size: number): Generator<number, undefined> {
  if (!holds(readAt(fd, 0, LOCAL.bytes), 0, LOCAL)) return;
  const directory = findDirectory(fd, size);
  if (!directory || directory.bytes > MOST_DIRECTORY_BYTES) return;
  let reached = 0;
  for (const { start, bytes } of largeEntriesIn(readAt(fd, directory.start, directory.bytes))) {
    if (start < reached || start + bytes > directory.start) return;
    const header = readAt(fd, start, LOCAL.bytes);
    if (!holds(header, 0, LOCAL)) return;
    const dataStart = start + LOCAL.bytes + header.readUInt16LE(26) + header.readUInt16LE(28);
    reached = dataStart + bytes;
    if (reached > directory.start) return;
    yield dataStart;
    yield reached;
  }
  if (directory.start > reached) yield directory.start;
}
