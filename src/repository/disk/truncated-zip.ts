import { readSync } from 'node:fs';

const END_RECORD = Buffer.from('PK\x05\x06', 'latin1');
const END_RECORD_BYTES = 22;
const LONGEST_COMMENT = 0xffff;
const IN_ZIP64 = 0xffffffff;

export const isArchiveName = (path: string): boolean => /\.(?:war|jar|ear|zip)$/i.test(path);

function readAt(fd: number, position: number, length: number): Buffer {
  const bytes = Buffer.alloc(length);
  return bytes.subarray(0, readSync(fd, bytes, 0, length, position));
}

/**
 * Whether a file is the start of a zip without its end. An empty file is one. A file that does not
 * begin as a zip is not our business, whatever its name.
 */
export function isTruncatedZip(fd: number, size: number): boolean {
  const start = readAt(fd, 0, 4).toString('latin1');
  if (!'PK\x03\x04'.startsWith(start)) return false;
  const tailStart = Math.max(0, size - END_RECORD_BYTES - LONGEST_COMMENT);
  const tail = readAt(fd, tailStart, size - tailStart);
  for (
    let at = tail.lastIndexOf(END_RECORD);
    at >= 0;
    at = at === 0 ? -1 : tail.lastIndexOf(END_RECORD, at - 1)
  ) {
    if (
      at + END_RECORD_BYTES > tail.length ||
      at + END_RECORD_BYTES + tail.readUInt16LE(at + 20) > tail.length
    )
      continue;
    const [directoryBytes, directoryOffset] = [tail.readUInt32LE(at + 12), tail.readUInt32LE(at + 16)];
    // A stored jar inside a war has an end record too, but its offsets count from its own start.
    const zip64 = at >= 20 && tail.toString('latin1', at - 20, at - 16) === 'PK\x06\x07';
    if (zip64 && Number(tail.readBigUInt64LE(at - 12)) + 56 + 20 === tailStart + at) return false;
    if (directoryOffset !== IN_ZIP64 && directoryOffset + directoryBytes === tailStart + at) return false;
  }
  return true;
}
