import { DeploysyncError } from '../../base/errors.js';
import { fromChangeRow, toChangeRows } from '../../repository/index/change-rows.js';
import type { OpenRollout, RolloutTerms } from '../../repository/index/open-rollouts.js';
import type { Replica } from '../../repository/index/replica.js';
import type { Revision } from '../../repository/index/revision.js';
import { sequenceOf, type Version } from '../../repository/version.js';
import { ROLLOUTS } from '../protocol.js';
import type { Supplier } from './content.js';

/** Another replica's open rollouts, with their revisions, which its history may have sent none of. */
export interface RemoteRollouts {
  readonly rollouts: readonly OpenRollout[];
  readonly revisions: readonly Revision[];
}

const isAmong = (all: readonly RolloutTerms[], { id, basis }: RolloutTerms) =>
  all.some((other) => other.id === id && other.basis === basis);

export function describeRollouts(replica: Replica, head: Version, have: readonly RolloutTerms[]) {
  const { history, rollouts } = replica;
  // Only these open or end a rollout for good. One that has passed since is as good as passed at `head`.
  const moved =
    replica.headId !== head &&
    history
      .outlines()
      .some(
        ({ number, gated, undoes, cause }) =>
          number > sequenceOf(head) && (gated || undoes !== undefined || cause === 'merge'),
      );
  if (moved) return { body: 'moved' as const };
  const parts = rollouts.all().map(({ rollbackRecords, ...terms }) => {
    const known = isAmong(have, terms);
    return {
      terms,
      revision: known ? undefined : history.get(terms.id),
      rows: known ? [] : [...toChangeRows(rollbackRecords)],
    };
  });
  return {
    body: parts.map(({ terms, revision, rows }) => ({ terms, revision, rowCount: rows.length })),
    rows: parts.flatMap(({ rows }) => rows),
  };
}

export async function askForRollouts(
  replica: Replica,
  peer: Supplier,
  head: Version,
): Promise<RemoteRollouts> {
  const own = replica.rollouts.all();
  const { body, rows } = await peer.connection.request(ROLLOUTS, {
    body: { head, have: replica.rollouts.terms },
  });
  if (body === 'moved') throw new DeploysyncError('moved', 'the records changed meanwhile');
  let next = 0;
  return {
    rollouts: body.map(
      ({ terms, rowCount }) =>
        own.find((rollout) => isAmong([rollout], terms)) ?? {
          ...terms,
          rollbackRecords: new Map(rows.slice(next, (next += rowCount)).map(fromChangeRow)),
        },
    ),
    revisions: body.flatMap(({ revision }) => revision ?? []),
  };
}
