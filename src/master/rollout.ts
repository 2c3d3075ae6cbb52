import type { Clock } from '../cluster/clock.js';
import { followersOf, isMaster, masterPeer, type Peer, type Peers } from '../cluster/peers.js';
import type { Attempt } from '../cluster/schemas.js';
import { messageOf } from '../repository/errors.js';
import type { Replica } from '../repository/index/replica.js';
import type { Rollout } from '../repository/index/trial.js';
import { LIMITS } from '../repository/limits.js';
import type { Log } from '../repository/log.js';

export interface RolloutSettings {
  /** Infinity for all nodes at once. */
  readonly batchSize: number;
  readonly maxFailures: number;
}

export interface Participant {
  readonly name: string;
  readonly stage?: Attempt['stage'];
  /** It has been in the batch for so long that the others switch without it, or go on without it. */
  readonly overdue?: 'staging' | 'finishing';
}

/**
 * The rollout's next state, from what the nodes say; `done` once all have had their turn. It is pure,
 * and asks nothing of the last master, so a successor goes on with it.
 */
export function advance(
  rollout: Rollout,
  nodes: readonly Participant[],
  origin: string,
  batchSize: number,
): Rollout | 'done' {
  const admitted = new Set([...rollout.admitted, ...nodes.flatMap(({ name, stage }) => (stage ? name : []))]);
  const batch = nodes.filter(
    ({ name, stage, overdue }) =>
      admitted.has(name) && overdue !== 'finishing' && [undefined, 'staged', 'checking'].includes(stage),
  );
  if (batch.length > 0) {
    const ready = batch.every(({ stage, overdue }) => stage ?? overdue);
    const released = new Set([...rollout.released, ...(ready ? batch.map(({ name }) => name) : [])]);
    return { ...rollout, admitted: [...admitted], released: [...released] };
  }
  // The origin of an edit has it on disk already.
  const next = nodes
    .map(({ name }) => name)
    .filter((name) => !admitted.has(name))
    .sort(
      (a, b) => Number(b === origin) - Number(a === origin) || a.localeCompare(b, 'en', { numeric: true }),
    )
    .slice(0, batchSize);
  return next.length > 0 ? { ...rollout, admitted: [...admitted, ...next] } : 'done';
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

/** On the master, takes a head that is on trial through the nodes; on the others, keeps a copy of how far it is. */
export function runRollouts(parts: RolloutParts): void {
  const { peers, replica, clock, log, rollout: settings } = parts;
  const { trial } = replica;
  /** What this node has seen of a rollout since it began to lead it. */
  let leading: { revision: string; sinceMs: number; admittedAtMs: Map<string, number> } | undefined;
  let inheritedUntilMs = 0;
  let undoing = false;

  const attemptOf = ({ announcement: { attempt } }: Node) =>
    attempt?.revision === trial.rollout?.revision ? attempt : null;

  // Any node notes a failure that it hears of, in case the failed node and the master go together.
  const withFailures = (rollout: Rollout, heard: Rollout['failures']): Rollout => {
    const announced = [peers, ...peers.all()].flatMap((node) => {
      const attempt = attemptOf(node);
      return attempt?.stage === 'failed' ? [{ node: node.identity.name, reason: attempt.reason ?? '' }] : [];
    });
    const all = [...heard, ...rollout.failures, ...announced];
    return { ...rollout, failures: [...new Map(all.map((failure) => [failure.node, failure])).values()] };
  };

  const participantOf = (node: Node, rollout: Rollout, admittedAtMs: Map<string, number>): Participant => {
    const { name, gateMs } = node.identity;
    if (rollout.admitted.includes(name) && !admittedAtMs.has(name)) admittedAtMs.set(name, clock.monotonic());
    const lateMs = clock.monotonic() - (admittedAtMs.get(name) ?? Infinity) - (gateMs ?? 0);
    const stage = attemptOf(node)?.stage;
    if (lateMs > LIMITS.rolloutNodeMs) return { name, stage, overdue: 'finishing' };
    return { name, stage, overdue: lateMs > LIMITS.stagingWaitMs ? 'staging' : undefined };
  };

  const lead = (rollout: Rollout): Rollout | null => {
    const now = clock.monotonic();
    if (leading?.revision !== rollout.revision)
      leading = { revision: rollout.revision, sinceMs: now, admittedAtMs: new Map() };
    if (rollout.failures.length > settings.maxFailures) {
      if (undoing) return rollout;
      undoing = true;
      parts
        .undo(rollout)
        .catch((error: unknown) => log.warn({ reason: messageOf(error) }, 'cannot roll back yet'))
        .finally(() => clock.after(100, () => (undoing = false)));
      return rollout;
    }
    // A new master does not know its followers yet.
    if (now < inheritedUntilMs || !peers.announcement.writable) return rollout;
    const { admittedAtMs, sinceMs } = leading;
    const nodes = [peers, ...followersOf(peers)]
      .filter(({ announcement }) => announcement.staged !== null)
      .map((node) => participantOf(node, rollout, admittedAtMs));
    const next = advance(rollout, nodes, replica.head?.origin ?? '', settings.batchSize);
    if (next !== 'done') return next;
    // With no verdict at all, nodes that are still starting get some time to give one.
    const judged = rollout.failures.length > 0 || nodes.some(({ stage }) => stage === 'healthy');
    return judged || now - sinceMs > LIMITS.stagingWaitMs ? null : rollout;
  };

  const follow = (own: Rollout): Rollout | null => {
    const masters = masterPeer(peers)?.announcement.rollout;
    return withFailures(masters?.revision === own.revision ? masters : own, own.failures);
  };

  peers.onChange(() => {
    const own = trial.rollout;
    if (!isMaster(peers)) {
      leading = undefined;
      inheritedUntilMs = own ? clock.monotonic() + parts.failureTimeoutMs : 0;
    }
    if (own) {
      const passed = peers
        .all()
        .some(({ announcement: { head } }) => head?.id === own.revision && !head.onTrial);
      if (passed) trial.update(null);
      else trial.update(isMaster(peers) ? lead(withFailures(own, [])) : follow(own));
      if (!trial.rollout) log.info({ revision: replica.head?.number }, 'the rollout has passed');
    }
    peers.announce({ rollout: isMaster(peers) ? trial.rollout : null });
  });
}
