import type { Losers, Revision } from '../../repository/index/revision.js';
import { jsonBytes } from '../../base/json-bytes.js';
import { LIMITS } from '../../base/limits.js';

export function distinctLosers(revisions: readonly Pick<Revision, 'losers'>[]): Losers[] {
  const all = revisions.flatMap(({ losers }) => losers);
  return [...new Map(all.map((losers) => [JSON.stringify(losers), losers])).values()];
}

/**
 * As much of a history as another replica takes over at once. Every revision repeats the expiries, the
 * ignore rules and the gaps, so a count alone does not bound it.
 */
export class RevisionBundle {
  /** The limit that has left a revision out. */
  cutBy: 'count' | 'bytes' | null = null;
  readonly #taken: Revision[] = [];
  readonly #leftOut: Pick<Revision, 'losers'>[] = [];

  constructor(private roomBytes: number = LIMITS.historyBytesSent) {}

  /** The most wanted first. Once the bundle is cut, only those with losers matter. */
  add(revision: Revision): void {
    if (this.#taken.length >= LIMITS.revisionsSent) this.cutBy = 'count';
    if (!this.cutBy && (this.roomBytes -= jsonBytes(revision) + 1) < 0 && this.#taken.length > 0)
      this.cutBy = 'bytes';
    if (this.cutBy) this.#leftOut.push({ losers: revision.losers });
    else this.#taken.push(revision);
  }

  /** The last stands for those left out, so that a node still keeps what lost a conflict in them. */
  get revisions(): Revision[] {
    const last = this.#taken.at(-1);
    if (!last || !this.cutBy) return this.#taken;
    return this.#taken.with(-1, { ...last, losers: distinctLosers([last, ...this.#leftOut]) });
  }
}
