import type { Gap, Knowledge } from '../repository/index/knowledge.js';
import { hasSeen } from '../repository/version.js';
import type { Held, Reply } from './protocol.js';
import { newsIn, type Parcel } from './site-differences.js';

export type Taken = Pick<Reply, 'held' | 'wanted' | 'again'>;

/** Why a deployment cannot be taken, whatever the policy says. */
export interface Obstacle {
  readonly reason: string;
  /** It may pass by itself. */
  readonly passing: boolean;
}

export interface Screening {
  readonly obstacles: ReadonlyMap<string, Obstacle>;
  /** The refusals that are listed already, so that one sent again is not listed again. */
  readonly listed: Map<string, string>;
  /** What has failed its rollout is to be tried again. */
  readonly push: boolean;
}

/** Its rollout has failed here, and nothing in it has changed since. */
export function failureOf(parcel: Parcel, knowledge: Knowledge): Gap['failed'] {
  const failed = knowledge.gapIn(parcel.deployment)?.failed;
  const news = failed ? newsIn(parcel, knowledge) : [];
  return news.length > 0 && news.every(({ version }) => hasSeen(knowledge.data.seen, version))
    ? failed
    : undefined;
}

const describeFailure = ({ reason }: { reason: string }) => `it failed its rollout there: ${reason}`;

/** Sorts out the deployments that are `left` out this time, each with the failure to go on noting. */
export function screen(
  parcels: readonly Parcel[],
  { obstacles, listed, push }: Screening,
  ours: Knowledge,
  wanted: ReadonlySet<string>,
) {
  const left = new Map<string, Gap['failed']>();
  const held: Held[] = [];
  let again: Taken['again'] = 'no';
  const failures = new Map(parcels.map((parcel) => [parcel, failureOf(parcel, ours)]));
  // Of deployments that failed together, each is tried alone, so that the bad one blocks no other.
  const suspect = parcels.find(
    (parcel) =>
      failures.get(parcel)?.alone === false &&
      !obstacles.has(parcel.deployment) &&
      !listed.has(parcel.deployment),
  );
  for (const parcel of parcels) {
    const { deployment, whole } = parcel;
    const [failed, obstacle] = [failures.get(parcel), obstacles.get(deployment)];
    if (failed?.alone && !push) held.push({ deployment, reason: describeFailure(failed) });
    else if (obstacle) {
      held.push({ deployment, reason: obstacle.reason });
      if (obstacle.passing && again === 'no') again = 'later';
    } else if ((suspect && suspect !== parcel) || (!whole && wanted.has(deployment))) again = 'now';
    else continue;
    left.set(deployment, failed);
  }
  return { left, held, again };
}

/** Adds what has just failed its rollout. */
export function afterRollout(taken: Taken, parcels: readonly Parcel[], knowledge: Knowledge): Taken {
  const held = new Map(taken.held.map((each) => [each.deployment, each]));
  let { again } = taken;
  for (const parcel of parcels) {
    const { deployment } = parcel;
    const failed = held.has(deployment) ? undefined : failureOf(parcel, knowledge);
    if (failed?.alone) held.set(deployment, { deployment, reason: describeFailure(failed) });
    else if (failed) again = 'now';
  }
  return { ...taken, held: [...held.values()], again };
}
