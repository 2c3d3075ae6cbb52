import { DeploysyncError } from '../base/errors.js';
import { jsonBytes } from '../base/json-bytes.js';
import { LIMITS } from '../base/limits.js';
import type { Version } from '../repository/version.js';
import { newestFirstIn, type HistoryEntry, type RevisionStore } from './revision-store.js';

type Pages = AsyncGenerator<HistoryEntry[], undefined>;

/**
 * The entries of `source` that `target` lacks, or has without their step, or has with one that is `coarse`.
 * They come newest first, and in pages, since a long history does not fit in memory.
 */
export async function* historyPages(
  target: RevisionStore,
  source: RevisionStore,
  wanted: (id: Version) => boolean,
  coarse: (id: Version) => boolean = () => false,
): Pages {
  const known = new Map((await target.revisions()).map(({ id, stepped }) => [id, stepped]));
  let page: HistoryEntry[] = [];
  let [bytes, changes] = [0, 0];
  for (const { id, stepped } of await newestFirstIn(source)) {
    if (!wanted(id) || (known.has(id) && (!stepped || (known.get(id) === true && !coarse(id))))) continue;
    const revision = await source.revision(id);
    // Retention has dropped it meanwhile.
    if (!revision) continue;
    const step = await source.step(id);
    page.push({ revision, step });
    bytes += jsonBytes(revision);
    changes += step?.changes.length ?? 0;
    if (bytes < LIMITS.historyBytesSent && changes < LIMITS.itemsPerChange) continue;
    yield page;
    [page, bytes, changes] = [[], 0, 0];
  }
  if (page.length > 0) yield page;
}

export const nextPage = async (pages: Pages): Promise<HistoryEntry[]> => (await pages.next()).value ?? [];

/** Commits each page with the head that the store has. */
export async function addHistory(
  store: RevisionStore,
  pages: Pages | readonly HistoryEntry[][],
  prepare?: (page: readonly HistoryEntry[]) => Promise<void>,
): Promise<void> {
  for await (const history of pages) {
    const from = await store.head();
    if (!from) throw new DeploysyncError('moved', 'the records are gone meanwhile');
    await prepare?.(history);
    const { revision, seen, onTrial, rollouts } = from;
    await store.commit(from, {
      head: { revision, seen, onTrial, rollouts },
      changes: new Map(),
      history,
      dropped: [],
    });
  }
}
