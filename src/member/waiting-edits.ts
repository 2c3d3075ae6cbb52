import type { Problems } from '../base/problems.js';

/** The edits that wait on disk, unoffered, for a rollout of their deployment or for a freeze to end. So they hold up no other. */
export class WaitingEdits {
  /** With the reasons. */
  readonly #waiting = new Map<string, string>();
  /** They are to be scanned again, and stay as they are until then. */
  readonly #released = new Map<string, 'goes' | 'aborted'>();

  /** The deployments that each may point into, and so must not overtake. */
  readonly #follows = new Map<string, readonly string[]>();

  constructor(
    private readonly ownObstacleTo: (deployment: string) => string | null,
    private readonly problems: Problems,
  ) {}

  #obstacleAhead(deployment: string): string | null {
    for (const other of this.#follows.get(deployment) ?? []) {
      const reason = other === deployment ? null : this.ownObstacleTo(other);
      if (reason !== null) return `it may point into ${other}, and ${reason}`;
    }
    return null;
  }

  #obstacleTo(deployment: string): string | null {
    return this.ownObstacleTo(deployment) ?? this.#obstacleAhead(deployment);
  }

  get deployments(): string[] {
    return [...this.#waiting.keys()];
  }

  has(deployment: string): boolean {
    return this.#waiting.has(deployment) || this.#released.has(deployment);
  }

  get any(): boolean {
    return this.#waiting.size + this.#released.size > 0;
  }

  /**
   * Has those of the deployments wait that must, and says if there are any. Call it on the master's word: an edit that
   * changes nothing, such as the same build or a stale copy, need not wait.
   */
  hold(deployments: readonly string[]): boolean {
    let any = false;
    for (const deployment of deployments) {
      const reason = this.ownObstacleTo(deployment);
      if (reason !== null && this.#released.get(deployment) !== 'aborted')
        this.#waiting.set(deployment, reason);
      any ||= reason !== null;
    }
    return any;
  }

  /** What becomes of a deployment that has just been scanned. */
  sort(deployment: string, edited: boolean, follows: readonly string[] = []): 'goes' | 'waits' | 'aborted' {
    const aborted = this.#released.get(deployment) === 'aborted';
    this.#released.delete(deployment);
    this.#follows.set(deployment, follows);
    const obstacle = this.#waiting.has(deployment)
      ? this.#obstacleTo(deployment)
      : this.#obstacleAhead(deployment);
    if (edited && !aborted && obstacle !== null) {
      this.#waiting.set(deployment, obstacle);
      return 'waits';
    }
    this.#waiting.delete(deployment);
    this.#follows.delete(deployment);
    return aborted && edited ? 'aborted' : 'goes';
  }

  /** Returns the deployments to scan again, and lists the others. */
  review(): string[] {
    const free: string[] = [];
    for (const deployment of this.#waiting.keys()) {
      const reason = this.#obstacleTo(deployment);
      if (reason !== null) this.#waiting.set(deployment, reason);
      else if (this.#release(deployment, 'goes')) free.push(deployment);
    }
    this.problems.set(
      'waiting edits',
      Array.from(this.#waiting, ([path, reason]) => ({
        code: 'change-waiting',
        path,
        message: `its edit on this node waits, as ${reason}`,
      })),
    );
    return free;
  }

  /** False if no edit of it is waiting. Otherwise scan it again. */
  abort(deployment: string): boolean {
    return this.#release(deployment, 'aborted');
  }

  #release(deployment: string, fate: 'goes' | 'aborted'): boolean {
    const waited = this.#waiting.delete(deployment);
    if (waited) this.#released.set(deployment, fate);
    return waited;
  }
}
