import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';
import type { Database } from '../repository/index/database.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import type { RecordChanges, Revision } from '../repository/index/revision.js';
import { isLive, sameOnDisk, type Item } from '../repository/item.js';
import { byDeployment } from '../repository/path.js';
import type { Failure, Plan, Staged, Workspace } from '../repository/workspace.js';

export interface ApplierParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly workspace: Workspace;
  readonly clock: Clock;
  readonly problems: Problems;
  readonly log: Log;
  /**
   * Which version of a deployment this node should hold: the records, or with these in place of theirs. It is
   * the same object for as long as the answer is the same.
   */
  readonly pinnedTo: (deployment: string) => RecordChanges | undefined;
}

/** A plan, with what it was made from. */
export interface Work extends Plan {
  /** Those of its pending paths that are in place already. */
  placed(): string[];
  readonly head: Revision | null;
  readonly records: RecordChanges;
  readonly pinned: RecordChanges | undefined;
  readonly stamp: number;
  /** What has become ignored is left alone, not removed. */
  readonly forgotten: readonly string[];
}

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 5_000;

/** Has the content directory follow the records. A deployment that fails is tried again by itself. */
export class Applier {
  readonly #failed = new Map<string, { retryAtMs: number; delayMs: number }>();
  /** Those with a local change under way. */
  readonly #busy = new Set<string>();
  /** Each holds until the deployment's pending paths get another stamp. */
  readonly #vetoed = new Map<string, number>();
  readonly #pinned = new Map<string, Pick<Work, 'pinned' | 'stamp'>>();

  constructor(private readonly parts: ApplierParts) {}

  /** Whether the deployment is as it should be on this node. */
  isLevel(deployment: string): boolean {
    const { replica, pinnedTo } = this.parts;
    if (!replica.pending.has(deployment)) return true;
    const last = this.#pinned.get(deployment);
    return last?.stamp === replica.pending.stampOf(deployment) && last.pinned === pinnedTo(deployment);
  }

  /** It cannot be applied for now. */
  isStuck(deployment: string): boolean {
    return this.#rests(deployment) || this.#vetoed.has(deployment) || this.#busy.has(deployment);
  }

  #rests(deployment: string): boolean {
    return (this.#failed.get(deployment)?.retryAtMs ?? 0) > this.parts.clock.monotonic();
  }

  /** The deployments that differ from what they should be, and may be tried now. */
  async due(): Promise<string[]> {
    const { replica, workspace, pinnedTo } = this.parts;
    const { pending } = replica;
    for (const deployment of this.#pinned.keys()) if (!pinnedTo(deployment)) this.#pinned.delete(deployment);
    for (const deployment of this.#failed.keys()) if (!pending.has(deployment)) this.#succeed(deployment);
    for (const [deployment, stamp] of this.#vetoed)
      if (!pending.has(deployment) || (!pinnedTo(deployment) && pending.stampOf(deployment) !== stamp))
        this.#succeed(deployment);
    const due: string[] = [];
    this.#busy.clear();
    for (const deployment of pending.deployments()) {
      if (this.isStuck(deployment) || this.isLevel(deployment)) continue;
      if (await workspace.busy(deployment)) this.#busy.add(deployment);
      else due.push(deployment);
    }
    return due;
  }

  /** It does not wait, so the plans are all of one revision. */
  plan(deployments: readonly string[]): Work[] {
    const pathsIn = new Map<RecordChanges, Map<string, string[]>>();
    return deployments.map((deployment) => {
      const pinned = this.parts.pinnedTo(deployment);
      if (pinned && !pathsIn.has(pinned))
        pathsIn.set(
          pinned,
          byDeployment(pinned.keys(), (path) => path),
        );
      return this.#plan(deployment, pinned, pinned && pathsIn.get(pinned)?.get(deployment));
    });
  }

  /** Finishes the plans that have nothing to change, and returns the others. */
  settle(plans: readonly Work[]): Work[] {
    const idle = plans.filter(({ targets }) => targets.size === 0);
    if (idle.length > 0) this.parts.database.transaction(() => idle.forEach((work) => this.#finish(work)));
    return plans.filter(({ targets }) => targets.size > 0);
  }

  #finish({ deployment, head, records, pinned, stamp, forgotten }: Work): void {
    const { replica, placement } = this.parts;
    for (const path of forgotten) placement.delete(path);
    // This node may have committed, as the master, while it was applying.
    const moved = (path: string) =>
      replica.head !== head && !sameOnDisk(records.get(path), replica.get(path));
    replica.pending.retain(
      deployment,
      (path) => !records.has(path) || pinned?.has(path) === true || moved(path),
    );
    if (!pinned) return;
    const current = replica.pending.stampOf(deployment) === stamp;
    // Each of these differs from its record now, whether or not it did before.
    replica.pending.add([...records.keys()].filter((path) => pinned.has(path)));
    if (current) this.#pinned.set(deployment, { pinned, stamp: replica.pending.stampOf(deployment) });
  }

  /** The plans stay undone until their deployments change again. */
  veto(plans: readonly Work[], reason: string): void {
    const message = `${reason}; the old version stays until the next change to it, or a restart of the agent`;
    for (const { deployment, stamp, pinned } of plans) {
      // A veto of the last healthy version is none of the one that is rolling out.
      this.#vetoed.set(deployment, pinned ? -1 : stamp);
      this.parts.problems.report(`apply ${deployment}`, 'vetoed', message, deployment);
    }
  }

  /** Makes staged plans visible, and returns the deployments that failed. `alongside` joins the transaction that records it. */
  async switchOver(
    plans: readonly Work[],
    staged: Staged,
    alongside: (done: readonly Plan[]) => void,
  ): Promise<string[]> {
    const failures = await staged.switchOver((done) => {
      const names = new Set(done.map(({ deployment }) => deployment));
      for (const work of plans) if (names.has(work.deployment)) this.#finish(work);
      alongside(done);
    });
    for (const { deployment } of plans) if (!failures.has(deployment)) this.#succeed(deployment);
    this.fail(failures);
    const deployments = plans.length - failures.size;
    if (deployments > 0) this.parts.log.info({ revision: plans[0]?.head?.number, deployments }, 'applied');
    return [...failures.keys()];
  }

  fail(failures: ReadonlyMap<string, Failure>): void {
    for (const [deployment, failure] of failures) this.#fail(deployment, failure);
  }

  #fail(deployment: string, failure: Failure): void {
    const { clock, problems } = this.parts;
    const delayMs = Math.min(
      LAST_RETRY_MS,
      2 * (this.#failed.get(deployment)?.delayMs ?? FIRST_RETRY_MS / 2),
    );
    this.#failed.set(deployment, { delayMs, retryAtMs: clock.monotonic() + delayMs });
    const source = `apply ${deployment}`;
    const message = 'an incoming change waits for a local edit of the same files, which has not settled';
    if (failure !== 'edited') problems.set(source, [failure]);
    else if (delayMs < LAST_RETRY_MS) problems.clear(source);
    else problems.report(source, 'unsettled', message, deployment);
  }

  #succeed(deployment: string): void {
    this.#failed.delete(deployment);
    this.#vetoed.delete(deployment);
    this.parts.problems.clear(`apply ${deployment}`);
  }

  #plan(deployment: string, pinned: RecordChanges | undefined, pinnedPaths: readonly string[] = []): Work {
    const { replica, placement } = this.parts;
    const { ignores, head, pending } = replica;
    const records = new Map<string, Item | null>();
    const targets = new Map<string, Item | null>();
    const forgotten: string[] = [];
    const anyPlaced = placement.has(deployment);
    for (const path of new Set([...pending.in(deployment), ...pinnedPaths])) {
      const record = pinned?.has(path) ? (pinned.get(path) ?? null) : replica.get(path);
      const placed = anyPlaced ? placement.get(path) : undefined;
      const item = isLive(record) ? record : placed?.item;
      records.set(path, record);
      if (item && ignores(path, item.directory)) forgotten.push(path);
      else if (!sameOnDisk(record, placed?.item)) targets.set(path, isLive(record) ? record : null);
    }
    const placed = () => [...records.keys()].filter((path) => !targets.has(path));
    return {
      deployment,
      targets,
      placed,
      head,
      records,
      pinned,
      forgotten,
      stamp: pending.stampOf(deployment),
    };
  }
}
