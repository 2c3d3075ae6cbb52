import { renameSync, rmSync } from 'node:fs';
import { isLive } from '../item.js';
import type { Table } from './database.js';
import { writesIn } from './journal-frames.js';
import { LmdbDatabase } from './lmdb-database.js';
import { pagesOf } from './paged-list.js';
import { openPlacement, UNKNOWN_SIGNATURE } from './placement.js';
import { Replica } from './replica.js';

const WRITES_PER_TRANSACTION = 10_000;

export interface Rebuilt {
  readonly revision: number;
  /** No other node or site has ever had a part in its history. */
  readonly alone: boolean;
}

/**
 * On a lone node any difference is taken for an edit, since that harms no other and history has the old version. Elsewhere
 * it may be a change that was not applied yet, so the node joins with no records of its directory.
 */
function accountForDirectory(database: LmdbDatabase, replica: Replica): boolean {
  const meta: Table<{ shared?: boolean } | null> = database.table('meta');
  // Knowledge from another site has terms that begin with "s".
  const hasSites = meta.has('shared-sites') || Object.keys(replica.seen).some((term) => term.startsWith('s'));
  const alone = meta.get('lineage')?.shared === false && !hasSites;
  const placement = openPlacement(database);
  if (!alone) database.transaction(() => meta.delete('content-directory'));
  for (const page of pagesOf(alone ? replica.all() : [], WRITES_PER_TRANSACTION))
    database.transaction(() => {
      for (const item of page.filter(isLive))
        placement.put(item.relativePath, { item, signature: UNKNOWN_SIGNATURE });
    });
  return alone;
}

/** Makes an index from a journal, and calls `makeRoom` before it takes the place of `index`. Null if the journal has no history. */
export async function rebuildIndex(
  journal: string,
  index: string,
  makeRoom: () => void,
): Promise<Rebuilt | null> {
  const draft = `${index}-rebuilt`;
  const discard = () => [draft, `${draft}-lock`].forEach((file) => rmSync(file, { force: true }));
  discard();
  try {
    const database = new LmdbDatabase(draft);
    let rebuilt = null;
    try {
      for (const page of pagesOf(writesIn(journal), WRITES_PER_TRANSACTION)) database.replay(page);
      const replica = new Replica(database, []);
      if (replica.head)
        rebuilt = { revision: replica.head.number, alone: accountForDirectory(database, replica) };
    } finally {
      await database.close();
    }
    if (rebuilt) {
      makeRoom();
      renameSync(draft, index);
    }
    return rebuilt;
  } finally {
    discard();
  }
}
