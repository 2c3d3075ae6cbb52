import { z } from 'zod';
import { forEachPaced, type Clock } from '../base/clock.js';
import type { Peers } from '../cluster/membership/peers.js';
import { procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import { pathOf } from '../repository/difference.js';
import { codeOf, DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { fromChangeRow, toChangeRows } from '../repository/index/change-rows.js';
import { composed, type Change, type Outline } from '../repository/index/history.js';
import type { Replica } from '../repository/index/replica.js';
import { contentOf, type RecordChanges, type Revision } from '../repository/index/revision.js';
import { isLive, pathOfItem, sameContent, type Item } from '../repository/item.js';
import { deploymentOf, inTreeOrder } from '../repository/path.js';
import { hasSeen, sequenceOf, type Version } from '../repository/version.js';
import { quoted } from './entries.js';
import { fromStepRows, toStepRows } from './step-rows.js';
import { isBookkeeping } from '../repository/bookkeeping.js';
import { exactWay, isMinor, releaseWay, wayBelow, type Scope, type Way } from './way-back.js';

const deploymentNames = z.array(is.deployment).max(LIMITS.namedDeployments).readonly().nullable();

/** How the records at a revision differ from those at `head`. False if the peer is not at that head, or cannot tell. */
const RECORDS_AT = procedure(
  'records-at',
  shape(
    z.object({
      revision: is.version,
      head: is.version,
      scope: z.object({ deployments: deploymentNames, through: is.version.optional() }).optional(),
    }),
  ),
  shape(z.boolean(), is.changeRow),
);

/** What the steps from one revision to a later one do together. False if the peer lacks any. */
const CHANGES_BETWEEN = procedure(
  'changes-between',
  shape(z.object({ from: is.version, to: is.version })),
  shape(z.boolean(), is.changeRow),
);

const moved = () => new DeploysyncError('moved', 'the content changed meanwhile; try again');

/** The content of earlier revisions, from this node's history, that of a node that was there, or a store's. */
export class Past {
  constructor(
    private readonly parts: { replica: Replica; peers: Peers; clock: Clock; recall?: () => Promise<void> },
  ) {
    parts.peers.serve(RECORDS_AT, ({ body }) => {
      const records = parts.replica.headId === body.head ? this.#ownWayTo(body.revision, body.scope) : null;
      return { body: records !== null, rows: records ? [...toChangeRows(records)] : [] };
    });
    parts.peers.serve(CHANGES_BETWEEN, ({ body }) => {
      const changes = this.#ownChanges(body.from, body.to);
      return { body: changes !== null, rows: toStepRows(changes ?? []) };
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

  #ownWayTo(target: Version, scope?: Scope): Way | null {
    const { replica } = this.parts;
    return scope ? releaseWay(replica, target, scope) : exactWay(replica, target);
  }

  /** How the records at `revision` differ from this node's; with a scope, only the releases in it. It holds until the head next moves. */
  async wayTo(revision: Version, scope?: Scope): Promise<RecordChanges> {
    const { replica, peers } = this.parts;
    const { headId: head } = replica;
    let records = this.#ownWayTo(revision, scope);
    for (const { connection } of peers.all()) {
      if (records || head === null) break;
      const reply = await connection
        .request(RECORDS_AT, { body: { revision, head, scope } })
        .catch(() => null);
      if (reply?.body) records = new Map(reply.rows.map(fromChangeRow));
    }
    if (!records && this.parts.recall) {
      await this.parts.recall();
      records = this.#ownWayTo(revision, scope);
    }
    if (replica.headId !== head) throw moved();
    if (records) return records;
    const number = sequenceOf(revision);
    const names = scope?.deployments?.slice(0, 10).map(quoted).join(', ');
    throw new DeploysyncError(
      'not-here',
      names === undefined
        ? `no node within reach holds the content of revision ${number} any more; one deployment may still reach back that far, with "rollback --deployment" or "diff --deployment"`
        : `no node within reach holds ${names} as of revision ${number} any more; see history.revisions and history.maxBytes`,
    );
  }

  /**
   * `wayTo`, but without what was rolling out then and has been rolled back since: those deployments are as their
   * rollback left them. With `asItWas` the revision's own change stays all the same.
   */
  async soundWayTo(revision: Version, scope?: Scope, asItWas = false): Promise<RecordChanges> {
    const { history } = this.parts.replica;
    const number = sequenceOf(revision);
    const records = new Map(
      await this.wayTo(revision, scope && asItWas ? this.#asItWas(revision, scope) : scope),
    );
    for (const { id, undoes, number: undoneAt, deployments } of history.outlines()) {
      if (undoneAt <= number) break;
      if (!undoes || (undoes === revision ? asItWas : sequenceOf(undoes) >= number)) continue;
      const undone = new Set(deployments?.filter((name) => scope?.deployments?.includes(name) ?? true));
      if (undone.size === 0) continue;
      const isUndone = (path: string) => undone.has(deploymentOf(path));
      for (const path of [...records.keys()].filter(isUndone)) records.delete(path);
      for (const [path, item] of await this.wayTo(id, scope && { deployments: [...undone] }))
        if (isUndone(path)) records.set(path, item);
    }
    return records;
  }

  #asItWas(revision: Version, scope: Scope): Scope {
    return { ...scope, through: this.parts.replica.history.undoing(revision)?.id };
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

  #ownChanges(from: Version, to: Version): Change[] | null {
    const { history } = this.parts.replica;
    const ids: Version[] = [];
    for (let id: Version | null = to; id !== from; id = history.baseOf(id)) {
      if (id === null) return null;
      ids.push(id);
    }
    return composed(ids.flatMap((id) => history.stepTo(id) ?? []));
  }

  /** From the steps between the two, wherever the head is. */
  async #steppedChanges(from: Version, to: Version): Promise<Change[] | null> {
    const own = this.#ownChanges(from, to);
    if (own) return own;
    for (const { connection } of this.parts.peers.all()) {
      const reply = await connection.request(CHANGES_BETWEEN, { body: { from, to } }).catch(() => null);
      if (reply?.body) return fromStepRows(reply.rows);
    }
    return null;
  }

  /** From the ways to each. Before the first revision there was nothing. */
  async #comparedChanges(from: Version | null, to: Version, scope?: Scope): Promise<Change[]> {
    const { replica } = this.parts;
    if (from === null && !scope)
      return (await this.itemsAt(to)).map((after) => ({ path: after.relativePath, before: null, after }));
    const { headId } = replica;
    const wayTo = (id: Version) => this.wayTo(id, scope && this.#asItWas(id, scope));
    const [before, after] = [from === null ? null : await wayTo(from), await wayTo(to)];
    if (replica.headId !== headId) throw moved();
    const at = (records: RecordChanges, path: string) =>
      records.has(path) ? records.get(path) : replica.get(path);
    const paths =
      before?.keys() ??
      (scope?.deployments ?? replica.deployments()).flatMap((name) => replica.subtree(name)).map(pathOfItem);
    const changes = Array.from(new Set([...paths, ...after.keys()]), (path) => ({
      path,
      before: (before && at(before, path)) ?? null,
      after: at(after, path) ?? null,
    }));
    return scope
      ? changes.filter(({ path, before, after }) => !isMinor(replica, path, after ?? before))
      : changes;
  }

  /**
   * What differs in content between two revisions, in tree order. Where history has dropped the uploads and
   * the bookkeeping in between, or they are not wanted, it is what differs besides those.
   */
  async changesBetween(
    from: Version | null,
    to: Version,
    { deployment, minor = true }: { deployment?: string; minor?: boolean } = {},
  ): Promise<Change[]> {
    const { replica } = this.parts;
    const changes =
      (from === null ? null : await this.#steppedChanges(from, to)) ??
      (await this.#comparedChanges(from, to).catch((error: unknown) => {
        if (codeOf(error) !== 'not-here') throw error;
        return this.#comparedChanges(from, to, {
          deployments: deployment === undefined ? null : [deployment],
        });
      }));
    const live = (item: Item | null) => (isLive(item) ? item : null);
    return inTreeOrder(
      changes
        .filter(({ path }) => deployment === undefined || deploymentOf(path) === deployment)
        .filter(({ path, before, after }) => minor || !isMinor(replica, path, after ?? before))
        .filter(({ before, after }) => !sameContent(before, after))
        .map(({ path, before, after }) => ({ path, before: live(before), after: live(after) })),
      pathOf,
    );
  }

  /** One of the deployments that has another release than at that revision, which uploads may have pushed out of history. */
  async changedSince(
    name: string,
    deployments: readonly string[] | null,
  ): Promise<{ deployment: string | undefined; number: number }> {
    const { replica } = this.parts;
    const isId = is.version.safeParse(name).success;
    let number = isId ? sequenceOf(name) : Number(/^[1-9]\d*$/.exec(name)?.[0]);
    let way: RecordChanges | null;
    try {
      const since = this.find(name);
      number = since.number;
      way = await this.wayTo(since.id, this.#asItWas(since.id, { deployments }));
    } catch (error) {
      const wasMade = isId ? hasSeen(replica.seen, name) : number <= (replica.head?.number ?? 0);
      const isGone = codeOf(error) === 'forgotten' || codeOf(error) === 'not-found';
      way = wasMade && isGone ? wayBelow(replica, number, { deployments }) : null;
      if (!way) throw error;
    }
    const [path] =
      [...way].find(([path, item]) => {
        const current = replica.get(path);
        return (
          !sameContent(item, current) && (!path.includes('/') || !isMinor(replica, path, item ?? current))
        );
      }) ?? [];
    return { deployment: path && deploymentOf(path), number };
  }

  /** The latest revision that is not rolling out. */
  get lastHealthy(): Revision | undefined {
    const { head, rollouts, history } = this.parts.replica;
    let revision = head ?? undefined;
    while (rollouts.has(revision?.id)) revision = history.get(revision?.previous);
    return revision;
  }

  /** The head's own line of revisions, past what was rolled back at once, and as far as history still holds them. */
  *#ancestry(deployments: readonly string[] | null): Generator<Outline> {
    const { history, head } = this.parts.replica;
    if (!head) return;
    const line = history.line.from(head.id);
    const own = new Set([head.id, ...line.map(({ base }) => base)]);
    const start = sequenceOf(line.at(-1)?.base ?? head.id);
    // Below a step that skipped revisions, or came from the other side of a merge, this node's line is not theirs.
    const strayed = line.find(
      (link) =>
        link.base !== history.outline(link.id)?.parents[0] &&
        link.deployments.some((name) => deployments?.includes(name) ?? true),
    );
    let expected: Version | null = contentOf(head);
    let complete = true;
    for (const outline of history.outlines()) {
      const { id, number, founding } = outline;
      if (expected === null) return;
      if (id !== expected) {
        if (history.outline(expected) || number >= sequenceOf(expected) || founding.id !== head.founding.id)
          continue;
        complete = false;
        if (!own.has(id) && number > start && number > sequenceOf(strayed?.id ?? '-0')) continue;
      }
      // What lies above it and is forgotten would be passed over unseen.
      if (!complete && number < history.line.horizonOf(deployments)) return;
      yield outline;
      expected = outline.previous;
    }
  }

  /** The revisions before each release of the deployments, or with null of any, newest first, with those that it `changed`. */
  *before(
    deployments: readonly string[] | null,
  ): Generator<{ target: Version; changed: readonly string[] | null }> {
    const { history } = this.parts.replica;
    for (const outline of this.#ancestry(deployments)) {
      const { id, previous, parents, cause, minor, undoes } = outline;
      if (previous === null || minor) continue;
      const link = history.line.get(id);
      const isTold =
        link &&
        !link.dropped &&
        link.base === parents[0] &&
        link.deployments.length <= LIMITS.namedDeployments;
      // Where the content directory is the checkout, its `.git` goes back with the files.
      const changed = isTold
        ? [...new Set([...link.deployments, ...(outline.deployments ?? []).filter(isBookkeeping)])]
        : outline.deployments;
      // An expiry is nobody's mistake, so it is taken back only by name.
      const counts = deployments
        ? (changed?.some((name) => deployments.includes(name)) ?? true)
        : cause !== 'expiry';
      // A revision that was rolled back after others had come, and its rollback, cancel out.
      const cancelled = history.undoing(id) ?? (undoes !== undefined && undoes !== parents[0]);
      if (counts && !cancelled) yield { target: previous, changed: deployments ?? changed };
    }
  }

  /** The deployments that have expired since a revision, and are still gone. */
  expiredSince(target: Version): string[] {
    const { replica } = this.parts;
    return replica.history
      .outlines()
      .flatMap(({ cause, number, deployments }) =>
        cause === 'expiry' && number > sequenceOf(target) ? (deployments ?? []) : [],
      )
      .filter((name) => !isLive(replica.get(name)));
  }
}
