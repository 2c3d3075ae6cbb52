import type { HeaderData } from 'tar/header';
import { isFile, typeOf, type Item } from '../item.js';
import { toBytes } from '../path.js';
import type { ContentStore } from './content-store.js';

const BLOCK = 512;
const TAR_TYPES = { file: 'File', directory: 'Directory', symlink: 'SymbolicLink' } as const;
const padding = (length: number) => Buffer.alloc(-length & (BLOCK - 1));

/**
 * The items as a tar archive, in blocks that are each valid until the next. Names that need it go in
 * GNU long-name entries, which unlike pax records may hold any bytes.
 */
export async function tarBlocks(
  items: readonly Item[],
  nameOf: (item: Item) => string,
  store: ContentStore,
): Promise<Iterable<Buffer>> {
  const { Header } = await import('tar/header');
  const header = (fields: HeaderData) => {
    const block = Buffer.alloc(BLOCK);
    new Header({ uid: 0, gid: 0, ...fields }).encode(block);
    return block;
  };
  function* long(
    type: 'NextFileHasLongPath' | 'NextFileHasLongLinkpath',
    text: string,
  ): Generator<Buffer, string> {
    if (/^[ -~]{0,99}$/.test(text)) return text;
    const bytes = toBytes(`${text}\0`);
    yield Buffer.concat([
      header({ path: '././@LongLink', type, size: bytes.length, mode: 0 }),
      bytes,
      padding(bytes.length),
    ]);
    return 'long-name';
  }
  function* blocks(): Generator<Buffer> {
    for (const item of items) {
      const linkpath =
        item.linkTarget === undefined ? undefined : yield* long('NextFileHasLongLinkpath', item.linkTarget);
      const path = yield* long('NextFileHasLongPath', nameOf(item) + (item.directory ? '/' : ''));
      yield header({
        path,
        linkpath,
        type: TAR_TYPES[typeOf(item)],
        size: item.size ?? 0,
        mode: item.mode ?? 0o777,
        mtime: new Date(Math.max(0, item.mtime ?? item.timestamp)),
      });
      if (!isFile(item)) continue;
      yield* store.blocksOf(item);
      yield padding(item.size);
    }
    yield Buffer.alloc(2 * BLOCK);
  }
  return blocks();
}
