import { randomBytes } from 'node:crypto';
import { closeSync, openSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { LIMITS } from '../base/limits.js';
import type { Pace } from '../base/pace.js';
import { requireSpace } from '../repository/file-io.js';
import { SparseWriter } from '../repository/holes.js';
import { refusal, type Bytes } from './entries.js';

const SPACE_CHECK_BYTES = 4 * 1024 * 1024;

export interface SpoolPlace {
  readonly directory: string;
  readonly pace: Pace;
  readonly writeFailed?: (error: unknown) => void;
}

/** Writes a stream to a file, for what has to be read from its end. The file has no name, and so outlives no crash. */
export async function withSpool<Result>(
  { directory, pace, writeFailed }: SpoolPlace,
  what: string,
  bytes: Bytes,
  use: (fd: number, size: number) => Promise<Result>,
): Promise<Result> {
  const writing = <Value>(write: () => Value): Value => {
    try {
      return write();
    } catch (error) {
      writeFailed?.(error);
      throw error;
    }
  };
  const file = join(directory, `${randomBytes(8).toString('hex')}.spool`);
  const fd = writing(() => openSync(file, 'wx+', 0o600));
  try {
    unlinkSync(file);
    const writer = new SparseWriter(fd);
    let size = 0;
    for await (const piece of bytes) {
      if ((size % SPACE_CHECK_BYTES) + piece.length >= SPACE_CHECK_BYTES)
        requireSpace(directory, SPACE_CHECK_BYTES);
      if ((size += piece.length) > LIMITS.fileBytes)
        throw refusal('too-large', `${what} is larger than the limit of ${LIMITS.fileBytes} bytes`);
      writing(() => writer.write(piece));
      if (pace.due) await pace.rest();
    }
    return await use(fd, size);
  } finally {
    closeSync(fd);
  }
}
