import { Cell, type Database } from '../index/database.js';
import { placedBelow, type Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { isLive, pathOfItem } from '../item.js';
import type { Plan, Retired } from '../workspace.js';
import type { Layout } from './layout.js';
import type { Finding } from './survey.js';

export interface RetiredVersionsParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly layout: Layout;
}

/**
 * The old versions that this node's app server has deleted by itself. They stay in the records and leave the
 * placement, so the node neither offers their removal nor has anything to apply.
 */
export class RetiredVersions implements Retired {
  readonly #names: Cell<readonly string[]>;

  constructor(private readonly parts: RetiredVersionsParts) {
    this.#names = new Cell<readonly string[]>(parts.database, 'retired-versions', []);
  }

  has(deployment: string): boolean {
    return this.#names.value.includes(deployment) && !this.parts.placement.has(deployment);
  }

  /** Whether what a survey has found in a deployment is the server's clean-up, finished or not. */
  explains(deployment: string, findings: readonly Finding[]): boolean {
    const { layout, placement, replica } = this.parts;
    if (!layout.oldVersions || findings.length === 0 || findings.some(({ observed }) => observed))
      return false;
    const placed = placement.get(deployment);
    if (!placed || !isLive(replica.get(deployment))) return false;
    return layout.oldVersions.isCleanedUp(deployment, placed.signature[3]);
  }

  add(deployment: string): void {
    const { database, placement } = this.parts;
    database.transaction(() => {
      for (const { item } of placedBelow(placement, deployment)) placement.delete(item.relativePath);
      placement.delete(deployment);
      this.#names.set([...new Set([...this.#names.value, deployment])]);
    });
  }

  dueBack(plans: readonly Plan[]): string[] {
    const { database, replica, placement, layout } = this.parts;
    const { value: known } = this.#names;
    if (known.length === 0) return [];
    const isWanted = (name: string) => isLive(replica.get(name)) || replica.rollouts.of(name) !== undefined;
    const names = known.filter((name) => this.has(name) && isWanted(name));
    if (names.length < known.length) this.#names.set(names);
    const present = new Set(
      placement.children('').flatMap(({ item }) => (isLive(item) ? pathOfItem(item) : [])),
    );
    for (const { deployment, targets } of plans)
      if (targets.has(deployment) && !names.includes(deployment))
        present[targets.get(deployment) ? 'add' : 'delete'](deployment);
    const live = names.filter((name) => isLive(replica.get(name)));
    const rivals = [...present, ...live];
    const due = live.filter((name) => !rivals.some((rival) => layout.oldVersions?.supersedes(rival, name)));
    const lacking = due.flatMap((name) => {
      const pending = new Set(replica.pending.in(name));
      return replica
        .subtree(name)
        .flatMap(({ relativePath }) => (pending.has(relativePath) ? [] : relativePath));
    });
    if (lacking.length > 0) database.transaction(() => replica.pending.add(lacking));
    return due;
  }
}
