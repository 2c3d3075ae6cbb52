import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { fsyncFd, fsyncPath, makeDurableDirectory, requireSpace } from '../file-io.js';
import { SparseWriter } from '../holes.js';
import { isFile, pathOfItem, typeOf, type Item } from '../item.js';
import type { Log } from '../../base/log.js';
import { Pace } from '../../base/pace.js';
import { byDeployment, inTreeOrder, subtrees } from '../path.js';
import type { ContentStore } from './content-store.js';
import { tarBlocks } from './tar-blocks.js';

const entrySchema = z.object({
  id: z.string(),
  path: z.string(),
  time: z.string(),
  reason: z.string(),
  /** A directory or symlink is kept as a tar whose one top-level entry is it. */
  type: z.enum(['file', 'directory', 'symlink']),
  size: z.number(),
  mode: z.number().optional(),
  mtime: z.number().optional(),
});
export type KeptEntry = z.infer<typeof entrySchema>;

const ID = /^[0-9a-z]{9}[0-9a-f]{6}$/;
const MOST_ENTRIES_PER_DEPLOYMENT = 20;

/** Local bytes that the cluster rejected or reverted. They are plain files, so they outlive a damaged index. */
export class Kept {
  constructor(
    private readonly directory: string,
    private readonly store: ContentStore,
    private readonly log: Log,
  ) {
    makeDurableDirectory(directory);
  }

  /** One entry for each topmost item, or for the whole deployment where those are many. */
  async keep(items: readonly Item[], reasonOf: (item: Item) => string): Promise<void> {
    if (items.length === 0) return;
    this.store.requireSpaceFor(this.directory, items.filter(isFile));
    for (const [deployment, group] of byDeployment(inTreeOrder(items, pathOfItem), pathOfItem)) {
      const trees = subtrees(group, pathOfItem);
      if (trees.length > MOST_ENTRIES_PER_DEPLOYMENT && group[0])
        await this.#write(deployment, group, reasonOf(group[0]));
      else for (const tree of trees) await this.#write(tree[0].relativePath, tree, reasonOf(tree[0]));
    }
    await fsyncPath(this.directory);
  }

  async #write(path: string, items: readonly Item[], reason: string): Promise<void> {
    const root = items[0]?.relativePath === path ? items[0] : undefined;
    const above = path.lastIndexOf('/') + 1;
    const blocks = isFile(root)
      ? this.store.blocksOf(root)
      : await tarBlocks(items, (item) => item.relativePath.slice(above), this.store);
    const type = root ? typeOf(root) : 'directory';
    await this.#writeBlocks({ path, reason, type, mode: root?.mode, mtime: root?.mtime }, blocks);
  }

  /** Keeps bytes that are not in the store, as one file. Resolves to its id. */
  async keepBytes(
    file: Pick<KeptEntry, 'path' | 'reason' | 'size' | 'mode' | 'mtime'>,
    blocks: Iterable<Buffer>,
  ): Promise<string> {
    requireSpace(this.directory, file.size);
    const id = await this.#writeBlocks({ mode: 0o600, mtime: Date.now(), ...file, type: 'file' }, blocks);
    await fsyncPath(this.directory);
    return id;
  }

  async #writeBlocks(
    { path, reason, type, mode, mtime }: Omit<KeptEntry, 'id' | 'time' | 'size'>,
    blocks: Iterable<Buffer>,
  ): Promise<string> {
    const id = Date.now().toString(36).padStart(9, '0') + randomBytes(3).toString('hex');
    const pace = new Pace();
    const fd = openSync(this.fileOf(id), 'wx', 0o600);
    try {
      const writer = new SparseWriter(fd);
      for (const block of blocks) {
        writer.write(block);
        if (pace.due) await pace.rest();
      }
      await fsyncFd(fd);
      const { size } = writer;
      const entry: KeptEntry = { id, path, time: new Date().toISOString(), reason, type, size, mode, mtime };
      writeFileSync(this.#noteOf(id), `${JSON.stringify(entry)}\n`, { mode: 0o600 });
      await fsyncPath(this.#noteOf(id));
    } catch (error) {
      this.#remove(id);
      throw error;
    } finally {
      closeSync(fd);
    }
    this.log.warn({ id, path, reason }, 'kept a copy of what was here');
    return id;
  }

  fileOf(id: string): string {
    return join(this.directory, `${id}.data`);
  }

  #noteOf(id: string): string {
    return join(this.directory, `${id}.json`);
  }

  #ids(): string[] {
    return readdirSync(this.directory)
      .filter((name) => name.endsWith('.data'))
      .map((name) => name.slice(0, -'.data'.length));
  }

  #remove(id: string): void {
    rmSync(this.#noteOf(id), { force: true });
    rmSync(this.fileOf(id), { force: true });
  }

  get(id: string): KeptEntry | undefined {
    try {
      return ID.test(id) ? entrySchema.parse(JSON.parse(readFileSync(this.#noteOf(id), 'utf8'))) : undefined;
    } catch {
      // No such entry, or one that a crash left unfinished and that was then written again.
      return undefined;
    }
  }

  *newestFirst(from?: string): Generator<KeptEntry> {
    for (const id of this.#ids().sort().reverse()) {
      const entry = from === undefined || id <= from ? this.get(id) : undefined;
      if (entry) yield entry;
    }
  }

  expire(keptTimeMs: number): void {
    for (const id of this.#ids())
      if (Date.now() - statSync(this.fileOf(id)).mtimeMs > keptTimeMs) this.#remove(id);
  }
}
