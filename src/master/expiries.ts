import type { Expiry } from '../repository/index/revision.js';
import { hasSeen, type Seen, type Version } from '../repository/version.js';

/** The expiries that a revision carries on: those of deployments that stay, put off by an update where they count idle time. */
export function expiriesAfter(
  expiries: readonly Expiry[],
  { id, time }: { id: Version; time: number },
  deployments: { stays(name: string): boolean; updated(name: string): boolean },
): Expiry[] {
  return expiries
    .filter(({ deployment }) => deployments.stays(deployment))
    .map((expiry) =>
      expiry.idleMs !== null && deployments.updated(expiry.deployment)
        ? { ...expiry, at: Math.min(time + expiry.idleMs, expiry.latest ?? Infinity), version: id }
        : expiry,
    );
}

export interface ExpirySide {
  readonly expiries: readonly Expiry[];
  readonly seen: Seen;
  /** The deployments that it wrote to while the two were apart. */
  readonly written: ReadonlySet<string>;
}

/** Where history does not tell which side is the later, a deployment lives the longer. */
export function mergeExpiries(ours: ExpirySide, theirs: ExpirySide): Expiry[] {
  const standing = (side: ExpirySide, other: ExpirySide) =>
    side.expiries.filter(({ deployment, version }) => {
      const rival = other.expiries.find((expiry) => expiry.deployment === deployment);
      if (!rival) return !hasSeen(other.seen, version) && !other.written.has(deployment);
      return !hasSeen(other.seen, version) || hasSeen(side.seen, rival.version);
    });
  const soonestFirst = [...standing(ours, theirs), ...standing(theirs, ours)].sort((a, b) => a.at - b.at);
  return [...new Map(soonestFirst.map((expiry) => [expiry.deployment, expiry])).values()];
}
