import { requireSpace } from '../repository/file-io.js';
import type { Item } from '../repository/item.js';
import { Pace } from '../base/pace.js';
import { MAX_CHUNK_BYTES } from '../repository/store/chunker.js';
import type { ContentStore, StoreWrite } from '../repository/store/content-store.js';
import { blobOf, partOf, type Part } from '../repository/store/objects.js';
import { quoted, type Bytes, type EntryTree } from './entries.js';
import { withSpool, type SpoolPlace } from './spool.js';

/** Puts files that come as streams into the store. Call `flush` after the last. */
export class Intake {
  readonly spool: SpoolPlace;
  readonly #write: StoreWrite;

  constructor(
    private readonly store: ContentStore,
    signal: AbortSignal,
  ) {
    this.spool = { directory: store.directory, pace: new Pace(signal), writeFailed: store.writeFailed };
    this.#write = store.beginWrite();
  }

  /** It also answers for the files that were found in the store since this was made. */
  flush(): Promise<void> {
    return this.#write.flush();
  }

  /** Whether the store holds all of a file with this hash and size. */
  has(file: Part): boolean {
    const storedBytes =
      file.size > MAX_CHUNK_BYTES
        ? this.store.treeOf(file.hash)?.chunks.reduce((sum, chunk) => sum + chunk.size, 0)
        : this.store.read(file.hash, true)?.bytes.length;
    return storedBytes === file.size && this.store.isWhole(file);
  }

  async file({ path, size }: { path: string; size?: number }, bytes: Bytes): Promise<Part> {
    const { directory, pace } = this.spool;
    if (pace.due) await pace.rest();
    if (size === undefined || size > MAX_CHUNK_BYTES) {
      requireSpace(directory, size ?? 0);
      // A zip is cut into chunks by the directory at its end.
      return withSpool(this.spool, quoted(path), bytes, async (fd, spooled) => ({
        hash: await this.store.addFile(fd, spooled, pace),
        size: spooled,
      }));
    }
    const pieces: Buffer[] = [];
    for await (const piece of bytes) pieces.push(Buffer.from(piece));
    const blob = blobOf(Buffer.concat(pieces));
    this.store.addMissing([blob]);
    return partOf(blob);
  }
}

const LATEST_MS = 8e15;

/** The master dates them. */
export function itemsOf(tree: EntryTree<Part>, node: string): Item[] {
  return Array.from(tree.entries.values(), ({ entry, content }) => {
    const item = {
      relativePath: entry.path,
      directory: false,
      removed: false,
      timestamp: 0,
      originatingNode: node,
    };
    if (entry.type === 'directory') return { ...item, directory: true, mode: entry.mode };
    if (entry.type === 'symlink') return { ...item, linkTarget: entry.target };
    const mtime = Math.round(Math.min(Math.max(0, entry.mtime), LATEST_MS) * 1000) / 1000;
    return { ...item, mode: entry.mode, mtime, hash: content?.hash, size: content?.size };
  });
}
