import type { Clock } from '../cluster/clock.js';
import type { Database } from '../repository/index/database.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import { isLive, sameOnDisk, type Item } from '../repository/item.js';
import type { Log } from '../repository/log.js';
import type { Problems } from '../repository/problems.js';
import type { Plan, Workspace } from '../repository/workspace.js';

export interface ApplierParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly workspace: Workspace;
  readonly clock: Clock;
  readonly problems: Problems;
  readonly log: Log;
}

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 5_000;

/** Has the content directory follow the records. A deployment that fails is tried again by itself. */
export class Applier {
  readonly #failed = new Map<string, { retryAtMs: number; delayMs: number }>();

  constructor(private readonly parts: ApplierParts) {}

  /** `released` resolves once the other nodes have staged the same revision. */
  async apply(
    waits: (deployment: string) => boolean,
    released: (revision: number) => Promise<void>,
  ): Promise<void> {
    const { replica, workspace, clock, problems, database, log } = this.parts;
    const due: string[] = [];
    const pending = replica.pending.all();
    for (const deployment of this.#failed.keys()) if (!pending.has(deployment)) this.#succeed(deployment);
    for (const deployment of pending.keys()) {
      const resting = (this.#failed.get(deployment)?.retryAtMs ?? 0) > clock.monotonic();
      if (!resting && !(await workspace.busy(deployment))) due.push(deployment);
    }

    // One turn from here to the plans, so that they are all of one revision.
    const { head } = replica;
    const work = due.filter((deployment) => !waits(deployment)).map((deployment) => this.#plan(deployment));
    if (work.length === 0) return;
    const finish = (done: readonly Plan[]) => {
      const names = new Set(done.map((plan) => plan.deployment));
      for (const { deployment, records, settle } of work) {
        if (!names.has(deployment)) continue;
        settle();
        // This node may have committed, as the master, while it was applying.
        replica.pending.retain(
          deployment,
          (path) =>
            replica.head !== head &&
            (!records.has(path) || !sameOnDisk(records.get(path), replica.get(path))),
        );
      }
    };
    const idle = work.filter((plan) => plan.targets.size === 0);
    const plans = work.filter((plan) => plan.targets.size > 0);
    if (idle.length > 0) database.transaction(() => finish(idle));
    if (plans.length === 0) return;

    const staged = await workspace.stage(plans);
    await released(head?.number ?? 0);
    const failures = await staged.switchOver(finish);
    for (const { deployment } of plans) {
      const failure = failures.get(deployment);
      if (!failure) {
        this.#succeed(deployment);
        continue;
      }
      const delayMs = Math.min(
        LAST_RETRY_MS,
        2 * (this.#failed.get(deployment)?.delayMs ?? FIRST_RETRY_MS / 2),
      );
      this.#failed.set(deployment, { delayMs, retryAtMs: clock.monotonic() + delayMs });
      const message = 'an incoming change waits for a local edit of the same files, which has not settled';
      const listed =
        failure !== 'edited'
          ? [failure]
          : delayMs < LAST_RETRY_MS
            ? []
            : [{ code: 'unsettled', path: deployment, message } as const];
      problems.set(`apply ${deployment}`, listed);
    }
    if (failures.size < plans.length)
      log.info({ revision: head?.number, deployments: plans.length - failures.size }, 'applied');
  }

  #succeed(deployment: string): void {
    this.#failed.delete(deployment);
    this.parts.problems.clear(`apply ${deployment}`);
  }

  #plan(deployment: string) {
    const { replica, placement } = this.parts;
    const { ignores } = replica;
    const records = new Map<string, Item | null>();
    const targets = new Map<string, Item | null>();
    const forgotten: string[] = [];
    const anyPlaced = placement.has(deployment);
    for (const path of replica.pending.in(deployment)) {
      const record = replica.get(path);
      const placed = anyPlaced ? placement.get(path) : undefined;
      records.set(path, record);
      if (placed && !isLive(record) && ignores(path, placed.item.directory)) forgotten.push(path);
      else if (!sameOnDisk(record, placed?.item)) targets.set(path, isLive(record) ? record : null);
    }
    // What has become ignored is left alone, not removed.
    const settle = () => forgotten.forEach((path) => placement.delete(path));
    return { deployment, targets, records, settle };
  }
}
