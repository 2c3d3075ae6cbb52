import { z } from 'zod';
import { count, hash, time } from '../cluster/schemas.js';
import { MAX_CHUNK_BYTES } from '../repository/store/chunker.js';

// What `deploysync deploy` sends: lines of JSON. A file's line is followed by a line for each of its
// chunks, unless the node has the whole file; the line of a chunk that is `sent` is followed by its bytes.

export const UPLOAD_FORMAT = 1;
export const MOST_HASHES_ASKED = 10_000;

const path = z.string();

export const uploadLine = z.discriminatedUnion('type', [
  z.object({ type: z.literal('upload'), format: count }),
  z.object({ type: z.literal('directory'), path, mode: count.max(0o7777) }),
  z.object({ type: z.literal('symlink'), path, target: z.string() }),
  z.object({
    type: z.literal('file'),
    path,
    mode: count.max(0o1777),
    mtime: time,
    size: count,
    hash,
    chunks: count.nullable(),
  }),
  z.object({ type: z.literal('chunk'), hash, size: count.max(MAX_CHUNK_BYTES), sent: z.boolean() }),
  z.object({ type: z.literal('end') }),
]);
export type UploadLine = z.infer<typeof uploadLine>;
