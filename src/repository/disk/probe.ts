import { closeSync, openSync } from 'node:fs';
import { causeOf, codeOf } from '../../base/errors.js';
import type { Problem } from '../../base/problems.js';

/** A filesystem that has shut down, a file server that has lost the export, a FUSE process that has ended. */
const FAILED = new Set(['EIO', 'ESTALE', 'ENOTCONN']);

/** Whether the content's filesystem still answers. A dead ext4 serves directories from memory, but opens no file. */
export function probeFilesystem(directory: string, witness: string | undefined): Problem[] {
  for (const path of [directory, witness ?? []].flat()) {
    try {
      closeSync(openSync(path, 'r'));
    } catch (error) {
      if (!FAILED.has(codeOf(error) ?? '')) continue;
      const message = `the filesystem of ${directory} has failed: ${causeOf(error)}; check the disk and the kernel's log, and mount it again. This node is not ready until then`;
      return [{ code: 'disk-failed', path: null, message }];
    }
  }
  return [];
}
