import { z } from 'zod';
import { LIMITS } from '../base/limits.js';
import { pathFault } from '../repository/path.js';

export const nodeName = z.string().regex(/^[\p{L}\p{N}][\p{L}\p{N}._-]{0,127}$/u);
export const term = z.string().regex(/^[0-9a-f]{1,32}$/);
export const version = z.string().regex(/^[0-9a-f]{1,32}-\d{1,12}$/);
export const count = z.int().min(0);
export const path = z.string().refine((text) => pathFault(text) === null, {
  error: ({ input }) => `bad path: ${pathFault(String(input)) ?? ''}`,
});
/** Within what a `Date` can hold. */
export const time = z.number().min(-8e15).max(8e15);
export const deployment = path.refine((name) => !name.includes('/'), { error: 'not a top-level name' });
export const reason = z.string().max(2 * LIMITS.reasonChars);
