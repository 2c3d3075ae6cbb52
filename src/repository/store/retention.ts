import { LIMITS } from '../../base/limits.js';
import type { Pace } from '../../base/pace.js';
import type { History, Outline } from '../index/history.js';
import type { Replica } from '../index/replica.js';
import { contentOf } from '../index/revision.js';
import { isFile, isLive, pathOfItem, type FileItem } from '../item.js';
import { byDeployment } from '../path.js';
import type { Version } from '../version.js';

export interface Retention {
  readonly revisions: number;
  /** For bytes that only history holds. */
  readonly maxBytes: number;
}

/** A deployment's hold on a revision that changed it. */
export interface Claim {
  readonly id: Version;
  readonly deployment: string;
  /** How many of the deployment's releases have stood since. */
  readonly depth: number;
  /** The deployment's last change was its expiry. */
  readonly expired: boolean;
}

/**
 * The revisions that each deployment's way back consists of, newest first: those that replaced its last versions,
 * and the one that made the oldest of these. Steps and revisions are counted apart, because a node that
 * skipped revisions has one step for several, and needs the revisions to ask its peers.
 */
export function versionsOf({ history, head, rollouts }: Replica, revisions = Infinity): Claim[] {
  const most = Math.min(LIMITS.versionsKept + 1, revisions);
  const links = new Map(history.line.from(head?.id ?? null).map((link) => [link.id, link]));
  const tallies = new Map<string, { steps: number; revisions: number; expired: boolean }>();
  const claims: Claim[] = [];
  for (const { id, founding, parents, cause, minor, deployments, undoes } of history.outlines()) {
    const link = links.get(id);
    const partner = history.partnerOf(id);
    if (founding.id !== head?.founding.id || (link && links.has(partner ?? '') && history.cancels(id)))
      continue;
    const stood = partner === undefined && undoes === undefined && !rollouts.has(id);
    const stepped = new Set(link?.deployments);
    const told = link && !link.dropped && link.base === parents[0];
    // One that changed too many to name them is held for them all, under a name that none has.
    const listed = told ? stepped : new Set(minor || !stood ? [] : (deployments ?? ['']));
    for (const deployment of told ? stepped : new Set([...stepped, ...listed])) {
      const tally = tallies.get(deployment) ?? { steps: 0, revisions: 0, expired: cause === 'expiry' };
      tallies.set(deployment, tally);
      const depth = Math.min(
        stepped.has(deployment) ? tally.steps : most,
        listed.has(deployment) ? tally.revisions : most,
      );
      if (depth < most) claims.push({ id, deployment, depth, expired: tally.expired });
      if (stood && stepped.has(deployment)) tally.steps++;
      if (stood && listed.has(deployment) && cause !== 'merge') tally.revisions++;
    }
  }
  return claims;
}

/**
 * However many deploys have failed since, the head, the one that it undoes, those that are rolling out, the last
 * healthy one and the last healthy release are `pinned`, with the bytes that they replaced. Of the `others`, the one that a
 * rollback would go to, `previous`, comes first, and those of a history that this node gave up come last.
 */
function revisionsOf({ history, head, rollouts }: Replica) {
  const all = history.outlines();
  const healthy = history.get(rollouts.has(head?.id) ? head?.previous : head && contentOf(head));
  const isOurs = ({ founding }: Outline) => founding.id === head?.founding.id;
  const release = all.find(
    (each) => isOurs(each) && !each.minor && !rollouts.has(each.id) && !history.partnerOf(each.id),
  );
  const open = rollouts.terms.flatMap(({ id }) => [id, history.outline(id)?.previous]);
  const rank = (outline: Outline) => (outline.id === healthy?.previous ? 0 : 2 - Number(isOurs(outline)));
  const ids = new Set([head?.id, head?.undoes?.id, healthy?.id, release?.id, ...open]);
  return {
    previous: healthy?.previous,
    pinned: all.filter(({ id }) => ids.has(id)),
    others: all.filter(({ id }) => !ids.has(id)).sort((a, b) => rank(a) - rank(b)),
  };
}

/** A failed revision and its undoing go together or not at all: either alone would cut the way back past them. */
function dropAll(
  history: History,
  ids: readonly Version[],
  spared?: ReadonlySet<Version | null | undefined>,
) {
  const going = new Set(ids);
  const whole = ids.filter((id) => going.has(history.partnerOf(id) ?? id));
  history.drop(whole, spared);
  return whole.length > 0;
}

/** As many as the limits allow. Every live deployment gets one version before any gets two; those that are gone come last. */
function withinLimits(
  replica: Replica,
  claims: readonly Claim[],
  candidates: ReadonlySet<Version>,
): Set<Version> {
  const { history } = replica;
  const within = (ranked: readonly Claim[]) => {
    const ids = new Set<Version>();
    let bytes = 0;
    for (const { id } of ranked) {
      if (ids.has(id)) continue;
      bytes += history.bytesOf(id);
      if (ids.size === LIMITS.versionRevisions || bytes > LIMITS.versionRevisionBytes)
        return { ids, all: false };
      ids.add(id);
    }
    return { ids, all: true };
  };
  const wanted = claims.filter(({ id }) => candidates.has(id));
  const { ids, all } = within(wanted);
  if (all) return ids;
  const names = new Set(wanted.map(({ deployment }) => deployment));
  const gone = new Set([...names].filter((name) => name !== '' && !isLive(replica.get(name))));
  const rank = ({ deployment, expired }: Claim) => Number(gone.has(deployment)) + Number(expired);
  return within(wanted.sort((a, b) => rank(a) - rank(b) || a.depth - b.depth)).ids;
}

/** Forgets the revisions past the count that no deployment has a claim on, and says whether there were any. */
export function pruneHistory(replica: Replica, { revisions }: Retention): boolean {
  const { pinned, others } = revisionsOf(replica);
  // With failed deploys in between, the way to roll back past them is kept beyond the count.
  const old = new Set(
    others.slice(Math.max(revisions - pinned.length, Number(pinned.length > 1))).map(({ id }) => id),
  );
  // Uploads push out only each other.
  const releases = (outlines: readonly Outline[]) => outlines.filter(({ minor }) => !minor);
  for (const { id } of releases(others).slice(0, Math.max(0, revisions - releases(pinned).length)))
    old.delete(id);
  if (old.size === 0) return false;
  for (const id of withinLimits(replica, versionsOf(replica, revisions), old)) old.delete(id);
  return dropAll(replica.history, [...old]);
}

/** The room that `history.maxBytes` gives. */
export interface Room {
  /** A function that gives the bytes which files add to what is in use, and to those that it was given before. */
  scale(): (files: readonly FileItem[]) => Promise<number>;
  /** `behind`: something that comes before them did not fit. If they do not stay, their revision is of no use. */
  admit(
    files: readonly FileItem[],
    standing: { pinned: boolean; behind: boolean },
  ): Promise<{ fits: boolean; stays: boolean }>;
}

/**
 * Offers `room` the files that history has replaced, and drops the revisions that get none. The deployments'
 * own versions come first, and of those the ones that leave their deployment with the least, so that each gets an
 * equal share as far as it needs one. The other revisions follow, newest first.
 */
export async function fitHistory(
  replica: Replica,
  { revisions }: Retention,
  pace: Pace,
  room: Room,
): Promise<void> {
  const { history } = replica;
  const { pinned: pins, others, previous } = revisionsOf(replica);
  const pinned = new Set(pins.map(({ id }) => id));
  const replacedBy = (id: Version) =>
    (history.changesOf(id) ?? []).map(({ before }) => before).filter(isFile);

  const shares: (Claim & { files: readonly FileItem[]; bytes: number })[] = [];
  let read: { id: Version; files: Map<string, FileItem[]> } | undefined;
  for (const claim of versionsOf(replica, revisions)) {
    if (read?.id !== claim.id) read = { id: claim.id, files: byDeployment(replacedBy(claim.id), pathOfItem) };
    shares.push({ ...claim, files: read.files.get(claim.deployment) ?? [], bytes: 0 });
    if (pace.due) await pace.rest();
  }
  for (const own of byDeployment(shares, ({ deployment }) => deployment).values()) {
    const weigh = room.scale();
    let bytes = 0;
    for (const share of own) share.bytes = bytes += await weigh(share.files);
  }
  const rank = ({ depth, expired }: Claim) => Number(depth >= LIMITS.versionsKept) + 2 * Number(expired);
  shares.sort((a, b) => rank(a) - rank(b) || a.bytes - b.bytes);

  const staying = new Set(pinned);
  const spared = new Set([previous]);
  const full = new Set<string>();
  for (const { id, deployment, files } of shares) {
    const behind = full.has(deployment);
    const { fits, stays } = await room.admit(files, { pinned: pinned.has(id), behind });
    // The first to lose its step made the oldest version that is left, and still names it.
    if (stays) staying.add(id);
    else if (!behind || !history.hasStep(id)) spared.add(id);
    if (!fits) full.add(deployment);
  }
  const claimed = new Set(shares.map(({ id }) => id));
  let behind = false;
  for (const { id } of [...pins, ...others]) {
    if (claimed.has(id) && !staying.has(id)) continue;
    const { fits, stays } = await room.admit(replacedBy(id), { pinned: pinned.has(id), behind });
    if (stays) staying.add(id);
    behind ||= !fits && !claimed.has(id) && !pinned.has(id);
    if (pace.due) await pace.rest();
  }
  const going = others.flatMap(({ id }) => (staying.has(id) ? [] : id));
  dropAll(history, going, spared);
}
