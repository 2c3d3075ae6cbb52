import { z } from 'zod';
import { HttpError } from './http-error.js';

const MOST_PER_PAGE = 1000;

const query = z.object({
  limit: z.coerce.number().int().min(1).max(MOST_PER_PAGE).default(100),
  cursor: z
    .string()
    .regex(/^[\w.-]{1,100}$/)
    .optional(),
});

/** One page of a list. A cursor names the first entry of the next page, so new entries shift nothing. */
export function pageOf<Entry>(
  rawQuery: unknown,
  from: (cursor?: string) => Iterable<Entry>,
  cursorOf: (entry: Entry) => string,
): { entries: Entry[]; next: string | null } {
  const { data, error } = query.safeParse(rawQuery);
  if (!data) {
    const message =
      error.issues[0]?.path[0] === 'limit'
        ? `limit must be a whole number from 1 to ${MOST_PER_PAGE}`
        : 'cursor must be the "next" of an earlier page';
    throw new HttpError(400, 'bad-request', message);
  }
  const entries: Entry[] = [];
  for (const entry of from(data.cursor)) {
    if (entries.length === data.limit) return { entries, next: cursorOf(entry) };
    entries.push(entry);
  }
  return { entries, next: null };
}
