import type { Replica } from '../repository/index/replica.js';
import type { RecordChanges } from '../repository/index/revision.js';
import { isLive } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';

const MOST_NAMED = 5;

/** A revision's message, such as `added shop.war, updated site`. Call it before the commit. */
export function describeChanges(changes: RecordChanges, replica: Replica): string {
  const deployments = [...new Set(Array.from(changes.keys(), deploymentOf))];
  const named = deployments.slice(0, MOST_NAMED).map((name) => {
    if (changes.has(name) && !isLive(changes.get(name))) return `removed ${name}`;
    return `${isLive(replica.get(name)) ? 'updated' : 'added'} ${name}`;
  });
  return (
    named.join(', ') + (deployments.length > MOST_NAMED ? ` and ${deployments.length - MOST_NAMED} more` : '')
  );
}
