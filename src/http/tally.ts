import type { Traffic } from '../cluster/transfer/traffic.js';
import type { Releases } from '../release/releases.js';
import type { ChangeKind, DecisionLog } from '../repository/index/decision-log.js';
import type { Cause } from '../repository/index/revision.js';
import { hasSeen } from '../repository/version.js';
import { SyncLag, type SyncLagParts } from './sync-lag.js';

export interface TallyParts extends SyncLagParts {
  readonly traffic: Traffic;
  readonly releases: Releases;
  readonly decisionsAtStart: Pick<DecisionLog, 'seen' | 'mark'>;
}

function countIn<Key>(counts: Map<Key, number>, key: Key): void {
  counts.set(key, (counts.get(key) ?? 0) + 1);
}

/** What this node has seen happen since its start. Plain numbers, since prom-client loads only at the first scrape. */
export class Tally {
  readonly startedAtMs = Date.now();
  readonly traffic: Traffic;
  readonly lag: SyncLag;
  readonly revisions = new Map<Cause, number>();
  readonly decisions = { accepted: new Map<ChangeKind, number>(), rejected: new Map<ChangeKind, number>() };
  readonly rollouts = { healthy: 0, 'rolled-back': 0 };
  elections = 0;
  #master: string | null = null;
  #counted: Pick<DecisionLog, 'seen' | 'mark'>;

  constructor(parts: TallyParts) {
    const { peers, replica, releases } = parts;
    const { seen, mark } = parts.decisionsAtStart;
    this.traffic = parts.traffic;
    this.lag = new SyncLag(parts);
    this.#counted = { seen, mark };
    replica.onAdvance(({ cause, undoes }) => {
      countIn(this.revisions, cause);
      // Not by the rollout's end: a node whose turn had not come may learn of a revision and its undoing at once.
      if (undoes) this.rollouts['rolled-back'] += 1;
    });
    releases.rollouts.ended.add(({ state }) => state === 'healthy' && (this.rollouts.healthy += 1));
    peers.onChange(() => {
      const { master } = peers.announcement;
      if (master !== null && master !== this.#master) this.elections += 1;
      this.#master = master;
    }, 'observe');
  }

  /** Adds those that the log has gained. It reads only as far back as they lie. */
  countDecisions(log: DecisionLog): void {
    let fresh = log.mark - this.#counted.mark;
    for (const { id, kind, accepted } of fresh > 0 ? log.newestFirst() : []) {
      if (hasSeen(this.#counted.seen, id)) continue;
      countIn(this.decisions[accepted ? 'accepted' : 'rejected'], kind);
      if (--fresh === 0) break;
    }
    this.#counted = { seen: log.seen, mark: log.mark };
  }
}
