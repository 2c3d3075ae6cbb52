import type { OpenRollout } from '../repository/index/open-rollouts.js';
import type { Replica } from '../repository/index/replica.js';
import { deploymentOf } from '../repository/path.js';
import type { Version } from '../repository/version.js';

/** A rollout that has passed, as it was while open. Undefined if its deployments have changed since, or history does not tell. */
export function asReopened(replica: Replica, id: Version): OpenRollout | undefined {
  const { history, rollouts } = replica;
  const [revision, step] = [history.get(id), history.stepTo(id)];
  if (revision?.parents.length !== 1 || revision.gapsIfUndone || step?.base !== revision.parents[0])
    return undefined;
  const { changes } = step ?? { changes: [] };
  const deployments = new Set(changes.map(({ path }) => deploymentOf(path)));
  const touches = (later: Version) =>
    history.get(later)?.deployments?.some((name) => deployments.has(name)) ?? true;
  if (history.outlines().some((later) => later.number > revision.number && touches(later.id)))
    return undefined;
  // A tombstone may have been purged.
  const stands = changes.every(({ path, after }) => {
    const record = replica.get(path);
    return record ? record.version === after?.version : after?.removed !== false;
  });
  if (!stands || rollouts.touchedBy(deployments).length > 0) return undefined;
  const rollbackRecords = new Map(changes.map(({ path, before }) => [path, before]));
  return { id, basis: id, canary: null, rollbackRecords };
}
