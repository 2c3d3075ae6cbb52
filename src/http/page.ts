import { z } from 'zod';
import { HttpError } from './http-error.js';

const MOST_PER_PAGE = 1000;
const BAD_CURSOR = 'cursor must be the "next" of an earlier page';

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
        : BAD_CURSOR;
    throw new HttpError(400, 'bad-request', message);
  }
  const entries: Entry[] = [];
  for (const entry of from(data.cursor)) {
    if (entries.length === data.limit) return { entries, next: cursorOf(entry) };
    entries.push(entry);
  }
  return { entries, next: null };
}

/** For a list that is worked out anew for each page. Its cursor counts entries. */
export function pageOfList<Entry>(
  rawQuery: unknown,
  list: readonly Entry[],
): { entries: Entry[]; next: string | null } {
  const from = (cursor = '0') => {
    if (!/^\d+$/.test(cursor)) throw new HttpError(400, 'bad-request', BAD_CURSOR);
    return [...list.entries()].slice(Number(cursor));
  };
  const { entries, next } = pageOf(rawQuery, from, ([index]) => String(index));
  return { entries: entries.map(([, entry]) => entry), next };
}
