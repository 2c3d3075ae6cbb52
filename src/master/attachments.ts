import type { Replica } from '../repository/index/replica.js';
import type { Attached, RecordChanges, Revision } from '../repository/index/revision.js';
import { isLive } from '../repository/item.js';
import type { Version } from '../repository/version.js';
import { expiriesAfter } from './expiries.js';

interface Making {
  readonly replica: Replica;
  readonly id: Version;
  readonly time: number;
  readonly changes: RecordChanges;
  readonly deployments: ReadonlySet<string>;
  readonly gated: boolean;
  readonly isUndo: boolean;
}

/**
 * The features' data on a revision: what its draft gives, and otherwise what the last revision had. Every master
 * carries all of it on, since the next may have a feature in its config that this one lacks.
 */
export function attach(given: Partial<Attached>, last: Revision | null, making: Making): Attached {
  const { replica, changes, deployments, gated, isUndo } = making;
  return {
    expiries: expiriesAfter(given.expiries ?? last?.expiries ?? [], making, {
      stays: (name) => isLive(changes.has(name) ? changes.get(name) : replica.get(name)),
      updated: (name) => !isUndo && deployments.has(name),
    }),
    gaps: given.gaps ?? last?.gaps ?? [],
    gapsIfUndone: gated ? given.gapsIfUndone : undefined,
    git: given.git === undefined ? (last?.git ?? null) : given.git,
  };
}
