import type { Replica } from '../repository/index/replica.js';
import { isFile, isLive, pathOfItem, sameContent } from '../repository/item.js';
import { inTreeOrder } from '../repository/path.js';
import type { ContentStore } from '../repository/store/content-store.js';
import { tarBlocks } from '../repository/store/tar-blocks.js';
import { hasSeen } from '../repository/version.js';
import { HttpError } from './http-error.js';
import { pageOf } from './page.js';

export function revisionList({ history }: Replica, query: unknown) {
  const { entries, next } = pageOf(
    query,
    (cursor) => history.newestFirst(cursor),
    (revision) => revision.id,
  );
  return {
    revisions: entries.map(({ id, number, time, origin, message, parents }) => ({
      id,
      number,
      time: new Date(time).toISOString(),
      origin,
      message,
      parents,
    })),
    next,
  };
}

/** A tar of all that a revision, given by number or id, overwrote or removed on this node. */
export async function replacedBy(
  name: string,
  { history, seen }: Replica,
  store: ContentStore,
): Promise<Iterable<Buffer>> {
  const all = [...history.newestFirst()];
  const matches = all.filter(
    ({ id, number }) => id === name || (String(number) === name && hasSeen(seen, id)),
  );
  if (matches.length > 1) {
    throw new HttpError(
      409,
      'ambiguous',
      `both sides of a partition made a revision ${name}; use an id: ${matches.map(({ id }) => id).join(' or ')}`,
    );
  }
  const [revision] = matches;
  if (!revision) throw new HttpError(404, 'not-found', 'this node remembers no such revision');
  const changes = history.changesOf(revision.id);
  const items = (changes ?? []).flatMap(({ before, after }) =>
    isLive(before) && !sameContent(before, after) ? [before] : [],
  );
  if (
    (!changes && revision.parents.length > 0) ||
    items.some((item) => isFile(item) && !store.has(item.hash))
  ) {
    throw new HttpError(
      404,
      'not-here',
      `this node was not there for that revision; ask ${revision.origin} or another node that was`,
    );
  }
  const blocks = await tarBlocks(inTreeOrder(items, pathOfItem), pathOfItem, store);
  return (function* () {
    // The store reuses its buffer, and the socket may not have sent it yet.
    for (const block of blocks) yield Buffer.from(block);
  })();
}
