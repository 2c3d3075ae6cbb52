import { Pace } from '../base/pace.js';
import { archiveFault, isArchivePath } from '../repository/archive/archive-fault.js';
import { storedFile, type RandomAccess } from '../repository/archive/random-access.js';
import type { Replica } from '../repository/index/replica.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Part } from '../repository/store/objects.js';
import { quoted, refusal, type EntryTree } from './entries.js';

export function checkArchive(path: string, file: () => RandomAccess): void {
  const fault = isArchivePath(path) && archiveFault(path, file());
  if (!fault) return;
  const cure = path.includes('/') ? '; replace it, or add it to `ignore`' : '';
  throw refusal('incomplete-archive', `${quoted(path)} ${fault}${cure}`);
}

/** Throws unless each archive that would ship is whole. It goes by the final paths, whatever name the bytes came under. */
export async function checkArchives(
  tree: EntryTree<Part>,
  store: ContentStore,
  { ignores, shares }: Pick<Replica, 'ignores' | 'shares'>,
  signal: AbortSignal,
): Promise<void> {
  const pace = new Pace(signal);
  for (const [path, { content }] of tree.entries) {
    if (content && isArchivePath(path) && !ignores(path, false) && !shares(path, false))
      checkArchive(path, () => storedFile(store, content));
    if (pace.due) await pace.rest();
  }
}
