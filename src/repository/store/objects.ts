import { createHash, hash as digest } from 'node:crypto';

// A small file is one object, named by its SHA-256. A large one is a tree: its *list*, stored under
// the file's hash, names *groups*, which name chunks. Groups are cut by content too, so a change to
// one chunk changes one group.

export interface Part {
  readonly hash: string;
  readonly size: number;
}

export interface StoredObject {
  readonly hash: string;
  readonly bytes: Buffer;
  readonly list: boolean;
}

const HASH_BYTES = 32;
const PART_BYTES = HASH_BYTES + 4;
const MIN_GROUP = 8;
const MAX_GROUP = 256;

export const sha256 = (bytes: Buffer): string => digest('sha256', bytes);

export function blobOf(bytes: Buffer): StoredObject {
  return { hash: sha256(bytes), bytes, list: false };
}

export const partOf = ({ hash, bytes }: StoredObject): Part => ({ hash, size: bytes.length });

function encodeParts(parts: readonly Part[]): Buffer {
  const bytes = Buffer.alloc(parts.length * PART_BYTES);
  for (const [index, { hash, size }] of parts.entries()) {
    bytes.write(hash, index * PART_BYTES, 'hex');
    bytes.writeUInt32BE(size, index * PART_BYTES + HASH_BYTES);
  }
  return bytes;
}

/** The parts that a list or a group names. */
export function partsIn({ bytes, list }: StoredObject): Part[] {
  const parts: Part[] = [];
  for (let at = list ? HASH_BYTES : 0; at + PART_BYTES <= bytes.length; at += PART_BYTES) {
    parts.push({
      hash: bytes.toString('hex', at, at + HASH_BYTES),
      size: bytes.readUInt32BE(at + HASH_BYTES),
    });
  }
  return parts;
}

// A list is not named by its own bytes, so it begins with a checksum that ties it to its file.
const checksumOf = (fileHash: string, parts: Buffer) =>
  createHash('sha256').update(fileHash).update(parts).digest();

/** The groups and, last, the list for a file of these chunks. */
export function treeOf(fileHash: string, chunks: readonly Part[]): StoredObject[] {
  const groups: StoredObject[] = [];
  let start = 0;
  for (const [index, { hash }] of chunks.entries()) {
    const length = index + 1 - start;
    if (index + 1 === chunks.length || length === MAX_GROUP || (length >= MIN_GROUP && hash < '0a')) {
      groups.push(blobOf(encodeParts(chunks.slice(start, index + 1))));
      start = index + 1;
    }
  }
  const parts = encodeParts(groups.map(partOf));
  return [
    ...groups,
    { hash: fileHash, bytes: Buffer.concat([checksumOf(fileHash, parts), parts]), list: true },
  ];
}

export function isSound({ hash, bytes, list }: StoredObject): boolean {
  return list
    ? checksumOf(hash, bytes.subarray(HASH_BYTES)).equals(bytes.subarray(0, HASH_BYTES))
    : sha256(bytes) === hash;
}
