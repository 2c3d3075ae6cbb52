import type { RandomAccess } from './random-access.js';

// The numbers in comments are sections of PKWARE's APPNOTE.TXT.

const record = (signature: string, bytes: number) => ({ signature: Buffer.from(signature, 'latin1'), bytes });
const LOCAL = record('PK\x03\x04', 30); // 4.3.7
const CENTRAL = record('PK\x01\x02', 46); // 4.3.12
const SIGNED = record('PK\x05\x05', 6); // 4.3.13
const END_64 = record('PK\x06\x06', 56); // 4.3.14
const LOCATOR_64 = record('PK\x06\x07', 20); // 4.3.15
const END = record('PK\x05\x06', 22); // 4.3.16
type Record = typeof END;

/** The longest comment. Readers look no further back for the end record, so padding must fit in it too. */
const MOST_TRAILING_BYTES = 0xffff;
const MOST_PREFIX_BYTES = 16 * 1024 * 1024;
const BLOCK_BYTES = 64 * 1024;
const PROBED_ENTRIES = 16;
const IN_ZIP64 = 0xffffffff;
/** From this version on, the directory itself may be compressed and encrypted (7.3). */
const HIDES_DIRECTORY = 62;

/** Where a whole zip lies in its file. */
export interface ZipLayout {
  /** What the archive's offsets count from: 0, or the length of a prefix that they were not adjusted for. */
  readonly base: number;
  readonly directoryStart: number;
  readonly directoryBytes: number;
  /** Where the end record's comment starts. */
  readonly commentStart: number;
  /** It is the last file of several. */
  readonly split: boolean;
  readonly hidesDirectory: boolean;
}

const holds = (bytes: Buffer, at: number, { signature, bytes: length }: Record) =>
  at >= 0 && at + length <= bytes.length && signature.equals(bytes.subarray(at, at + signature.length));
const isAt = (file: RandomAccess, position: number, wanted: Record) =>
  holds(file.read(position, wanted.bytes), 0, wanted);
const readUInt64 = (bytes: Buffer, at: number) => Number(bytes.readBigUInt64LE(at));

function* backwards(bytes: Buffer, wanted: Record): Generator<number> {
  for (let at = bytes.length; at > 0 && (at = bytes.lastIndexOf(wanted.signature, at - 1)) >= 0;)
    if (holds(bytes, at, wanted)) yield at;
}

/** A launcher that unpacks itself holds the signature as a constant, but no version, method and name after it. */
function isEntryHeader(bytes: Buffer, at: number): boolean {
  if (!holds(bytes, at, LOCAL)) return false;
  const name = bytes.subarray(at + LOCAL.bytes, at + LOCAL.bytes + bytes.readUInt16LE(at + 26));
  const known = bytes.readUInt8(at + 4) < 100 && bytes.readUInt16LE(at + 8) < 100;
  return known && bytes.readUInt16LE(at + 26) > 0 && !name.includes(0);
}

/** Where the first entry of a zip starts, after any launcher. Infinity if there is none. */
export function firstEntryIn(file: RandomAccess): number {
  if (isAt(file, 0, LOCAL)) return 0;
  for (let start = 0; start < Math.min(file.size, MOST_PREFIX_BYTES); start += BLOCK_BYTES) {
    const block = file.read(start, BLOCK_BYTES + 1024);
    for (let at = -1; (at = block.indexOf(LOCAL.signature, at + 1)) >= 0 && at < BLOCK_BYTES;)
      if (isEntryHeader(block, at)) return start + at;
  }
  return Infinity;
}

/** The zip64 end record has a tail of any length, and the locator's offset may not count a prefix. */
function findEnd64(file: RandomAccess, locatorStart: number): number | undefined {
  const locator = file.read(locatorStart, LOCATOR_64.bytes);
  if (!holds(locator, 0, LOCATOR_64)) return undefined;
  const from = Math.max(0, locatorStart - BLOCK_BYTES);
  const before = file.read(from, locatorStart - from);
  const reaches = (bytes: Buffer, at: number, position: number) =>
    holds(bytes, at, END_64) && position + 12 + readUInt64(bytes, at + 4) === locatorStart;
  const stated = readUInt64(locator, 8);
  if (reaches(file.read(stated, END_64.bytes), 0, stated)) return stated;
  for (const at of backwards(before, END_64)) if (reaches(before, at, from + at)) return from + at;
  return undefined;
}

/** What an end record says, which is yet to be believed. */
function layoutBy(file: RandomAccess, end: Buffer, endStart: number): ZipLayout {
  const start64 = findEnd64(file, endStart - LOCATOR_64.bytes);
  const end64 = start64 === undefined ? undefined : file.read(start64, END_64.bytes);
  const directoryBytes = end64 ? readUInt64(end64, 40) : end.readUInt32LE(12);
  const offset = end64 ? readUInt64(end64, 48) : end.readUInt32LE(16);
  const directoryEnd = start64 ?? endStart;
  // Some writers leave a digital signature out of the directory's size.
  const signed = offset + directoryBytes < directoryEnd && isAt(file, offset + directoryBytes, SIGNED);
  const directoryStart = signed ? offset : directoryEnd - directoryBytes;
  return {
    base: directoryStart - offset,
    directoryStart,
    directoryBytes,
    commentStart: endStart + END.bytes,
    split: (end64 ? end64.readUInt32LE(16) : end.readUInt16LE(4)) > 0,
    hidesDirectory: end64 !== undefined && end64.readUInt8(14) >= HIDES_DIRECTORY,
  };
}

/** Whether some entries from the directory's start are where it says. A copy over an older file that broke off fails here. */
function leadsToEntries(file: RandomAccess, { base, directoryStart, directoryBytes }: ZipLayout): boolean {
  const directory = file.read(directoryStart, Math.min(directoryBytes, BLOCK_BYTES));
  const offsets: number[] = [];
  for (let at = 0; holds(directory, at, CENTRAL);) {
    offsets.push(directory.readUInt32LE(at + 42));
    at += [28, 30, 32].reduce((sum, field) => sum + directory.readUInt16LE(at + field), CENTRAL.bytes);
  }
  const step = Math.ceil(offsets.length / PROBED_ENTRIES);
  return (
    offsets.length > 0 &&
    offsets.every(
      (offset, index) => index % step > 0 || offset === IN_ZIP64 || isAt(file, base + offset, LOCAL),
    )
  );
}

/** Null unless the file holds a zip with its own end record. Anything may come before the zip, and a little after it. */
export function findZip(file: RandomAccess): ZipLayout | null {
  const tailStart = Math.max(0, file.size - END.bytes - MOST_TRAILING_BYTES);
  const tail = file.read(tailStart, file.size - tailStart);
  let firstEntry: number | undefined;
  for (const at of backwards(tail, END)) {
    const trailingBytes = tail.length - at - END.bytes - tail.readUInt16LE(at + 20);
    if (trailingBytes < 0) continue;
    const layout = layoutBy(file, tail.subarray(at), tailStart + at);
    const { base, directoryBytes, split, hidesDirectory } = layout;
    if (split && trailingBytes === 0) return layout;
    // A jar that is stored in a war looks like a zip with a prefix, but that prefix has begun an archive and not ended it.
    const nested =
      base > 0 && (firstEntry ??= firstEntryIn(file)) < base && !isAt(file, base - END.bytes, END);
    if (split || nested) continue;
    if (directoryBytes === 0 ? base >= 0 : leadsToEntries(file, layout))
      return { ...layout, hidesDirectory: false };
    if (hidesDirectory && base === 0 && !isAt(file, layout.directoryStart, CENTRAL)) return layout;
  }
  return null;
}
