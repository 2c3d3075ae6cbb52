import { z } from 'zod';
import { forEachPaced, type Clock } from '../base/clock.js';
import type { Peers } from '../cluster/membership/peers.js';
import { procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import { pathOf } from '../repository/difference.js';
import { DeploysyncError } from '../base/errors.js';
import { fromChangeRow, toChangeRows } from '../repository/index/change-rows.js';
import type { Change } from '../repository/index/history.js';
import type { Replica } from '../repository/index/replica.js';
import { contentOf, type RecordChanges, type Revision } from '../repository/index/revision.js';
import { isLive, sameContent, type Item } from '../repository/item.js';
import { deploymentOf, inTreeOrder } from '../repository/path.js';
import { hasSeen, sequenceOf, type Version } from '../repository/version.js';

/** How the records at a revision differ from those at `head`. False if the peer is not at that head, or cannot tell. */
const RECORDS_AT = procedure(
  'records-at',
  shape(z.object({ revision: is.version, head: is.version })),
  shape(z.boolean(), is.changeRow),
);

const moved = () => new DeploysyncError('moved', 'the content changed meanwhile; try again');

/** The content of earlier revisions, from this node's history, that of a node that was there, or a store's. */
export class Past {
  constructor(
    private readonly parts: { replica: Replica; peers: Peers; clock: Clock; recall?: () => Promise<void> },
  ) {
    parts.peers.serve(RECORDS_AT, ({ body }) => {
      const records = parts.replica.headId === body.head ? this.#ownWayTo(body.revision) : null;
      return { body: records !== null, rows: records ? [...toChangeRows(records)] : [] };
    });
  }

  /** By number or id. */
  find(name: string): Revision {
    const { history, seen } = this.parts.replica;
    const isId = is.version.safeParse(name).success;
    const matches = isId
      ? [history.get(name) ?? []].flat().filter(({ id }) => id === name)
      : history
          .outlines()
          .filter(({ id, number }) => String(number) === name && hasSeen(seen, id))
          .flatMap(({ id }) => history.get(id) ?? []);
    if (matches.length > 1) {
      const ids = matches.map(({ id }) => id).join(' or ');
      throw new DeploysyncError(
        'ambiguous',
        `both sides of a partition made a revision ${name}; use an id: ${ids}`,
      );
    }
    if (matches[0]) return matches[0];
    if (isId && hasSeen(seen, name))
      throw new DeploysyncError(
        'forgotten',
        `history no longer holds revision ${sequenceOf(name)}; see history.revisions`,
      );
    throw new DeploysyncError(
      'not-found',
      `there is no revision ${JSON.stringify(name.slice(0, 80))}, or history no longer holds it`,
    );
  }

  /** Takes this node's own steps back from its head. A failed revision and its undoing cancel out, and need none. */
  #ownWayTo(target: Version): Map<string, Item | null> | null {
    const { history, headId, head, rollouts } = this.parts.replica;
    // A node that joined in a rollout has no step to it.
    const rollout =
      head?.cause !== 'merge' &&
      head?.previous === target &&
      !history.hasStep(head.id) &&
      rollouts.get(head.id);
    if (rollout) return new Map(rollout.rollbackRecords);
    const records = new Map<string, Item | null>();
    for (let id = headId; id !== target;) {
      if (id === null) return null;
      const sameAs = history.get(id)?.undoes?.sameAs;
      if (
        sameAs &&
        (sameAs === target || (sequenceOf(sameAs) > sequenceOf(target) && history.stepTo(sameAs)))
      ) {
        id = sameAs;
        continue;
      }
      const step = history.stepTo(id);
      for (const { path, before } of step?.changes ?? []) records.set(path, before);
      id = step?.base ?? null;
    }
    return records;
  }

  /** How the records at `revision` differ from this node's. It holds until the head next moves. */
  async wayTo(revision: Version): Promise<RecordChanges> {
    const { replica, peers } = this.parts;
    const { headId: head } = replica;
    let records = this.#ownWayTo(revision);
    for (const { connection } of peers.all()) {
      if (records || head === null) break;
      const reply = await connection.request(RECORDS_AT, { body: { revision, head } }).catch(() => null);
      if (reply?.body) records = new Map(reply.rows.map(fromChangeRow));
    }
    if (!records && this.parts.recall) {
      await this.parts.recall();
      records = this.#ownWayTo(revision);
    }
    if (replica.headId !== head) throw moved();
    if (records) return records;
    throw new DeploysyncError(
      'not-here',
      `no node within reach holds the content of revision ${sequenceOf(revision)} any more`,
    );
  }

  /**
   * `wayTo`, but without what was rolling out then and has been rolled back since: those deployments are as their
   * rollback left them. With `asItWas` the revision's own change stays all the same.
   */
  async soundWayTo(revision: Version, asItWas = false): Promise<RecordChanges> {
    const { history } = this.parts.replica;
    const number = sequenceOf(revision);
    const records = new Map(await this.wayTo(revision));
    for (const { id, undoes, number: undoneAt } of history.outlines()) {
      if (undoneAt <= number) break;
      if (!undoes || (undoes === revision ? asItWas : sequenceOf(undoes) >= number)) continue;
      const undone = new Set(history.get(id)?.deployments);
      const isUndone = (path: string) => undone.has(deploymentOf(path));
      for (const path of [...records.keys()].filter(isUndone)) records.delete(path);
      for (const [path, item] of await this.wayTo(id)) if (isUndone(path)) records.set(path, item);
    }
    return records;
  }

  /** `soundWayTo`, and without what is still rolling out either. */
  async #healthyWayTo(revision: Version): Promise<RecordChanges> {
    const open = this.parts.replica.rollouts.all().filter(({ id }) => sequenceOf(id) < sequenceOf(revision));
    return new Map([
      ...(await this.soundWayTo(revision)),
      ...open.flatMap(({ rollbackRecords }) => [...rollbackRecords]),
    ]);
  }

  /** All that was live at `revision`; with `healthy`, only what has passed its rollout. */
  async itemsAt(revision: Version, healthy = false): Promise<Item[]> {
    const { replica, clock } = this.parts;
    const { headId } = replica;
    const records = await (healthy ? this.#healthyWayTo(revision) : this.wayTo(revision));
    if (replica.headId !== headId) throw moved();
    const items = [...records.values()].filter(isLive);
    await forEachPaced(
      clock,
      replica.all(),
      (item) => isLive(item) && !records.has(item.relativePath) && items.push(item),
    );
    return items;
  }

  /** What differs in content between two revisions, in tree order. Before the first there was nothing. */
  async changesBetween(from: Version | null, to: Version): Promise<Change[]> {
    const { replica } = this.parts;
    let changes: Change[];
    if (from === null)
      changes = (await this.itemsAt(to)).map((after) => ({ path: after.relativePath, before: null, after }));
    else {
      const { headId } = replica;
      const [before, after] = [await this.wayTo(from), await this.wayTo(to)];
      if (replica.headId !== headId) throw moved();
      const at = (records: RecordChanges, path: string) => {
        const item = records.has(path) ? records.get(path) : replica.get(path);
        return isLive(item) ? item : null;
      };
      changes = Array.from(new Set([...before.keys(), ...after.keys()]), (path) => ({
        path,
        before: at(before, path),
        after: at(after, path),
      }));
    }
    return inTreeOrder(
      changes.filter(({ before, after }) => !sameContent(before, after)),
      pathOf,
    );
  }

  /** The latest revision that is not rolling out. */
  get lastHealthy(): Revision | undefined {
    const { head, rollouts, history } = this.parts.replica;
    let revision = head ?? undefined;
    while (rollouts.has(revision?.id)) revision = history.get(revision?.previous);
    return revision;
  }

  /** The healthy revisions before each change to the deployments, or with null to any, newest first. */
  *before(deployments: readonly string[] | null): Generator<Version> {
    const { history, head } = this.parts.replica;
    let revision = head ? history.get(contentOf(head)) : undefined;
    for (; revision?.previous; revision = history.get(revision.previous)) {
      const changed = revision.deployments;
      // An expiry is nobody's mistake, so it is taken back only by name.
      const counts = deployments
        ? (changed?.some((name) => deployments.includes(name)) ?? true)
        : revision.cause !== 'expiry';
      // A revision that was rolled back after others had come, and its rollback, cancel out.
      const cancelled =
        history.undoing(revision.id) ?? (revision.undoes && revision.undoes.id !== revision.parents[0]);
      if (counts && !cancelled) yield revision.previous;
    }
  }

  /** The deployments that have expired since a revision, and are still gone. */
  expiredSince(target: Version): string[] {
    const { replica } = this.parts;
    return replica.history
      .outlines()
      .flatMap(({ id, cause, number }) =>
        cause === 'expiry' && number > sequenceOf(target) ? (replica.history.get(id)?.deployments ?? []) : [],
      )
      .filter((name) => !isLive(replica.get(name)));
  }
}
