import { Cell, type Database } from '../../repository/index/database.js';
import type { Landmark } from '../../repository/index/revision.js';
import type { Problems } from '../../base/problems.js';
import type { Clock } from '../../base/clock.js';
import { type Announcer, followersOf, isMaster, masterPeer, type Peers } from './peers.js';

const NOISE_MS = 100;
const AGREEMENT_MS = 2_000;
const WARNING_MS = 5_000;

/** A node's clock, with a correction that makes it the cluster's. */
export class CorrectedTime {
  correctionMs = 0;
  readonly #founding: Cell<Landmark | null>;

  constructor(
    private readonly clock: Clock,
    database: Database,
  ) {
    this.#founding = new Cell<Landmark | null>(database, 'founded-at', null);
  }

  now(): number {
    return Math.round(this.clock.now() + this.correctionMs);
  }

  /** When a history was founded, by this node's own clock. Ask first when the node takes that history on. */
  foundedAt(founding: Landmark): number {
    const noted = this.#founding.value;
    if (noted?.id === founding.id) return noted.time;
    const time = founding.time - this.correctionMs;
    try {
      this.#founding.set({ id: founding.id, time });
    } catch {
      // The disk is full; the next call tries again.
    }
    return time;
  }
}

/**
 * The time that changes are dated in: the median of the members' clocks. Where too few are within
 * reach to outvote a wrong one, a node goes on with the correction that it last knew.
 */
export class ClusterTime extends CorrectedTime {
  readonly #saved: Cell<number>;
  readonly #announce: Announcer<'correctionMs'>;

  constructor(
    clock: Clock,
    private readonly peers: Peers,
    database: Database,
    private readonly problems: Problems,
  ) {
    super(clock, database);
    this.#announce = peers.claim('correctionMs');
    this.#saved = new Cell(database, 'clock-correction', 0);
    this.correctionMs = this.#saved.value;
    this.#announce({ correctionMs: this.correctionMs });
    peers.onChange(() => this.#update(), 'qualify');
  }

  #measure(): number {
    const master = masterPeer(this.peers);
    if (master) return master.connection.clockOffsetMs + master.announcement.correctionMs;
    if (!isMaster(this.peers)) return this.correctionMs;
    const offsets = [0, ...followersOf(this.peers).map((peer) => peer.connection.clockOffsetMs)].sort(
      (a, b) => a - b,
    );
    const median = offsets[offsets.length >> 1] ?? 0;
    const agreeing = offsets.filter((offset) => Math.abs(offset - median) < AGREEMENT_MS).length;
    if (agreeing < 2 || agreeing * 2 <= offsets.length) return this.correctionMs;
    return offsets.length === 2 ? 0 : median;
  }

  #update(): void {
    const measured = this.#measure();
    if (Math.abs(measured - this.correctionMs) > NOISE_MS)
      this.correctionMs = Math.abs(measured) > NOISE_MS ? measured : 0;
    this.#announce({ correctionMs: this.correctionMs });
    if (Math.abs(this.correctionMs) > WARNING_MS) {
      const gap = `${Math.round(Math.abs(this.correctionMs) / 1000)} s ${this.correctionMs > 0 ? 'behind' : 'ahead of'}`;
      this.problems.report(
        'clock',
        'clock-offset',
        `this node's clock is ${gap} the cluster's; changes are dated in cluster time, but check its NTP`,
      );
    } else this.problems.clear('clock');
    try {
      if (Math.abs(this.#saved.value - this.correctionMs) > AGREEMENT_MS) this.#saved.set(this.correctionMs);
    } catch {
      // The disk is full; the next heartbeat tries again.
    }
  }
}
