import { pause, type Clock } from '../../base/clock.js';
import { LIMITS } from '../../base/limits.js';
import { pagesOf } from '../../repository/index/paged-list.js';
import type { RecordLoad } from '../../repository/index/record-load.js';
import { isFile, type Item } from '../../repository/item.js';
import type { Content, Supplier } from './content.js';

/** One page's bytes arrive while those of the last are synced. */
const PAGES_AT_ONCE = 2;

/** Fetches the bytes that loaded records name, a page at a time. Resolves to why one could not be had, if so. */
export async function fetchLoaded(
  { content, clock }: { content: Content; clock: Clock },
  load: RecordLoad,
  source: Supplier | undefined,
  check: (item: Item) => void = () => undefined,
): Promise<Error | undefined> {
  const pages = pagesOf(load.all(), LIMITS.itemsPerPage);
  let lacking: Error | undefined;
  // Leaving the loop ends `pages` for the other one too.
  const work = async () => {
    for (const page of pages) {
      load.requireCurrent();
      page.forEach(check);
      const [cause] = (await content.fetch(page.filter(isFile), source)).values();
      lacking ??= cause;
      await pause(clock, 0);
    }
  };
  for (const outcome of await Promise.allSettled(Array.from({ length: PAGES_AT_ONCE }, work)))
    if (outcome.status === 'rejected') throw outcome.reason;
  return lacking;
}
