import { readSync } from 'node:fs';
import { DeploysyncError } from '../../base/errors.js';
import { MAX_CHUNK_BYTES } from '../store/chunker.js';
import type { ContentStore } from '../store/content-store.js';
import type { Part } from '../store/objects.js';

export interface RandomAccess {
  readonly size: number;
  /** As much of the range as lies in the file; nothing if it starts outside. */
  read(position: number, length: number): Buffer;
}

function within(size: number, read: RandomAccess['read']): RandomAccess {
  return {
    size,
    read: (position, length) =>
      position >= 0 && position < size ? read(position, Math.min(length, size - position)) : Buffer.alloc(0),
  };
}

export function openedFile(fd: number, size: number): RandomAccess {
  return within(size, (position, length) => {
    const bytes = Buffer.allocUnsafe(length);
    return bytes.subarray(0, readSync(fd, bytes, 0, length, position));
  });
}

export function storedFile(store: ContentStore, file: Part): RandomAccess {
  const lacking = () => new DeploysyncError('content-missing', 'its stored copy is missing or damaged');
  const chunks = file.size > MAX_CHUNK_BYTES ? store.treeOf(file.hash)?.chunks : [file];
  if (!chunks) throw lacking();
  return within(file.size, (position, length) => {
    const pieces: Buffer[] = [];
    let start = 0;
    for (const { hash, size } of chunks) {
      if (start >= position + length) break;
      if (start + size > position) {
        const bytes = store.read(hash, true)?.bytes;
        if (!bytes) throw lacking();
        pieces.push(bytes.subarray(Math.max(0, position - start), position + length - start));
      }
      start += size;
    }
    return Buffer.concat(pieces);
  });
}
