import type { Version } from '../version.js';
import { deploymentOf } from '../path.js';
import { fromChangeRow, type ChangeRow } from './change-rows.js';
import type { Database } from './database.js';
import { OpenRollouts } from './open-rollouts.js';
import { PagedList } from './paged-list.js';

interface Rollout1 {
  readonly revision: Version;
  readonly admitted: string[];
  readonly failures: { node: string; reason: string }[];
}

interface Attempt1 {
  readonly revision: Version;
  readonly stage: string;
}

/**
 * Format 1 had one rollout, of the head, and kept no record of who had passed. So it goes on with the failures
 * that it had, and every node checks again. A second run finds nothing to do.
 */
export function migrateFromFormat1(database: Database): void {
  const meta = database.table<unknown>('meta');
  const old = ['rollout', 'attempt', 'untold'];
  if (!old.some((key) => meta.has(key))) return;
  database.transaction(() => {
    const rollout = meta.get('rollout') as Rollout1 | null | undefined;
    const attempt = meta.get('attempt') as Attempt1 | null | undefined;
    const trial = new PagedList<ChangeRow>(database, 'trial');
    if (rollout) {
      const { revision: id, admitted, failures } = rollout;
      const rollbackRecords = new Map(Array.from(trial.rows(), fromChangeRow));
      new OpenRollouts(database).open({ id, basis: id, canary: null, rollbackRecords });
      const results = failures.map((failure) => ({ ...failure, outcome: 'failed' }));
      meta.put('rollout-progress', [{ id, admitted, results, promoted: false, aborted: null }]);
    }
    // A node that has switched goes on with its turn, and is not taken for one that was sick before it.
    if (attempt && ['checking', 'healthy', 'unhealthy'].includes(attempt.stage)) {
      const { revision } = attempt;
      const turn = { id: revision, kind: 'rollout', revision, step: 'queued', checks: [], outcome: null };
      const turns = [{ ...turn, sick: false, free: true, switched: true, reason: null }];
      meta.put('turns', { turns, service: 'serving', excused: [], returned: null });
    }
    if (meta.get('untold') === 'unvetted') {
      const paths = new PagedList<string>(database, 'untold').rows();
      meta.put('unvetted', [...new Set(Array.from(paths, deploymentOf))]);
    }
    trial.replace([]);
    for (const key of old) meta.delete(key);
  });
}
