import { Header } from 'tar/header';
import type { Content } from '../cluster/transfer/content.js';
import { DeploysyncError } from '../base/errors.js';
import type { Revision } from '../repository/index/revision.js';
import { isFile, pathOfItem, type Item } from '../repository/item.js';
import { inTreeOrder } from '../repository/path.js';
import type { ContentStore } from '../repository/store/content-store.js';
import { tarBlocks } from '../repository/store/tar-blocks.js';
import { quoted } from './entries.js';
import { EXPORT_FORMAT, EXPORT_PREFIX } from './unpack-archive.js';

const BLOCK = 512;

/** A pax header for the whole archive, as `git archive` writes one. */
export function exportHeader({ id, number, time, message, expiries }: Revision): Buffer {
  const note = {
    revision: { id, number, time: new Date(time).toISOString(), message },
    expiries: expiries.map(({ deployment, idleMs, latest }) => ({ deployment, idleMs, latest })),
  };
  const rest = Buffer.from(` comment=${EXPORT_PREFIX} ${EXPORT_FORMAT} ${JSON.stringify(note)}\n`);
  // A record's length counts its own digits.
  const length = rest.length + String(rest.length + String(rest.length).length).length;
  const header = Buffer.alloc(BLOCK);
  new Header({
    path: 'pax_global_header',
    type: 'GlobalExtendedHeader',
    size: length,
    mode: 0o644,
    uid: 0,
    gid: 0,
    mtime: new Date(time),
  }).encode(header);
  return Buffer.concat([header, Buffer.from(String(length)), rest, Buffer.alloc(-length & (BLOCK - 1))]);
}

/** The items as a tar, after fetching from other nodes what this one lacks. */
export async function tarOf(
  items: readonly Item[],
  { content, store }: { content: Content; store: ContentStore },
  header?: Buffer,
): Promise<Iterable<Buffer>> {
  const files = items.filter(isFile);
  const lacking = await content.fetch(files);
  const lost = files.find(({ hash }) => lacking.has(hash));
  if (lost)
    throw new DeploysyncError(
      'not-here',
      `cannot get ${quoted(lost.relativePath)}: ${lacking.get(lost.hash)?.message ?? ''}`,
    );
  const blocks = await tarBlocks(inTreeOrder(items, pathOfItem), pathOfItem, store);
  return (function* () {
    if (header) yield header;
    // The store reuses its buffer, and the socket may not have sent it yet.
    for (const block of blocks) yield Buffer.from(block);
  })();
}
