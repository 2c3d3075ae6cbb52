import { z } from 'zod';
import { jsonBytes } from '../base/json-bytes.js';
import { LIMITS } from '../base/limits.js';
import { HttpError } from './http-error.js';

const MOST_PER_PAGE = 1000;
const BAD_CURSOR = 'cursor must be the "next" of an earlier page';
const BAD_LIMIT = `limit must be a whole number from 1 to ${MOST_PER_PAGE}`;

/** The query of a list. A route with more options extends it. */
export const pageQuery = z.object({
  limit: z.coerce
    .number(BAD_LIMIT)
    .int(BAD_LIMIT)
    .min(1, BAD_LIMIT)
    .max(MOST_PER_PAGE, BAD_LIMIT)
    .default(100)
    .describe('The most entries on the page'),
  cursor: z
    .string(BAD_CURSOR)
    .regex(/^[\w.-]{1,100}$/, BAD_CURSOR)
    .optional()
    .describe('The `next` of the page before'),
});
type PageQuery = z.infer<typeof pageQuery>;

/** The field `next` of a list's response. */
export const nextCursor = z.string().nullable().describe('The `cursor` of the next page; null on the last');

/** One page of a list. A cursor names the first entry of the next page, so new entries shift nothing. */
export function pageOf<Entry>(
  query: PageQuery,
  from: (cursor?: string) => Iterable<Entry>,
  cursorOf: (entry: Entry) => string,
): { entries: Entry[]; next: string | null } {
  const entries: Entry[] = [];
  let bytes = 0;
  for (const entry of from(query.cursor)) {
    if (entries.length === query.limit || bytes > LIMITS.pageBytes) return { entries, next: cursorOf(entry) };
    entries.push(entry);
    bytes += jsonBytes(entry);
  }
  return { entries, next: null };
}

/** For a list that is worked out anew for each page. Its cursor counts entries. */
export function pageOfList<Entry>(
  query: PageQuery,
  list: readonly Entry[],
): { entries: Entry[]; next: string | null } {
  const from = (cursor = '0') => {
    if (!/^\d+$/.test(cursor)) throw new HttpError(400, 'bad-request', BAD_CURSOR);
    return [...list.entries()].slice(Number(cursor));
  };
  const { entries, next } = pageOf(query, from, ([index]) => String(index));
  return { entries: entries.map(([, entry]) => entry), next };
}
