import { closeSync, constants, openSync } from 'node:fs';
import { openDirect } from '../direct-io.js';
import { SparseWriter } from '../holes.js';
import type { Signature } from '../index/placement.js';
import type { FileItem } from '../item.js';
import { LEAST_BUILT_BYTES } from '../store/built-files.js';
import { MAX_CHUNK_BYTES } from '../store/chunker.js';
import { SLOT_BYTES } from '../write-behind.js';
import type { Workbench } from './workbench.js';
import type { SyncBatch } from './sync-batch.js';
import { setModeAndTime } from './file-times.js';
import { takeBuilt } from './take-built.js';
import { signatureOf } from './tree.js';

export const SCRATCH_BYTES = SLOT_BYTES + MAX_CHUNK_BYTES;

/** Writes a file from the store to `path` in staging, verified, with its mode and mtime. */
export async function stageFile(
  item: FileItem,
  path: string,
  workbench: Workbench,
  batch: SyncBatch,
): Promise<Signature> {
  const { staging, store, scratch, pace } = workbench;
  const address = staging.entry(path);
  const bulk = item.size >= LEAST_BUILT_BYTES;
  const mode = item.mode ?? 0o644;
  let fd = openSync(address, 'wx', bulk ? 0o600 : mode);
  let stats;
  try {
    const built = bulk ? takeBuilt(store.built, item, address) : undefined;
    if (built !== undefined) {
      closeSync(fd);
      fd = built;
    } else if (bulk)
      await store.copyTo(
        () => ({ fd, direct: openDirect(staging.entry(path), constants.O_WRONLY) }),
        item,
        pace,
      );
    else {
      const writer = new SparseWriter(fd);
      for (const block of store.blocksOf(item, scratch)) {
        writer.write(block);
        if (pace.due) await pace.rest();
      }
    }
    stats = setModeAndTime(fd, mode, item.mtime ?? item.timestamp);
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  batch.addOpen(fd);
  return signatureOf(stats);
}
