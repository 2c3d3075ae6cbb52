import type { Clock } from '../base/clock.js';
import type { Database } from '../repository/index/database.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import type { RecordChanges, Revision } from '../repository/index/revision.js';
import { isLive, sameOnDisk, type Item } from '../repository/item.js';
import type { Log } from '../base/log.js';
import { byDeployment } from '../repository/path.js';
import type { Problems } from '../base/problems.js';
import type { Failure, Plan, Staged, Workspace } from '../repository/workspace.js';

export interface ApplierParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly workspace: Workspace;
  readonly clock: Clock;
  readonly problems: Problems;
  readonly log: Log;
}

/** One round of applying, of one revision. */
export interface Round {
  readonly head: Revision | null;
  /** Taken in place of the records, by a node whose turn in a rollout has not come. */
  readonly heldAt: RecordChanges;
  /** The deployments to leave for now. */
  waits(deployment: string): boolean;
  /** Resolves when the staged plans may be switched to, must be dropped for now, or are vetoed with a reason. */
  clear(staged: Staged): Promise<'go' | 'drop' | { veto: string }>;
  /** Hears of each deployment that is due, and can ask which of its pending paths are in place already. */
  planned?(plans: readonly { deployment: string; placed: () => readonly string[] }[]): void;
  /** Joins the transaction that records the switch. */
  switched(plans: readonly Plan[]): void;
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
  readonly #heldBack = new Map<string, number>();
  /** The revision on trial that they are held back from. */
  #heldFor: string | null = null;

  constructor(private readonly parts: ApplierParts) {}

  /** Whether the deployment is as the last round wanted it. */
  isLevel(deployment: string): boolean {
    const { pending, trial } = this.parts.replica;
    const held =
      this.#heldFor === trial.rollout?.revision &&
      this.#heldBack.get(deployment) === pending.stampOf(deployment);
    return held || !pending.has(deployment);
  }

  /** The last round could not apply it. */
  isStuck(deployment: string): boolean {
    return this.#failed.has(deployment) || this.#vetoed.has(deployment) || this.#busy.has(deployment);
  }

  async #due(heldFor: string | null): Promise<string[]> {
    const { replica, workspace, clock } = this.parts;
    const { pending } = replica;
    if (heldFor !== this.#heldFor) this.#heldBack.clear();
    this.#heldFor = heldFor;
    for (const deployment of this.#failed.keys()) if (!pending.has(deployment)) this.#succeed(deployment);
    for (const [deployment, stamp] of this.#vetoed)
      if (!pending.has(deployment) || (heldFor === null && pending.stampOf(deployment) !== stamp))
        this.#succeed(deployment);
    const due: string[] = [];
    this.#busy.clear();
    for (const deployment of pending.deployments()) {
      const resting = (this.#failed.get(deployment)?.retryAtMs ?? 0) > clock.monotonic();
      if (resting || this.#vetoed.has(deployment) || this.isLevel(deployment)) continue;
      if (await workspace.busy(deployment)) this.#busy.add(deployment);
      else due.push(deployment);
    }
    return due;
  }

  /** False if the round was dropped, or its head had moved on before it began. */
  async apply(round: Round): Promise<boolean> {
    const { replica, workspace, database, problems, log } = this.parts;
    const { head, heldAt } = round;
    const due = await this.#due(heldAt.size > 0 ? replica.headId : null);
    // One turn from here to the plans, so that they are all of one revision.
    if (replica.head !== head) return false;
    const onTrial = byDeployment(due.length > 0 ? heldAt.keys() : [], (path) => path);
    const work = due
      .filter((name) => !round.waits(name))
      .map((name) => this.#plan(name, heldAt, onTrial.get(name)));
    const finish = (done: readonly Plan[]) => {
      const names = new Set(done.map((plan) => plan.deployment));
      for (const { deployment, records, stamp, settle } of work) {
        if (!names.has(deployment)) continue;
        settle();
        // This node may have committed, as the master, while it was applying.
        const moved = (path: string) =>
          replica.head !== head && !sameOnDisk(records.get(path), replica.get(path));
        replica.pending.retain(deployment, (path) => !records.has(path) || heldAt.has(path) || moved(path));
        if (heldAt.size > 0) this.#heldBack.set(deployment, stamp);
      }
    };
    round.planned?.(
      work.map(({ deployment, records, targets }) => ({
        deployment,
        placed: () => [...records.keys()].filter((path) => !targets.has(path)),
      })),
    );
    const idle = work.filter((plan) => plan.targets.size === 0);
    const plans = work.filter((plan) => plan.targets.size > 0);
    if (idle.length > 0) database.transaction(() => finish(idle));
    if (plans.length === 0) return true;

    const staged = await workspace.stage(plans);
    const clearance = await round.clear(staged);
    if (clearance !== 'go') {
      await staged.abandon();
      if (clearance === 'drop') return false;
      for (const { deployment, stamp } of plans) {
        // A veto of the last healthy version is none of the one on trial.
        this.#vetoed.set(deployment, heldAt.size > 0 ? -1 : stamp);
        const message = `${clearance.veto}; the old version stays until the next change to it, or a restart of the agent`;
        problems.report(`apply ${deployment}`, 'vetoed', message, deployment);
      }
      return true;
    }
    const failures = await staged.switchOver((done) => {
      finish(done);
      round.switched(done);
    });
    for (const { deployment } of plans) {
      const failure = failures.get(deployment);
      if (failure) this.#fail(deployment, failure);
      else this.#succeed(deployment);
    }
    if (failures.size < plans.length)
      log.info({ revision: head?.number, deployments: plans.length - failures.size }, 'applied');
    return true;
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

  #plan(deployment: string, heldAt: RecordChanges, onTrial: readonly string[] = []) {
    const { replica, placement } = this.parts;
    const { ignores } = replica;
    const records = new Map<string, Item | null>();
    const targets = new Map<string, Item | null>();
    const forgotten: string[] = [];
    const anyPlaced = placement.has(deployment);
    const pending = new Set(replica.pending.in(deployment));
    // The origin of the change on trial holds a part of it already. Going back with the rest would blend the two.
    for (const path of onTrial.every((each) => pending.has(each)) ? pending : []) {
      const record = heldAt.has(path) ? (heldAt.get(path) ?? null) : replica.get(path);
      const placed = anyPlaced ? placement.get(path) : undefined;
      const item = isLive(record) ? record : placed?.item;
      records.set(path, record);
      if (item && ignores(path, item.directory)) forgotten.push(path);
      else if (!sameOnDisk(record, placed?.item)) targets.set(path, isLive(record) ? record : null);
    }
    // What has become ignored is left alone, not removed.
    const settle = () => forgotten.forEach((path) => placement.delete(path));
    return { deployment, targets, records, settle, stamp: replica.pending.stampOf(deployment) };
  }
}
