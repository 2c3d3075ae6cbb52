import type { Attempt } from '../cluster/schemas.js';
import type { Rollout } from '../repository/index/trial.js';

export interface Participant {
  readonly name: string;
  readonly stage?: Attempt['stage'];
  /** It has been in the batch for so long that the others switch without it, or go on without it. */
  readonly overdue?: 'staging' | 'finishing';
}

export const isUnderWay = (stage?: Attempt['stage']): boolean =>
  [undefined, 'staged', 'checking'].includes(stage);

/**
 * The rollout's next state, from what the nodes say; `done` once all have had their turn. It is pure,
 * and asks nothing of the last master, so a successor goes on with it.
 */
export function advance(
  rollout: Rollout,
  nodes: readonly Participant[],
  origin: string,
  batchSize: number,
): Rollout | 'done' {
  const admitted = new Set([...rollout.admitted, ...nodes.flatMap(({ name, stage }) => (stage ? name : []))]);
  const batch = nodes.filter(
    ({ name, stage, overdue }) => admitted.has(name) && overdue !== 'finishing' && isUnderWay(stage),
  );
  if (batch.length > 0) {
    const ready = batch.every(({ stage, overdue }) => stage ?? overdue);
    const released = new Set([...rollout.released, ...(ready ? batch.map(({ name }) => name) : [])]);
    return { ...rollout, admitted: [...admitted], released: [...released] };
  }
  // The origin of an edit has it on disk already.
  const next = nodes
    .map(({ name }) => name)
    .filter((name) => !admitted.has(name))
    .sort(
      (a, b) => Number(b === origin) - Number(a === origin) || a.localeCompare(b, 'en', { numeric: true }),
    )
    .slice(0, batchSize);
  return next.length > 0 ? { ...rollout, admitted: [...admitted, ...next] } : 'done';
}
