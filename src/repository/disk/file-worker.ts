// The program of the threads that `FileThreads` starts. It writes small files from the store's packs into staging.
import { hash } from 'node:crypto';
import { closeSync, fchownSync, openSync, readSync } from 'node:fs';
import { parentPort } from 'node:worker_threads';
import { SparseWriter } from '../holes.js';
import type { Signature } from '../index/placement.js';
import { MAX_CHUNK_BYTES } from '../store/chunker.js';
import type { FileOrder, FilesOrder } from './file-threads.js';
import { setModeAndTime } from './file-times.js';
import { signatureOf, Tree } from './tree.js';

const scratch = Buffer.allocUnsafe(MAX_CHUNK_BYTES);

function writeAll({ root, owner, packs, files }: FilesOrder): (Signature | null)[] {
  const staging = new Tree(root);
  const open = new Map<number, number>();
  const write = ([path, mode, mtimeMs, sha256, pack, offset, length]: FileOrder) => {
    const source = open.get(pack) ?? openSync(packs[pack] ?? '', 'r');
    open.set(pack, source);
    const bytes = scratch.subarray(0, readSync(source, scratch, 0, length, offset));
    if (hash('sha256', bytes) !== sha256) return null;
    const fd = openSync(staging.entry(path), 'wx', mode);
    try {
      new SparseWriter(fd).write(bytes);
      if (owner) fchownSync(fd, owner.uid, owner.gid);
      return signatureOf(setModeAndTime(fd, mode, mtimeMs));
    } finally {
      closeSync(fd);
    }
  };
  let failed = false;
  const signatures = files.map((file) => {
    try {
      return failed ? null : write(file);
    } catch {
      // The main thread does it again, and knows what to make of the cause.
      failed = true;
      return null;
    }
  });
  staging.release();
  for (const fd of open.values()) closeSync(fd);
  return signatures;
}

parentPort?.on('message', (order: FilesOrder) => parentPort?.postMessage(writeAll(order)));
