import type { Item } from '../item.js';
import { deploymentOf } from '../path.js';
import { covers, hasSeen, unionOf, unseenIn, type Seen } from '../version.js';

/** A deployment in which a site has not taken all that it has otherwise seen. */
export interface Gap {
  readonly deployment: string;
  /** For the terms in which it is behind, how far it has come. */
  readonly seen: Seen;
  /** What came failed its rollout here: `alone`, or beside other deployments that may be to blame. */
  readonly failed?: { readonly alone: boolean; readonly reason: string };
}

export interface KnowledgeData {
  readonly seen: Seen;
  readonly gaps: readonly Gap[];
}

/** In a replica's `Seen`, marks the terms that it knows of from other sites. They are no part of its history. */
const AFAR = 's';

export function markedAfar(seen: Seen): Seen {
  return Object.fromEntries(Object.entries(seen).map(([term, sequence]) => [AFAR + term, sequence]));
}

/** Which versions of items a replica has taken into account, from its own history and from other sites. */
export class Knowledge {
  readonly #gaps: Map<string, Gap>;
  readonly #seenIn = new Map<string, Seen>();

  constructor(readonly data: KnowledgeData = { seen: {}, gaps: [] }) {
    this.#gaps = new Map(data.gaps.map((gap) => [gap.deployment, gap]));
  }

  static ofReplica(seen: Seen, gaps: readonly Gap[] = []): Knowledge {
    const all: Record<string, number> = {};
    for (const [key, sequence] of Object.entries(seen)) {
      const term = key.startsWith(AFAR) ? key.slice(AFAR.length) : key;
      all[term] = Math.max(all[term] ?? 0, sequence);
    }
    // The replica's own history has no gaps.
    const closed = (gap: Gap) =>
      Object.fromEntries(
        Object.entries(gap.seen).map(([term, sequence]) => [term, Math.max(sequence, seen[term] ?? 0)]),
      );
    return new Knowledge({ seen: all, gaps: gaps.map((gap) => ({ ...gap, seen: closed(gap) })) });
  }

  gapIn(deployment: string): Gap | undefined {
    return this.#gaps.get(deployment);
  }

  seenIn(deployment: string): Seen {
    const gap = this.#gaps.get(deployment);
    if (!gap) return this.data.seen;
    const seen = this.#seenIn.get(deployment) ?? { ...this.data.seen, ...gap.seen };
    this.#seenIn.set(deployment, seen);
    return seen;
  }

  has({ relativePath, version }: Pick<Item, 'relativePath' | 'version'>): boolean {
    return hasSeen(this.#gaps.size === 0 ? this.data.seen : this.seenIn(deploymentOf(relativePath)), version);
  }

  covers(other: Knowledge): boolean {
    return (
      covers(this.data.seen, other.data.seen) &&
      [...this.#gaps.keys()].every((name) => covers(this.seenIn(name), other.seenIn(name)))
    );
  }

  /** After taking in all that `other` has, except in the `held` deployments, each with the failure to note. */
  with(other: Knowledge, held: ReadonlyMap<string, Gap['failed']> = new Map()): Knowledge {
    const seen = unionOf(this.data.seen, other.data.seen);
    const gaps = [...new Set([...this.#gaps.keys(), ...other.#gaps.keys(), ...held.keys()])].flatMap(
      (deployment) => {
        const own = this.seenIn(deployment);
        const reached = held.has(deployment) ? own : unionOf(own, other.seenIn(deployment));
        const behind = Object.keys(unseenIn(reached, seen)).map(
          (term) => [term, reached[term] ?? 0] as const,
        );
        const failed = held.has(deployment) ? held.get(deployment) : this.gapIn(deployment)?.failed;
        return behind.length > 0 ? [{ deployment, seen: Object.fromEntries(behind), failed }] : [];
      },
    );
    return new Knowledge({ seen, gaps });
  }
}
