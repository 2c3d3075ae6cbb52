import { z } from 'zod';
import { abridge } from '../base/abridge.js';
import { LIMITS } from '../base/limits.js';
import { sameJson } from '../base/same-json.js';
import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import { gossip, sharedEntry } from '../cluster/membership/gossip.js';
import type { Peer, Peers } from '../cluster/membership/peers.js';
import { checkPlan, NO_CHECKS, progress, type CheckPlan, type Progress } from '../cluster/release-schemas.js';
import { reason, time } from '../cluster/value-schemas.js';
import type { Database } from '../repository/index/database.js';
import { SharedMap, type SharedEntry } from '../repository/index/shared-map.js';
import { sequenceOf, type Version } from '../repository/version.js';
import { joinProgress } from './evidence.js';

export const notice = z.object({ by: reason, time, message: reason.nullable(), until: time.nullable() });
/** Who froze the cluster or took a node out, when and why. */
export type Notice = z.infer<typeof notice>;

const entry = z.object({
  notice: notice.optional(),
  checks: checkPlan.optional(),
  verdict: z.object({ passed: z.boolean(), progress }).optional(),
});
type Entry = z.infer<typeof entry>;

/** How a rollout ended. One that has not passed was rolled back, or a later one took it over. */
export interface Verdict {
  readonly passed: boolean;
  readonly progress: Progress;
  /** Each side of a partition has ended it. */
  readonly joined: boolean;
}

const VERDICT_REASON_CHARS = 500;

function oldVerdicts(entries: SharedEntry<Entry>[]): SharedEntry<Entry>[] {
  const numberOf = ({ value }: SharedEntry<Entry>) => sequenceOf(value.verdict?.progress.id ?? '');
  return entries
    .filter(({ value }) => value.verdict)
    .sort((a, b) => numberOf(b) - numberOf(a) || (a.key < b.key ? -1 : 1))
    .slice(LIMITS.verdictsStored);
}

/**
 * What every node knows of releases, though it is no revision: a freeze, maintenance, which members have
 * checks, and how rollouts ended. It outlives restarts and masters.
 */
export class ReleaseLog {
  readonly #map: SharedMap<Entry>;
  /** Resolves once this node knows what the peer has announced. */
  readonly learnFrom: (peer: Peer, evenUnannounced?: boolean) => Promise<void>;
  #verdicts?: { seen: object; byId: Map<Version, Verdict> };

  constructor(
    private readonly parts: { database: Database; peers: Peers; time: ClusterTime; newId: () => string },
  ) {
    this.#map = new SharedMap(parts.database, 'release', parts.newId(), oldVerdicts);
    this.learnFrom = gossip(parts.peers, 'releaseMark', this.#map, sharedEntry(entry));
  }

  /** A new object after every change. */
  get seen() {
    return this.#map.seen;
  }

  #notice(key: string): Notice | null {
    const found = this.#map.get(key)?.notice;
    return found && (found.until ?? Infinity) > this.parts.time.now() ? found : null;
  }

  /** Ranked by time, so that of two sides of a partition the later word stands. */
  #set(key: string, value: Entry): void {
    this.#map.set(key, value, this.parts.time.now());
  }

  get freeze(): Notice | null {
    return this.#notice('freeze');
  }

  maintenanceOf(node: string): Notice | null {
    return this.#notice(`maintenance ${node}`);
  }

  /** With no node, of the freeze. Null ends it. */
  setNotice(node: string | null, given: Notice | null): void {
    this.#set(node === null ? 'freeze' : `maintenance ${node}`, { notice: given ?? undefined });
  }

  /** As it is, or as it was when the node was last within reach. */
  checksOf(node: string): CheckPlan {
    const { peers } = this.parts;
    const present = node === peers.identity.name ? peers : peers.get(node);
    return present?.identity.checks ?? this.#map.get(`checks ${node}`)?.checks ?? NO_CHECKS;
  }

  rememberChecks({ name, checks }: Peer['identity']): void {
    const known = this.#map.get(`checks ${name}`)?.checks ?? NO_CHECKS;
    if (!sameJson(known, checks)) this.#set(`checks ${name}`, { checks });
  }

  get verdicts(): ReadonlyMap<Version, Verdict> {
    if (this.#verdicts?.seen === this.seen) return this.#verdicts.byId;
    const byId = new Map<Version, Verdict>();
    for (const { value } of this.#map.entries()) {
      if (!value.verdict) continue;
      const { passed, progress: own } = value.verdict;
      const other = byId.get(own.id);
      byId.set(own.id, {
        passed: passed || (other?.passed ?? false),
        progress: other ? joinProgress(other.progress, own) : own,
        joined: other !== undefined,
      });
    }
    this.#verdicts = { seen: this.seen, byId };
    return byId;
  }

  /** Each master has its own key, so that no side's evidence overwrites another's. */
  recordVerdict(final: Progress, passed: boolean): void {
    const results = final.results.map((result) => ({
      ...result,
      reason: result.reason && abridge(result.reason, VERDICT_REASON_CHARS),
    }));
    this.#set(`verdict ${final.id} ${this.parts.peers.identity.nodeId}`, {
      verdict: { passed, progress: { ...final, results } },
    });
  }
}
