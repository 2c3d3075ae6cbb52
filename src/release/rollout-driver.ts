import { Listeners } from '../base/listeners.js';
import type { Clock } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import {
  isMaster,
  masterPeer,
  relatedPeers,
  type Announcer,
  type Peer,
  type Peers,
} from '../cluster/membership/peers.js';
import { NO_ROLLOUTS, type Progress } from '../cluster/release-schemas.js';
import type { Replication } from '../cluster/transfer/replication.js';
import type { Master } from '../master/master.js';
import type { Database } from '../repository/index/database.js';
import type { OpenRollout } from '../repository/index/open-rollouts.js';
import type { Replica } from '../repository/index/replica.js';
import { hasSeen, sequenceOf, type Version } from '../repository/version.js';
import type { RolloutSettings } from './batches.js';
import { joinProgress, nodesWith, noProgress, reopens } from './evidence.js';
import type { ProgressLog } from './progress-log.js';
import { isOrder, type ReleaseGate } from './release-gate.js';
import type { ReleaseLog } from './release-log.js';
import { asReopened } from './reopen.js';
import { NOT_LEADING, step, type Failure, type MasterEffect, type MasterEvent } from './rollout-machine.js';
import type { NodeView, RolloutView } from './rollout-machine.js';
import { undo } from './undo.js';

export interface RolloutDriverParts {
  readonly database: Database;
  readonly peers: Peers;
  readonly replica: Replica;
  readonly replication: Replication;
  readonly master: Master;
  readonly gate: ReleaseGate;
  readonly releaseLog: ReleaseLog;
  readonly progressLog: ProgressLog;
  readonly clock: Clock;
  readonly log: Log;
  readonly rollout: RolloutSettings;
  readonly failureTimeoutMs: number;
}

export interface RolloutEnd {
  readonly revision: number;
  readonly state: 'healthy' | 'rolled-back' | 'superseded';
  readonly reason: string | null;
}

const UNDO_RETRY_MS = 100;
const MOST_UNTOLD_ENDS = 100;

/** On the master, feeds the rollout machine and performs its effects. On the others, follows what the master decides. */
export class RolloutDriver {
  readonly #announce: Announcer<'rollouts'>;
  readonly ended = new Listeners<[RolloutEnd]>();
  readonly #undoing = new Set<Version>();
  readonly #checkers = new WeakMap<OpenRollout, { mark: string; names: string[] }>();
  #state = NOT_LEADING;
  #leading = false;
  #open: readonly Version[];
  /** They have left the records, and this node has yet to hear how they ended. */
  #ending: Version[] = [];
  #closed: readonly Version[] = [];
  #verdictsRead?: object;

  constructor(private readonly parts: RolloutDriverParts) {
    this.#announce = parts.peers.claim('rollouts');
    this.#open = [...parts.progressLog.ids, ...parts.replica.rollouts.terms.map(({ id }) => id)];
  }

  /** Listens, decides, acts, announces: in that order. */
  update(): void {
    const { peers, replica, progressLog, releaseLog, clock, log } = this.parts;
    const leading = isMaster(peers);
    try {
      for (const { identity } of leading ? [peers, ...relatedPeers(peers)] : [])
        releaseLog.rememberChecks(identity);
      if (leading) this.#reopen();
    } catch (error) {
      log.debug({ reason: messageOf(error) }, 'cannot note what the nodes say of releases yet');
    }
    for (const heard of this.#heard()) progressLog.note(heard.id, heard);
    if (leading && !this.#leading) {
      const inherited = replica.rollouts.terms.map(({ id }) => id);
      this.#step({ type: 'elected', nowMs: clock.monotonic(), inherited });
    }
    this.#leading = leading;
    const hasTurns = ({ announcement }: Pick<Peer, 'announcement'>) => announcement.service.turns.length > 0;
    if (
      leading &&
      (replica.rollouts.any || hasTurns(peers) || peers.all().some(hasTurns) || this.#state.leases.length > 0)
    )
      this.#step(this.#news());
    else this.#state = NOT_LEADING;
    this.#noteEnds();
    this.#tell();
  }

  #heard(): Progress[] {
    return relatedPeers(this.parts.peers).flatMap(({ announcement }) => announcement.rollouts.progress);
  }

  #step(event: MasterEvent): void {
    const { rollout, failureTimeoutMs, log } = this.parts;
    const { state, effects } = step(this.#state, event, { ...rollout, failureTimeoutMs });
    this.#state = state;
    for (const effect of effects) {
      try {
        this.#perform(effect);
      } catch (error) {
        // The next news brings the same effect.
        log.debug({ reason: messageOf(error) }, 'cannot end a rollout yet');
      }
    }
  }

  #perform(effect: MasterEffect): void {
    const { database, replica, progressLog, releaseLog } = this.parts;
    const { id } = effect;
    if (effect.type === 'admit') return progressLog.note(id, { admitted: effect.nodes });
    if (effect.type === 'roll-back') return this.#rollBack(id, effect.failures);
    database.transaction(() => {
      releaseLog.recordVerdict(progressLog.of(id), true);
      replica.rollouts.close([id]);
    });
  }

  #rollBack(id: Version, failures: readonly Failure[]): void {
    const { master, progressLog, log, clock } = this.parts;
    if (this.#undoing.has(id)) return;
    this.#undoing.add(id);
    const { aborted } = progressLog.of(id);
    master
      .commitNow((committer) => undo(this.parts, committer, { id, failures, aborted }))
      .catch((error: unknown) => log.warn({ reason: messageOf(error) }, 'cannot roll back yet'))
      .finally(() => clock.after(UNDO_RETRY_MS, () => this.#undoing.delete(id)));
  }

  #news(): MasterEvent {
    const { peers, replica, releaseLog, clock } = this.parts;
    const viewOf = ({ identity, announcement }: Pick<Peer, 'identity' | 'announcement'>): NodeView => ({
      ...announcement.service,
      name: identity.name,
      member: announcement.master === peers.identity.name && !releaseLog.maintenanceOf(identity.name),
      turnMs: identity.gateMs ?? 0,
    });
    return {
      type: 'news',
      nowMs: clock.monotonic(),
      nodes: [peers, ...relatedPeers(peers)].map(viewOf),
      rollouts: replica.rollouts.all().map((rollout) => this.#viewOf(rollout)),
      writable: peers.announcement.writable,
    };
  }

  #viewOf(rollout: OpenRollout): RolloutView {
    const { replica, gate, releaseLog, progressLog } = this.parts;
    const { id, canary, rollbackRecords } = rollout;
    const mark = JSON.stringify(gate.members.map((name) => [name, releaseLog.checksOf(name)]));
    if (this.#checkers.get(rollout)?.mark !== mark)
      this.#checkers.set(rollout, { mark, names: gate.checkersOf([...rollbackRecords.keys()]) });
    const checkers = this.#checkers.get(rollout)?.names ?? [];
    const { origin = '', cause } = replica.history.outline(id) ?? {};
    const needsPass = checkers.length > 0;
    return {
      id,
      canary,
      origin,
      checkers,
      needsPass,
      patient: !isOrder(cause),
      progress: progressLog.of(id),
    };
  }

  /** That one side of a partition has finished a rollout excuses the other from nothing. */
  #reopen(): void {
    const { replica, releaseLog, rollout: settings, log } = this.parts;
    const { verdicts } = releaseLog;
    const again = this.#heard().flatMap((heard) => {
      const verdict = verdicts.get(heard.id);
      const isNew = verdict?.passed && !this.#closed.includes(heard.id) && reopens(verdict.progress, heard);
      return isNew ? heard.id : [];
    });
    for (const [id, { passed, joined, progress }] of this.#verdictsRead === verdicts ? [] : verdicts)
      if (passed && joined && nodesWith(progress, 'failed').length > settings.maxFailures) again.push(id);
    for (const id of again) {
      const rollout = !replica.rollouts.has(id) && !replica.history.undoing(id) && asReopened(replica, id);
      if (!rollout) continue;
      replica.rollouts.open(rollout);
      log.info({ revision: sequenceOf(id) }, 'the rollout goes on with the nodes that were cut off');
    }
    this.#verdictsRead = verdicts;
  }

  #noteEnds(): void {
    const { replica, progressLog, releaseLog, log } = this.parts;
    const open = replica.rollouts.terms.map(({ id }) => id);
    for (const id of new Set(this.#open)) {
      if (open.includes(id)) continue;
      const [final, verdict] = [progressLog.of(id), releaseLog.verdicts.get(id)];
      try {
        if (this.#leading && final !== verdict?.progress)
          releaseLog.recordVerdict(final, verdict?.passed ?? false);
      } catch {
        // The disk is full. The revision's fate is in history, and only its evidence is lost.
      }
      progressLog.forget(id);
      this.#ending.push(id);
    }
    this.#open = open;
    this.#ending = this.#ending.slice(-MOST_UNTOLD_ENDS).filter((id) => {
      const [reason, verdict] = [replica.history.undoing(id)?.undoes?.reason, releaseLog.verdicts.get(id)];
      if (reason === undefined && !verdict) return true;
      const state = reason === undefined ? (verdict?.passed ? 'healthy' : 'superseded') : 'rolled-back';
      log.info({ revision: sequenceOf(id), state }, 'a rollout has ended');
      this.ended.tell({ revision: sequenceOf(id), state, reason: reason ?? null });
      return false;
    });
  }

  #tell(): void {
    const { peers, replica, progressLog } = this.parts;
    const open = replica.rollouts.terms;
    const all = open.map(({ id }) => progressLog.of(id));
    if (!this.#leading) {
      const masters = masterPeer(peers)?.announcement.rollouts.progress ?? [];
      const progress = all.filter((own) => {
        const known = masters.find(({ id }) => id === own.id) ?? noProgress(own.id);
        return joinProgress(known, own) !== known;
      });
      this.#closed = [];
      return this.#announce({ rollouts: { ...NO_ROLLOUTS, open, progress } });
    }
    const elsewhere = relatedPeers(peers).flatMap(({ announcement }) => announcement.rollouts.open);
    this.#closed = [...new Set(elsewhere.map(({ id }) => id))].filter(
      (id) => hasSeen(replica.seen, id) && !replica.rollouts.has(id),
    );
    const grants = this.#state.leases.map(({ node, turn, go }) => ({ node, turn, go }));
    const { pauses } = this.#state;
    this.#announce({ rollouts: { open, progress: all, grants, pauses, closed: this.#closed } });
  }

  /** Call with the records level with the master's. Takes over what it has reopened, and ends what it has ended; true if there was any. */
  async follow(master: Peer): Promise<boolean> {
    const { replica, replication, releaseLog } = this.parts;
    const { rollouts: news, head } = master.announcement;
    await releaseLog.learnFrom(master);
    if (head?.id !== replica.headId) return false;
    replica.rollouts.close(news.closed);
    const lacking = news.open.some(({ id, basis }) => replica.rollouts.get(id)?.basis !== basis);
    if (lacking) await replication.pullRollouts(master);
    return lacking || news.closed.length > 0;
  }
}
