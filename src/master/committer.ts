import type { ClusterTime } from '../cluster/cluster-time.js';
import type { Content } from '../cluster/content.js';
import { isMaster, type Peer, type Peers } from '../cluster/peers.js';
import type { Replication } from '../cluster/replication.js';
import { DeploysyncError } from '../repository/errors.js';
import type { DecisionLog } from '../repository/index/decision-log.js';
import type { Replica } from '../repository/index/replica.js';
import type { Landmark, RecordChanges, Revision } from '../repository/index/revision.js';
import { isDirectory, isFile, isLive } from '../repository/item.js';
import type { Log } from '../repository/log.js';
import { parentOf } from '../repository/path.js';
import type { Problems } from '../repository/problems.js';
import {
  hasSeen,
  seenOf,
  unionOf,
  unseenIn,
  versionOf,
  type Seen,
  type Version,
} from '../repository/version.js';
import type { Majority } from './majority.js';
import type { Outcome } from './reconcile.js';

export interface CommitterParts {
  readonly replica: Replica;
  readonly replication: Replication;
  readonly decisions: DecisionLog;
  readonly content: Content;
  readonly peers: Peers;
  readonly majority: Majority;
  readonly time: ClusterTime;
  readonly newId: () => string;
  readonly problems: Problems;
  readonly log: Log;
}

/** The place of the next revision, taken before its changes are worked out. */
export interface Slot {
  readonly from: Revision | null;
  readonly id: Version;
  readonly number: number;
  readonly time: number;
}

export interface Draft {
  readonly outcome: Pick<Outcome, 'decisions' | 'losers' | 'policyErrors'> & {
    readonly changes: RecordChanges;
  };
  readonly origin: string;
  readonly message: string;
  readonly saw?: Seen;
  readonly source?: Peer;
  readonly merged?: { readonly head: Revision; readonly revisions: readonly Revision[] };
  readonly ignore?: Revision['ignore'];
  /** Only for an immutable master, which otherwise leaves it as it is. */
  readonly lastMutable?: Landmark | null;
}

/** Turns outcomes into revisions: the bytes first, then the records and decisions in one transaction. */
export class Committer {
  #term: string;
  #last?: Version;

  constructor(private readonly parts: CommitterParts) {
    this.#term = parts.newId();
  }

  slot(otherNumber = 0): Slot {
    const { replica, time, newId } = this.parts;
    // A term's revisions must form one line; ours is broken if the node has given its history up.
    if (this.#last !== undefined && !hasSeen(replica.seen, this.#last)) {
      this.#term = newId();
      this.#last = undefined;
    }
    const number = Math.max(replica.head?.number ?? 0, otherNumber) + 1;
    return { from: replica.head, id: versionOf(this.#term, number), number, time: time.now() };
  }

  /** Stores the decisions of an outcome that changes nothing. */
  record({ decisions, policyErrors }: Draft['outcome']): void {
    const { problems, time } = this.parts;
    this.parts.decisions.record(decisions, time.now());
    if (decisions.some(({ occasion }) => occasion !== 'live')) {
      problems.set(
        'policy',
        policyErrors.map(({ path, reason }) => ({
          code: 'policy-error',
          path,
          message: `${reason}; this counted as a rejection`,
        })),
      );
    }
  }

  async commit(slot: Slot, draft: Draft): Promise<void> {
    const { replica, replication, content, majority, peers, log } = this.parts;
    const { outcome, merged } = draft;
    this.#checkTree(outcome.changes);
    const [lacking] = (
      await content.fetch([...outcome.changes.values()].filter(isFile), draft.source)
    ).values();
    // A merge cannot be refused for good: the other side has committed already.
    if (lacking && !merged) throw lacking;
    await majority.confirm();
    await replication.keepLosers([outcome, ...(merged?.revisions ?? [])], outcome.changes);
    if (!isMaster(peers)) throw new DeploysyncError('not-master', 'this node is no longer the master');

    const { from, id, number, time } = slot;
    const landmark = { id, time };
    const unchanged = draft.lastMutable === undefined ? (from?.lastMutable ?? null) : draft.lastMutable;
    const revision: Revision = {
      id,
      number,
      parents: [from?.id ?? [], merged?.head.id ?? []].flat(),
      time,
      origin: draft.origin,
      message: draft.message,
      saw: unseenIn(replica.seen, unionOf(draft.saw ?? {}, seenOf(id))),
      losers: outcome.losers,
      founding: from?.founding ?? landmark,
      lastMutable: from && !peers.identity.immutable ? landmark : unchanged,
      ignore: draft.ignore ?? from?.ignore ?? { patterns: replica.configuredIgnore, version: id },
    };
    replica.advance(from?.id ?? null, [{ revision, changes: outcome.changes }], {
      alongside: () => {
        for (const other of merged?.revisions ?? []) replica.history.add(other);
        this.record(outcome);
      },
    });
    this.#last = id;
    log.info({ revision: number, origin: draft.origin, change: draft.message }, 'committed');
  }

  /** No record may lie below a symlink or a file: applying it would mean writing through one. */
  #checkTree(changes: RecordChanges): void {
    const { replica } = this.parts;
    const sound = new Set(['']);
    for (const [path, item] of changes) {
      if (item && item.relativePath !== path)
        throw new DeploysyncError('bad-message', `the item for ${path} has another path`);
      const parent = parentOf(path);
      if (!isLive(item) || sound.has(parent)) continue;
      if (!isDirectory(changes.has(parent) ? changes.get(parent) : replica.get(parent))) {
        throw new DeploysyncError('bad-message', `${path} would lie below something that is not a directory`);
      }
      sound.add(parent);
    }
  }
}
