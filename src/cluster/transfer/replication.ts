import { DeploysyncError } from '../../base/errors.js';
import { withSnapshot, type Cell } from '../../repository/index/database.js';
import type { RecordLoad } from '../../repository/index/record-load.js';
import type { Replica } from '../../repository/index/replica.js';
import type { RecordChanges, Revision, Step } from '../../repository/index/revision.js';
import { isFile, isLive, sameContent, type Item } from '../../repository/item.js';
import { fromChangeRow, toChangeRows } from '../../repository/index/change-rows.js';
import type { OpenRollout } from '../../repository/index/open-rollouts.js';
import { fromRow } from '../../repository/item-row.js';
import { jsonBytes, leastBytesOf } from '../../base/json-bytes.js';
import { LIMITS } from '../../base/limits.js';
import { deploymentOf } from '../../repository/path.js';
import { versionsOf } from '../../repository/store/retention.js';
import { hasSeen, unseenIn, type Seen, type Version } from '../../repository/version.js';
import { forEachPaced, type Clock } from '../../base/clock.js';
import { unlessUnknown, type Received } from '../transport/connection.js';
import type { Content, Supplier } from './content.js';
import { refusesHistory } from '../membership/immutability.js';
import {
  COMPARE,
  HISTORY,
  RECORDS,
  ROLLOUTS,
  STEPS,
  type Payload,
  type Procedure,
  type Standing,
} from '../protocol.js';
import { fetchLoaded } from './fetch-loaded.js';
import { readListing, type Listings } from './listings.js';
import { askForRollouts, describeRollouts, type RemoteRollouts } from './open-rollouts.js';
import { distinctLosers, RevisionBundle } from './revision-bundle.js';
import { digestsOf, rowsIn, segmentCountFor } from './segments.js';

/** A node whose records, and the bytes that they name, can be asked for. */
export interface Source extends Supplier {
  readonly identity: { readonly name: string };
}

/** Has a procedure answered, whoever asks. */
export type Serve = <Body, Row, ReplyBody, ReplyRow>(
  procedure: Procedure<Body, Row, ReplyBody, ReplyRow>,
  answer: (
    request: Received<Body, Row>,
  ) => Payload<ReplyBody, ReplyRow> | Promise<Payload<ReplyBody, ReplyRow>>,
) => void;

/** Where another replica is: on a peer, or in a store. */
export interface Holder {
  readonly name: string;
  readonly peer?: Supplier;
  rolloutsAt(head: Revision): Promise<RemoteRollouts>;
}

/** Another replica, as its differences from ours. */
export interface Comparison {
  /** Our head when it was made. */
  readonly from: Version | null;
  readonly head: Revision | null;
  readonly seen: Seen;
  readonly records: RecordChanges;
  /** Its revisions that we had not seen. */
  readonly revisions: readonly Revision[];
  readonly holder: Holder;
}

export interface ReplicationParts {
  readonly replica: Replica;
  readonly peers: { readonly serve: Serve };
  readonly content: Content;
  readonly clock: Clock;
  readonly immutableSince: Cell<number | null>;
  /** With none, all records are given in one message. */
  readonly listings?: Listings;
}

/** A reply's head stays within one frame, beside a last page of rows, so that an agent which knows no slices can read it. */
const HEAD_BYTES = LIMITS.frameBytes - 1024 * 1024;

const SEGMENT_LIST_BYTES = 32 * 1024;

/** Where not all revisions can be sent, this many come before those of each deployment's own versions. */
const NEWEST_FIRST = 100;

const NO_ROLLOUTS: RemoteRollouts = { rollouts: [], revisions: [] };

const filesOf = (rollouts: readonly OpenRollout[]) =>
  rollouts.flatMap(({ rollbackRecords }) => [...rollbackRecords.values()].filter(isFile));

/** Moves records between replicas, along with the bytes that they name. */
export class Replication {
  constructor(private readonly parts: ReplicationParts) {
    parts.peers.serve(STEPS, ({ body }) => this.#stepsSince(body.since, body.founding));
    parts.peers.serve(COMPARE, ({ body }) => this.#differingSegments(body.digests, body.seen));
    const { listings } = parts;
    if (listings) parts.peers.serve(RECORDS, () => this.#allRecords(listings));
    parts.peers.serve(HISTORY, async ({ body }) => ({
      body: null,
      rows: (await this.#bundle(body.within, body.seen)).revisions,
    }));
    parts.peers.serve(ROLLOUTS, ({ body }) => describeRollouts(parts.replica, body.head, body.have));
  }

  #stepsSince(since: Version | null, founding: Version | null) {
    const { head, seen, history } = this.parts.replica;
    if (since === null) return { body: head ? ('compare' as const) : [] };
    if (!head || head.founding.id !== founding || !hasSeen(seen, since)) return { body: 'diverged' as const };
    const steps = history.stepsBetween(since, head.id, LIMITS.itemsPerChange, HEAD_BYTES);
    if (!steps || steps.length > LIMITS.revisionsSent) return { body: 'compare' as const };
    const rows = steps.flatMap(({ changes }) => [...toChangeRows(changes)]);
    // Steps name a path as often as it changed, and a comparison once.
    if (steps.length > 1 && leastBytesOf(rows) > LIMITS.messageBytes / 8) return { body: 'compare' as const };
    return { body: steps.map(({ revision, changes }) => ({ revision, rowCount: changes.size })), rows };
  }

  async #bundle(within: Seen, theirSeen: Seen, roomBytes?: number): Promise<RevisionBundle> {
    const { replica, clock } = this.parts;
    const { history } = replica;
    const bundle = new RevisionBundle(roomBytes);
    const unseen = history.outlines().filter(({ id }) => hasSeen(within, id) && !hasSeen(theirSeen, id));
    const first = new Set(versionsOf(replica).map(({ id }) => id));
    for (const { id } of unseen.slice(0, NEWEST_FIRST)) first.add(id);
    const ranked = unseen.toSorted((a, b) => Number(first.has(b.id)) - Number(first.has(a.id)));
    await forEachPaced(clock, ranked, ({ id, hasLosers }) => {
      const revision = bundle.cutBy && !hasLosers ? undefined : history.get(id);
      if (revision) bundle.add(revision);
    });
    return bundle;
  }

  /** Call it in the same turn as the records' snapshot begins. */
  async #standing(theirSeen: Seen): Promise<Standing> {
    const { head, seen } = this.parts.replica;
    const roomBytes = HEAD_BYTES - SEGMENT_LIST_BYTES - jsonBytes({ head, seen });
    const { revisions, cutBy } = await this.#bundle(seen, theirSeen, roomBytes);
    return { head, seen, revisions, moreRevisions: cutBy === 'bytes' || undefined };
  }

  #differingSegments(digests: readonly string[], theirSeen: Seen) {
    const { replica, clock } = this.parts;
    return withSnapshot(replica, async (records) => {
      const standing = await this.#standing(theirSeen);
      const own = await digestsOf(records.values(), digests.length, clock);
      const segments = own.flatMap((digest, index) => (digest === digests[index] ? [] : index));
      const rows = await rowsIn(records.values(), digests.length, segments, clock);
      return { body: { ...standing, segments }, rows };
    });
  }

  async #allRecords(listings: Listings) {
    const { body: more, rows } = listings.begin(() => {
      const records = this.parts.replica.snapshot();
      return { items: records.values(), close: () => records.close() };
    });
    return { body: { ...(await this.#standing({})), more }, rows };
  }

  async #comparison(
    peer: Source,
    ours: Pick<Replica, 'headId' | 'seen'>,
    theirs: Standing,
    records: RecordChanges,
  ) {
    const { head, seen, moreRevisions } = theirs;
    const revisions = moreRevisions
      ? (await peer.connection.request(HISTORY, { body: { seen: ours.seen, within: seen } })).rows
      : theirs.revisions;
    return { from: ours.headId, head, seen, records, revisions, holder: this.#holderOf(peer) };
  }

  /** Finds where a peer's records differ. Only the segments that differ cross the wire, or are held in memory. */
  compare(peer: Source): Promise<Comparison> {
    const { replica, clock } = this.parts;
    const { headId, seen } = replica;
    const count = segmentCountFor(replica);
    return withSnapshot(replica, async (own) => {
      const { body, rows } = await peer.connection.request(COMPARE, {
        body: { digests: await digestsOf(own.values(), count, clock), seen },
      });
      const onlyOurs = new Map<string, string>();
      await forEachPaced(clock, await rowsIn(own.values(), count, body.segments, clock), (row) =>
        onlyOurs.set(row[1], JSON.stringify(row)),
      );
      const records = new Map<string, Item | null>();
      await forEachPaced(clock, rows, (row) => {
        const ours = onlyOurs.get(row[1]);
        if (ours === undefined || ours !== JSON.stringify(row)) records.set(row[1], fromRow(row));
        onlyOurs.delete(row[1]);
      });
      for (const path of onlyOurs.keys()) records.set(path, null);
      return this.#comparison(peer, { headId, seen }, body, records);
    });
  }

  /** For a replica with no records: takes a peer's, page by page if they are many. Resolves to their head. */
  async takeOver(peer: Source): Promise<Revision | null> {
    const { replica } = this.parts;
    const first = await peer.connection.request(RECORDS, { body: null }).catch(unlessUnknown);
    if (!first) {
      const comparison = await this.compare(peer);
      if (comparison.from !== null) throw new DeploysyncError('moved', 'the records changed meanwhile');
      await this.adopt(comparison);
      return comparison.head;
    }
    const { more, ...theirs } = first.body;
    const records = new Map<string, Item>();
    const load = more === null ? undefined : replica.beginLoad();
    await readListing(peer, { body: more, rows: first.rows }, (items) => {
      const isLoaded = ({ relativePath }: Item) => load !== undefined && relativePath.includes('/');
      for (const item of items) if (!isLoaded(item)) records.set(item.relativePath, item);
      load?.add(items.filter(isLoaded));
    });
    await this.adopt(await this.#comparison(peer, { headId: null, seen: {} }, theirs, records), load);
    return theirs.head;
  }

  /** Fast-forwards to a peer's head. False if its history does not extend ours. */
  async pull(peer: Source): Promise<boolean> {
    const { headId: from, head } = this.parts.replica;
    const { body, rows } = await peer.connection.request(STEPS, {
      body: { since: from, founding: head?.founding.id ?? null },
    });
    if (body === 'diverged') return false;
    if (body === 'compare' && from === null) {
      await this.takeOver(peer);
      return true;
    }
    if (body === 'compare') {
      const comparison = await this.compare(peer);
      const { replica } = this.parts;
      const related = comparison.head?.founding.id === replica.head?.founding.id;
      if (comparison.from !== null && !(related && hasSeen(comparison.seen, comparison.from))) return false;
      await this.adopt(comparison);
      return true;
    }
    let next = 0;
    const steps = body.map(({ revision, rowCount }) => ({
      revision,
      changes: new Map(rows.slice(next, (next += rowCount)).map(fromChangeRow)),
    }));
    const { replica } = this.parts;
    // With none open here and none among the steps, none can be open there.
    const asks =
      replica.rollouts.any || steps.some(({ revision }) => revision.gated || revision.cause === 'merge');
    const open = await this.#prepare(steps, this.#holderOf(peer), asks);
    if (steps.length > 0)
      replica.advance(from, steps, { ...open, alongside: () => this.#remember(open.revisions) });
    return true;
  }

  #holderOf(peer: Source): Holder {
    return {
      name: peer.identity.name,
      peer,
      rolloutsAt: ({ id }) => askForRollouts(this.parts.replica, peer, id),
    };
  }

  #remember(revisions: readonly Revision[]): void {
    const { history } = this.parts.replica;
    for (const revision of revisions) if (!history.get(revision.id)) history.add(revision);
  }

  /** Opens the rollouts that a peer with the same head has open. */
  async pullRollouts(peer: Source): Promise<void> {
    const { replica, content } = this.parts;
    const { headId } = replica;
    if (headId === null) return;
    const { rollouts, revisions } = await askForRollouts(replica, peer, headId);
    await content.fetch(filesOf(rollouts), peer);
    replica.advance(headId, [], { rollouts, alongside: () => this.#remember(revisions) });
  }

  /** Takes the other replica's records and history in place of ours. */
  async adopt(
    { from, head, seen, records, revisions, holder }: Comparison,
    load?: RecordLoad,
  ): Promise<void> {
    if (!head || head.id === from) return;
    const { replica } = this.parts;
    const skipped = revisions.filter(({ id }) => id !== head.id);
    // A node that later takes this step from us skips the same revisions, so it must stand for them all.
    const revision = {
      ...head,
      saw: unseenIn(replica.seen, seen),
      losers: distinctLosers([head, ...revisions]),
    };
    const steps = [{ revision, changes: records }];
    const open = await this.#prepare(steps, holder, true);
    if (load) await fetchLoaded(this.parts, load, holder.peer);
    replica.advance(from, steps, {
      load,
      rollouts: open.rollouts,
      seen,
      alongside: () => {
        for (const other of skipped) replica.history.add(other);
        this.#remember(open.revisions);
      },
    });
  }

  /**
   * The bytes come first, so that a successor to the master holds whatever it has recorded. A file
   * that no peer has, or that does not fit, is let through: it then blocks its own deployment only.
   * Resolves to the rollouts that are open at the last step, if it `asks` for them.
   */
  async #prepare(steps: readonly Step[], holder: Holder, asks: boolean): Promise<RemoteRollouts> {
    const { replica, content, immutableSince } = this.parts;
    const last = steps.at(-1);
    if (!last) return NO_ROLLOUTS;
    const related = last.revision.founding.id === replica.head?.founding.id;
    if (related && refusesHistory(immutableSince.value, replica.seen, last.revision.lastMutable)) {
      throw new DeploysyncError('moved', 'a mutable master has changed the content');
    }
    const changes = steps.length === 1 ? last.changes : new Map(steps.flatMap((step) => [...step.changes]));
    const open = asks ? await holder.rolloutsAt(last.revision) : NO_ROLLOUTS;
    const fresh = open.rollouts.filter((rollout) => rollout !== replica.rollouts.get(rollout.id));
    await content.fetch([...[...changes.values()].filter(isFile), ...filesOf(fresh)], holder.peer);
    await this.keepLosers(
      steps.map((step) => step.revision),
      changes,
    );
    return open;
  }

  /** Keeps our records that `changes` replaces because they were rejected or lost a conflict. */
  async keepLosers(revisions: readonly Pick<Revision, 'losers'>[], changes: RecordChanges): Promise<void> {
    const key = (deployment: string, version = '') => `${deployment}/${version}`;
    const reasons = new Map(
      revisions.flatMap(({ losers }) =>
        losers.flatMap(({ deployment, versions, reason }) =>
          versions.map((version) => [key(deployment, version), reason] as const),
        ),
      ),
    );
    if (reasons.size === 0) return;
    const reasonOf = (item: Item) => reasons.get(key(deploymentOf(item.relativePath), item.version));
    const lost = [...changes].flatMap(([path, after]) => {
      const before = this.parts.replica.get(path);
      return isLive(before) && !sameContent(before, after) && reasonOf(before) !== undefined ? [before] : [];
    });
    await this.parts.content.keep(lost, (item) => reasonOf(item) ?? '');
  }
}
