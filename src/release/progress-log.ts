import type { Peers } from '../cluster/membership/peers.js';
import type { Progress } from '../cluster/release-schemas.js';
import { Cell, type Database } from '../repository/index/database.js';
import type { Replica } from '../repository/index/replica.js';
import type { Version } from '../repository/version.js';
import { joinProgress, noProgress } from './evidence.js';
import type { ReleaseLog } from './release-log.js';

/** This node's copy of how far each open rollout has come, so that any node can succeed the master. */
export class ProgressLog {
  readonly #cell: Cell<readonly Progress[]>;
  readonly #known: Map<Version, Progress>;

  constructor(
    private readonly parts: {
      database: Database;
      replica: Replica;
      releaseLog: ReleaseLog;
      peers: Peers;
    },
  ) {
    this.#cell = new Cell<readonly Progress[]>(parts.database, 'rollout-progress', []);
    this.#known = new Map(this.#cell.value.map((progress) => [progress.id, progress]));
  }

  /** Of any revision, open or ended. */
  of(id: Version): Progress {
    const own = this.#known.get(id) ?? noProgress(id);
    const verdict = this.parts.releaseLog.verdicts.get(id);
    return verdict ? joinProgress(verdict.progress, own) : own;
  }

  /** It is ignored unless the rollout is open. */
  note(id: Version, news: Partial<Progress>): void {
    if (!this.parts.replica.rollouts.has(id)) return;
    const known = this.#known.get(id) ?? noProgress(id);
    const joined = joinProgress(known, { ...noProgress(id), ...news });
    if (joined === known) return;
    this.#known.set(id, joined);
    this.#save();
    this.parts.peers.changed();
  }

  forget(id: Version): void {
    if (this.#known.delete(id)) this.#save();
  }

  get ids(): Version[] {
    return [...this.#known.keys()];
  }

  #save(): void {
    try {
      this.#cell.set([...this.#known.values()]);
    } catch {
      // On a full disk it holds until the next start, when the peers tell it again.
    }
  }
}
