import { masterPeer, type Peers } from '../cluster/membership/peers.js';
import type { Progress } from '../cluster/release-schemas.js';
import type { Replica } from '../repository/index/replica.js';
import type { Revision } from '../repository/index/revision.js';
import { isLive } from '../repository/item.js';
import type { Revisions } from './grid-cells.js';

/** How far back the grid looks for the revision that last changed a deployment, or for where a node stands. */
const MOST_REVISIONS = 200;

/** The place of `name` in a sorted list, or where it would go. */
function placeOf(sorted: readonly string[], name: string): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] ?? '') < name) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The deployments and the latest revisions. They are read once, and then follow the head by what each revision names. */
export class GridRows implements Revisions {
  #names?: string[];
  #namesAt: string | null = null;
  #line: Revision[] = [];

  constructor(
    private readonly replica: Replica,
    private readonly peers: Peers,
    private readonly progressOf: (id: string) => Progress,
  ) {}

  get head() {
    const master = masterPeer(this.peers);
    return master ? (master.announcement.head?.id ?? null) : this.replica.headId;
  }

  get rollouts() {
    return this.replica.rollouts.terms.map(({ id }) => this.progressOf(id));
  }

  /** The head, and the revisions that led to it. It ends at a merge, which changed different things on each side. */
  get #recent(): readonly Revision[] {
    const { head, history } = this.replica;
    if (this.#line[0]?.id === head?.id) return this.#line;
    const known = new Map(this.#line.map((revision) => [revision.id, revision]));
    this.#line = [];
    for (let revision = head ?? undefined; revision && this.#line.length < MOST_REVISIONS;) {
      this.#line.push(revision);
      const [parent, other] = revision.parents;
      revision = parent === undefined || other ? undefined : (known.get(parent) ?? history.get(parent));
    }
    return this.#line;
  }

  changedBy(id: string): readonly string[] | null {
    return (this.#recent.find((each) => each.id === id) ?? this.replica.history.get(id))?.deployments ?? null;
  }

  changedSince(id: string): readonly string[] | null {
    return this.head === this.replica.headId ? this.#recordedSince(id) : null;
  }

  #recordedSince(id: string): readonly string[] | null {
    if (id === this.replica.headId) return [];
    const names = new Set<string>();
    for (const { deployments, parents } of this.#recent) {
      if (deployments === null || parents.length !== 1) return null;
      for (const name of deployments) names.add(name);
      if (parents[0] === id) return [...names];
    }
    return null;
  }

  /** The revision that last changed it, if that is recent. */
  lastChange(name: string): Revision | undefined {
    const found = this.#recent.find(({ deployments }) => deployments?.includes(name) ?? true);
    return found?.deployments ? found : undefined;
  }

  /** Of the live deployments, sorted. */
  get names(): readonly string[] {
    const { replica } = this;
    const changed = this.#namesAt === null ? null : this.#recordedSince(this.#namesAt);
    const names = (this.#names = (changed && this.#names) ?? replica.deployments().sort());
    this.#namesAt = replica.headId;
    for (const name of changed ?? []) {
      const at = placeOf(names, name);
      names.splice(at, Number(names[at] === name), ...(isLive(replica.get(name)) ? [name] : []));
    }
    return names;
  }
}
