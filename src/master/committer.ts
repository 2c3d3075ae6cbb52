import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import type { Content } from '../cluster/transfer/content.js';
import type { Coordinator } from '../cluster/membership/coordinator.js';
import { isMaster, type Peers } from '../cluster/membership/peers.js';
import type { Replication } from '../cluster/transfer/replication.js';
import * as is from '../cluster/schemas.js';
import { DeploysyncError } from '../base/errors.js';
import type { ConflictLog } from '../repository/index/conflict-log.js';
import type { DecisionLog } from '../repository/index/decision-log.js';
import type { Replica } from '../repository/index/replica.js';
import { contentOf, UNORDERED, type RecordChanges, type Revision } from '../repository/index/revision.js';
import { isDirectory, isFile, isLive } from '../repository/item.js';
import type { Log } from '../base/log.js';
import { LIMITS } from '../base/limits.js';
import { deploymentOf, parentOf } from '../repository/path.js';
import { minorKindOf } from '../repository/shared-paths.js';
import type { Problems } from '../base/problems.js';
import { hasSeen, seenOf, unionOf, unseenIn, versionOf, type Version } from '../repository/version.js';
import { attach } from './attachments.js';
import type { BackingStores } from './backing-stores.js';
import type { CommitGate, Draft } from './commit-gate.js';
import type { Majority } from './majority.js';

export interface CommitterParts {
  readonly replica: Replica;
  readonly replication: Replication;
  readonly decisions: DecisionLog;
  readonly conflicts: ConflictLog;
  readonly content: Content;
  readonly peers: Peers;
  readonly majority: Majority;
  readonly time: ClusterTime;
  readonly newId: () => string;
  readonly problems: Problems;
  readonly log: Log;
  readonly gate: CommitGate;
  readonly coordinator: Coordinator;
  readonly backingStores?: BackingStores;
}

/** The place of the next revision, taken before its changes are worked out. */
export interface Slot {
  readonly from: Revision | null;
  readonly id: Version;
  readonly number: number;
  readonly time: number;
}

/** For changes that no policy was asked about. */
export function outcomeOf(changes: RecordChanges): Draft['outcome'] {
  return { changes, decisions: [], losers: [], policyErrors: [], conflicts: [] };
}

/** Turns outcomes into revisions: the bytes first, then the records and decisions in one transaction. */
export class Committer {
  #term: string;
  #last?: Version;

  constructor(private readonly parts: CommitterParts) {
    this.#term = parts.newId();
  }

  #beginTerm(): void {
    this.#term = this.parts.newId();
    this.#last = undefined;
  }

  slot(otherNumber = 0): Slot {
    const { replica, time, coordinator } = this.parts;
    // A term's revisions must form one line; ours is broken if the node has given its history up.
    if (this.#last !== undefined && !hasSeen(replica.seen, this.#last)) this.#beginTerm();
    const number = Math.max(replica.head?.number ?? 0, otherNumber, coordinator.lastNumber) + 1;
    return { from: replica.head, id: versionOf(this.#term, number), number, time: time.now() };
  }

  /** Stores the decisions of an outcome that changes nothing. */
  record({ decisions, policyErrors, conflicts }: Draft['outcome']): void {
    const { problems, time } = this.parts;
    this.parts.decisions.record(decisions, time.now());
    this.parts.conflicts.record(conflicts);
    if (conflicts.length > 0 || decisions.some(({ occasion }) => occasion !== 'live')) {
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

  async commit(slot: Slot, draft: Draft): Promise<Revision> {
    const { replica, replication, content, majority, peers, coordinator, backingStores, log } = this.parts;
    const { outcome, merged } = draft;
    const { from, id, number, time } = slot;
    const minor = from && UNORDERED.includes(draft.cause) ? minorKindOf(outcome.changes, replica) : undefined;
    const rollout = this.parts.gate.admit(slot.id, draft, outcome.changes);
    const rollouts = [...(merged?.rollouts ?? []), ...(rollout ? [rollout] : [])];
    this.#checkTree(outcome.changes);
    const [lacking] = (
      await content.fetch(
        [
          ...outcome.changes.values(),
          ...(merged ? rollouts : []).flatMap((each) => [...each.rollbackRecords.values()]),
        ].filter(isFile),
        draft.source,
      )
    ).values();
    // A merge cannot be refused for good, as the other side has committed already; nor can the way back.
    if (lacking && !merged && !draft.undoes) throw lacking;
    await majority.confirm();
    await replication.keepLosers([outcome, ...(merged?.revisions ?? [])], outcome.changes);

    const landmark = { id, time };
    const unchanged = draft.lastMutable === undefined ? (from?.lastMutable ?? null) : draft.lastMutable;
    const deployments = new Set(Array.from(outcome.changes.keys(), deploymentOf));
    const revision: Revision = {
      id,
      number,
      parents: [from?.id ?? [], merged?.head.id ?? []].flat(),
      time,
      origin: draft.origin,
      message: draft.message,
      saw: unseenIn(replica.seen, unionOf(draft.saw ?? {}, seenOf(id))),
      losers: outcome.losers,
      founding: from?.founding ?? (draft.cause === 'site' ? { ...landmark, bySite: true } : landmark),
      lastMutable: from && !peers.identity.immutable ? landmark : unchanged,
      ignore: draft.ignore ?? from?.ignore ?? { ...replica.rules, version: id },
      cause: draft.cause,
      minor,
      deployments: deployments.size > LIMITS.namedDeployments ? null : [...deployments],
      gated: rollout !== undefined,
      nodes: this.parts.gate.members,
      previous: draft.undoes && draft.undoes.id === from?.id ? from.previous : from && contentOf(from),
      undoes: draft.undoes,
      request: draft.request,
      ...attach(draft, from, {
        replica,
        id,
        time,
        changes: outcome.changes,
        deployments,
        gated: rollout !== undefined,
        isUndo: draft.undoes !== undefined,
      }),
    };
    // One that the other nodes would refuse would stop them for good.
    is.revision.parse(revision);
    try {
      await coordinator.fence(revision);
      await backingStores?.write({
        revision,
        changes: outcome.changes,
        merged: merged?.revisions ?? [],
        rollouts,
      });
      if (!isMaster(peers) || !coordinator.unchallenged)
        throw new DeploysyncError('not-master', 'this node is no longer the master');
      replica.advance(from?.id ?? null, [{ revision, changes: outcome.changes }], {
        rollouts,
        load: draft.load,
        alongside: () => {
          for (const other of merged?.revisions ?? []) replica.history.add(other);
          this.record(outcome);
        },
      });
    } catch (error) {
      // A store may hold the revision all the same, so its id must never name another.
      if (backingStores) this.#beginTerm();
      throw error;
    }
    this.#last = id;
    log.info({ revision: number, origin: draft.origin, change: draft.message }, 'committed');
    return revision;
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
