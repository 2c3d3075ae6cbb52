import { z } from 'zod';
import { LIMITS } from '../../base/limits.js';
import { MAX_CHUNK_BYTES } from '../../repository/store/chunker.js';
import { procedure, shape } from '../protocol.js';
import { count } from '../schemas.js';
import { MOST_OBJECTS_PER_REQUEST } from './object-server.js';

/** Fewer new bytes are not worth a message for their own sake. */
export const LEAST_BATCH_BYTES = 256 * 1024;

const hash = z.string().regex(/^[0-9a-f]{64}$/);
const length = count.min(1).max(MAX_CHUNK_BYTES);

/** So many of the message's chunks; a run of the earlier version's; or one that the sender had already. */
const piece = z.union([count, z.tuple([count, count]), z.object({ hash, size: length })]);
export type Piece = z.infer<typeof piece>;

/** How a large file goes on. The first part `begins` it, and the last has its `hash`. */
const filePart = z.object({
  begins: z.object({ size: count.max(LIMITS.fileBytes), earlier: hash.optional() }).optional(),
  pieces: z.array(piece).max(MOST_OBJECTS_PER_REQUEST),
  hash: hash.optional(),
});
export type FilePart = z.infer<typeof filePart>;

const body = z.object({
  lengths: z.array(length).max(MOST_OBJECTS_PER_REQUEST),
  remainingBytes: count,
  offersFiles: z.boolean().optional(),
  /** A call without one gives up the file that is under way. */
  file: filePart.optional(),
  deflated: z.boolean().optional(),
});
export type PrefetchBody = z.infer<typeof body>;

/**
 * Chunks, end to end, of a change that the caller is still reading, and how much more there may be.
 * The reply says whether to go on. The first call has no chunks, and only asks. If that `offersFiles`,
 * the reply may be `files`, and only then do later calls have `file` and `deflated`.
 */
export const PREFETCH = procedure(
  'head-start',
  shape(body),
  shape(z.union([z.boolean(), z.literal('files')])),
);
