import type { Clock } from '../base/clock.js';
import { followersOf, isMaster, masterPeer, type Peer, type Peers } from '../cluster/membership/peers.js';
import type { Attempt } from '../cluster/schemas.js';
import { messageOf } from '../base/errors.js';
import type { Replica } from '../repository/index/replica.js';
import type { NodeFailure, Rollout } from '../repository/index/trial.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { advance, isUnderWay, type Participant } from './batches.js';

export interface RolloutSettings {
  /** Infinity for all nodes at once. */
  readonly batchSize: number;
  readonly maxFailures: number;
}

export interface RolloutParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly clock: Clock;
  readonly log: Log;
  readonly rollout: RolloutSettings;
  readonly failureTimeoutMs: number;
  readonly undo: (rollout: Rollout) => Promise<void>;
}

type Node = Pick<Peer, 'identity' | 'announcement'>;

/** What a master has seen of one node since it began to lead a rollout. */
interface Watch {
  readonly admittedAtMs: number;
  seenAtMs: number;
  attempt: Attempt | null;
}

const LEAST_ABSENCE_MS = 5_000;
const UNDO_RETRY_MS = 100;

/** On the master, takes a head that is on trial through the nodes; on the others, keeps a copy of how far it is. */
class Rollouts {
  #leading?: { revision: string; sinceMs: number; watches: Map<string, Watch> };
  #inheritedUntilMs = 0;
  #undoing = false;

  constructor(private readonly parts: RolloutParts) {}

  update(): void {
    const { peers, replica, clock, log, failureTimeoutMs } = this.parts;
    const { trial } = replica;
    const own = trial.rollout;
    if (!isMaster(peers)) {
      this.#leading = undefined;
      this.#inheritedUntilMs = own ? clock.monotonic() + failureTimeoutMs : 0;
    }
    if (own) {
      trial.update(isMaster(peers) ? this.#lead(this.#withFailures(own)) : this.#follow(own));
      if (!trial.rollout) log.info({ revision: replica.head?.number }, 'the rollout has passed');
    }
    peers.announce({ rollout: isMaster(peers) ? trial.rollout : null });
  }

  #attemptOf({ announcement: { attempt } }: Node): Attempt | null {
    return attempt?.revision === this.parts.replica.headId ? attempt : null;
  }

  #holdsPassed({ announcement: { head } }: Node): boolean {
    return head?.id === this.parts.replica.headId && !head.onTrial;
  }

  /** Any node notes a failure that it hears of, in case the failed node and the master go together. */
  #withFailures(rollout: Rollout, more: readonly NodeFailure[] = []): Rollout {
    const { peers } = this.parts;
    const announced = [peers, ...peers.all()].flatMap((node) => {
      const { stage, reason } = this.#attemptOf(node) ?? {};
      return stage === 'failed' || stage === 'unhealthy'
        ? [{ node: node.identity.name, reason: reason ?? '' }]
        : [];
    });
    const all = [...more, ...rollout.failures, ...announced];
    return { ...rollout, failures: [...new Map(all.map((failure) => [failure.node, failure])).values()] };
  }

  #follow(own: Rollout): Rollout | null {
    const master = masterPeer(this.parts.peers);
    if (master && this.#holdsPassed(master)) return null;
    const masters = master?.announcement.rollout;
    return this.#withFailures(masters?.revision === own.revision ? masters : own, own.failures);
  }

  #undo(rollout: Rollout): Rollout {
    const { undo, log, clock } = this.parts;
    if (this.#undoing) return rollout;
    this.#undoing = true;
    undo(rollout)
      .catch((error: unknown) => log.warn({ reason: messageOf(error) }, 'cannot roll back yet'))
      .finally(() => clock.after(UNDO_RETRY_MS, () => (this.#undoing = false)));
    return rollout;
  }

  /** The nodes that can take part. One that went away in its turn is waited for a little, as it may be restarting. */
  #participants(rollout: Rollout, watches: Map<string, Watch>): { nodes: Participant[]; vanished: string[] } {
    const { peers, clock, failureTimeoutMs } = this.parts;
    const now = clock.monotonic();
    for (const name of rollout.admitted)
      if (!watches.has(name)) watches.set(name, { admittedAtMs: now, seenAtMs: now, attempt: null });
    const present = [peers, ...followersOf(peers)].filter(
      (node) => node.announcement.staged !== null && !this.#holdsPassed(node),
    );
    const nodes = present.map((node): Participant => {
      const { name, gateMs } = node.identity;
      const [watch, attempt] = [watches.get(name), this.#attemptOf(node)];
      if (watch) Object.assign(watch, { seenAtMs: now, attempt });
      const lateMs = now - (watch?.admittedAtMs ?? Infinity) - (gateMs ?? 0);
      if (lateMs > LIMITS.rolloutNodeMs) return { name, stage: attempt?.stage, overdue: 'finishing' };
      return { name, stage: attempt?.stage, overdue: lateMs > LIMITS.stagingWaitMs ? 'staging' : undefined };
    });
    const vanished: string[] = [];
    for (const [name, { seenAtMs, attempt }] of watches) {
      if (
        present.some(({ identity }) => identity.name === name) ||
        !(rollout.released.includes(name) || attempt) ||
        !isUnderWay(attempt?.stage)
      )
        continue;
      if (now - seenAtMs < Math.max(LEAST_ABSENCE_MS, 2 * failureTimeoutMs))
        nodes.push({ name, stage: 'checking' });
      else vanished.push(name);
    }
    return { nodes, vanished };
  }

  #lead(rollout: Rollout): Rollout | null {
    const { peers, replica, clock, rollout: settings } = this.parts;
    const now = clock.monotonic();
    if (this.#leading?.revision !== rollout.revision)
      this.#leading = { revision: rollout.revision, sinceMs: now, watches: new Map() };
    if (rollout.failures.length > settings.maxFailures) return this.#undo(rollout);
    // A new master does not know its followers yet.
    if (now < this.#inheritedUntilMs || !peers.announcement.writable) return rollout;
    const { watches, sinceMs } = this.#leading;
    const { nodes, vanished } = this.#participants(rollout, watches);
    const passedElsewhere = peers.all().some((peer) => this.#holdsPassed(peer));
    if (passedElsewhere && !nodes.some(({ stage }) => stage === 'checking')) return null;
    const proven = [...watches.values()].some(({ attempt }) => attempt?.stage === 'healthy');
    // One batch may die by chance. A release that takes its hosts down must not get them all.
    if (!proven && vanished.length > settings.batchSize)
      return this.#undo({
        ...rollout,
        failures: vanished.map((node) => ({ node, reason: 'it went away while it tried the revision' })),
      });
    const next = advance(rollout, nodes, replica.head?.origin ?? '', settings.batchSize);
    if (next !== 'done') return next;
    if (proven || rollout.failures.length > 0 || nodes.some(({ stage }) => stage === 'healthy')) return null;
    // No node has given a verdict. Those that are still starting get some time to.
    if (now - sinceMs < LIMITS.stagingWaitMs) return rollout;
    const leftOut = [...watches].flatMap(([node, { attempt }]) =>
      attempt?.stage === 'left-out'
        ? [{ node, reason: `it could not try the revision: ${attempt.reason ?? ''}` }]
        : [],
    );
    // An edit is on its node's disk already, and the next edit there is what keeps it from being tried.
    const edited = replica.head?.cause === 'edit' || replica.head?.cause === 'merge';
    return edited || leftOut.length === 0 ? null : this.#undo({ ...rollout, failures: leftOut });
  }
}

export function runRollouts(parts: RolloutParts): void {
  const rollouts = new Rollouts(parts);
  parts.peers.onChange(() => rollouts.update());
}
