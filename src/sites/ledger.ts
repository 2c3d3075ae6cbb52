import { z } from 'zod';
import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import { gossip, sharedEntry } from '../cluster/membership/gossip.js';
import type { Peers } from '../cluster/membership/peers.js';
import * as is from '../cluster/schemas.js';
import type { SiteStatus } from '../cluster/schemas.js';
import type { Database } from '../repository/index/database.js';
import { Knowledge, type KnowledgeData } from '../repository/index/knowledge.js';
import type { Founding } from '../repository/index/revision.js';
import { SharedMap } from '../repository/index/shared-map.js';

export type Counters = z.infer<typeof is.siteCounters>;

interface Facts {
  readonly offline?: boolean;
  /** It is not listed until it calls again. The rest stays, so that it is then held to the history that it had. */
  readonly gone?: boolean;
  /** The last full state transfer that was asked for. */
  readonly push?: SiteStatus['push'];
  /** What it last said that it has. If this lags, tombstones only stay longer. */
  readonly confirmed?: KnowledgeData;
  /** The histories of it whose changes are taken. */
  readonly foundings?: readonly Founding[];
  readonly counters?: Counters;
}

const facts: z.ZodType<Facts> = z.object({
  offline: z.boolean().optional(),
  gone: z.boolean().optional(),
  push: is.siteStatus.shape.push.optional(),
  confirmed: is.knowledge.optional(),
  foundings: z.array(is.founding).optional(),
  counters: is.siteCounters.optional(),
});

export const NO_COUNTS: Counters = { discards: 0, conflicts: { localWon: 0, remoteWon: 0, merged: 0 } };

/** What this site's master knows of the others. Every node has a copy, for the next master. */
export class Ledger {
  readonly #map: SharedMap<Facts>;
  readonly #knowledge = new WeakMap<KnowledgeData, Knowledge>();
  readonly #nothing = new Knowledge();

  constructor(
    private readonly parts: { database: Database; peers: Peers; time: ClusterTime; newId: () => string },
  ) {
    this.#map = new SharedMap(parts.database, 'sites', parts.newId());
    gossip(parts.peers, 'siteMark', this.#map, sharedEntry(facts));
  }

  // Each fact is an entry of its own, so that a master that is cut off cannot undo an order by counting.
  get<Fact extends keyof Facts>(site: string, fact: Fact): Facts[Fact] {
    return this.#map.get(`${fact} ${site}`)?.[fact];
  }

  set<Fact extends keyof Facts>(site: string, fact: Fact, value: Facts[Fact]): void {
    if (JSON.stringify(value) !== JSON.stringify(this.get(site, fact)))
      this.#map.set(`${fact} ${site}`, { [fact]: value }, this.parts.time.now());
  }

  /** Those that have called with content, and are not forgotten. */
  get sites(): string[] {
    return this.#map
      .entries()
      .flatMap(({ key, value }) => (value.foundings ? key.slice(key.indexOf(' ') + 1) : []))
      .filter((site) => !this.get(site, 'gone'));
  }

  /** The same object for as long as it holds. */
  confirmedBy(site: string): Knowledge {
    const data = this.get(site, 'confirmed');
    if (!data) return this.#nothing;
    const knowledge = this.#knowledge.get(data) ?? new Knowledge(data);
    this.#knowledge.set(data, knowledge);
    return knowledge;
  }

  count(site: string, discards: number, outcomes: readonly (keyof Counters['conflicts'])[]): void {
    const before = this.get(site, 'counters') ?? NO_COUNTS;
    const conflicts = { ...before.conflicts };
    for (const outcome of outcomes) conflicts[outcome] += 1;
    this.set(site, 'counters', { discards: before.discards + discards, conflicts });
  }
}
