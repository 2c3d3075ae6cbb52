import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';
import type { Database } from '../repository/index/database.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import type { Cause, RecordChanges, Revision } from '../repository/index/revision.js';
import { isDirectory, isLive, sameOnDisk, type Item } from '../repository/item.js';
import { byDeployment, deploymentOf } from '../repository/path.js';
import { DataApplier } from './data-applier.js';
import { codeAmong } from '../repository/shared-paths.js';
import { spareShared } from '../repository/spare-shared.js';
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
  /** The paths that are held at another version than their records have. */
  readonly held: RecordChanges | undefined;
  readonly stamp: number;
  /** What has become ignored is left alone, not removed. */
  readonly forgotten: readonly string[];
}

const ORDERED: readonly (Cause | undefined)[] = [
  'deploy',
  'undeploy',
  'import',
  'rollback',
  'resolve',
  'git',
];
const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 5_000;

/** Has the content directory follow the records. A deployment that fails is tried again by itself. */
export class Applier {
  readonly #failed = new Map<string, { retryAtMs: number; delayMs: number; stamp: number }>();
  /** Those with a local change under way. */
  readonly #busy = new Set<string>();
  /** Each holds until the deployment's pending paths get another stamp. */
  readonly #vetoed = new Map<string, number>();
  /** Those that are level although paths of theirs are pending: pinned ones, or data. */
  readonly #level = new Map<string, Pick<Work, 'pinned' | 'stamp'> & Pick<Replica, 'shares'>>();
  readonly data: DataApplier;

  constructor(private readonly parts: ApplierParts) {
    // Data comes with a deployment that is filled.
    const dataIn = (deployment: string) =>
      this.#fills(deployment) ? new Map() : this.#wanted(deployment, parts.pinnedTo(deployment)).data;
    this.data = new DataApplier({ ...parts, dataIn });
  }

  /** Whether the deployment is as it should be on this node, its data aside. */
  isLevel(deployment: string): boolean {
    const { replica, pinnedTo } = this.parts;
    if (!replica.pending.has(deployment)) return true;
    const last = this.#level.get(deployment);
    const isCurrent = last?.stamp === replica.pending.stampOf(deployment) && last.shares === replica.shares;
    return isCurrent && last.pinned === pinnedTo(deployment);
  }

  /** A local change to it is under way. That ends soon, one way or another. */
  isBusy(deployment: string): boolean {
    return this.#busy.has(deployment);
  }

  /** It cannot be applied for now. */
  isStuck(deployment: string): boolean {
    return this.#rests(deployment) || this.#vetoed.has(deployment) || this.#busy.has(deployment);
  }

  /** A new version is tried at once: what kept the last one out may not hold for it. */
  #rests(deployment: string): boolean {
    const { replica, clock } = this.parts;
    const failed = this.#failed.get(deployment);
    return failed?.stamp === replica.pending.stampOf(deployment) && failed.retryAtMs > clock.monotonic();
  }

  /** The deployments that differ from what they should be, and may be tried now. */
  async due(): Promise<string[]> {
    const { replica, workspace, pinnedTo } = this.parts;
    const { pending } = replica;
    for (const deployment of this.#level.keys()) if (!pending.has(deployment)) this.#level.delete(deployment);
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
      if (this.#fills(deployment)) return this.#planFill(deployment);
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

  #finish({ deployment, head, records, pinned, held, stamp, forgotten, fill }: Work): void {
    const { replica, placement } = this.parts;
    if (fill) replica.pending.narrow(deployment, []);
    for (const path of forgotten) placement.delete(path);
    // This node may have committed, as the master, while it was applying.
    const moved = (path: string) =>
      replica.head !== head && !sameOnDisk(records.get(path), replica.get(path));
    replica.pending.retain(
      deployment,
      (path) => !records.has(path) || held?.has(path) === true || moved(path),
    );
    const current = replica.pending.stampOf(deployment) === stamp;
    // Each of these differs from its record now, whether or not it did before.
    if (held) replica.pending.add([...records.keys()].filter((path) => held.has(path)));
    const { shares, pending } = replica;
    if (current && !fill && (pinned ?? replica.sharesAny))
      this.#level.set(deployment, { pinned, shares, stamp: pending.stampOf(deployment) });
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
    const stamp = this.parts.replica.pending.stampOf(deployment);
    this.#failed.set(deployment, { delayMs, retryAtMs: clock.monotonic() + delayMs, stamp });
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

  /** What a node that is pinned holds in place of the records. Uploads go on, unless the deployment is not to be there. */
  #held(deployment: string, pinned: RecordChanges, paths?: readonly string[]): RecordChanges {
    const { replica } = this.parts;
    const ownPaths = paths ?? [...pinned.keys()].filter((path) => deploymentOf(path) === deployment);
    const own = new Map(ownPaths.map((path) => [path, pinned.get(path) ?? null]));
    if (!replica.sharesAny || !own.has(deployment) || isLive(own.get(deployment)))
      return spareShared(own, replica, 'back');
    return new Map([
      ...replica.subtree(deployment).map(({ relativePath }) => [relativePath, null] as const),
      ...own,
    ]);
  }

  /** What the deployment's pending paths must become: those of its release, and its data. */
  #wanted(deployment: string, pinned: RecordChanges | undefined, pinnedPaths?: readonly string[]) {
    const { replica, placement } = this.parts;
    const { shares, ignores, pending } = replica;
    const held = pinned && this.#held(deployment, pinned, pinnedPaths);
    const records = new Map<string, Item | null>();
    for (const path of [...pending.in(deployment), ...(held?.keys() ?? [])])
      records.set(path, held?.has(path) ? (held.get(path) ?? null) : replica.get(path));
    const data = new Map<string, Item | null>();
    if (!replica.sharesAny) return { held, records, data };
    const code = new Set(codeAmong(records, { shares, get: (path) => placement.get(path)?.item }));
    for (const [path, record] of records) {
      if (code.has(path) || held?.has(path) || ignores(path, record?.directory ?? false)) continue;
      data.set(path, isLive(record) ? record : null);
      records.delete(path);
    }
    return { held, records, data };
  }

  /** The directory has nothing of it, and is to have all. */
  #fills(deployment: string): boolean {
    const { replica, placement, workspace, pinnedTo } = this.parts;
    if (!replica.pending.isWhole(deployment) || placement.has(deployment) || pinnedTo(deployment))
      return false;
    const isWanted = isDirectory(replica.get(deployment)) && !replica.ignores(deployment, true);
    return isWanted && workspace.canFill?.(deployment) === true;
  }

  #planFill(deployment: string): Work {
    const { replica, pinnedTo } = this.parts;
    const stamp = replica.pending.stampOf(deployment);
    const records = new Map([[deployment, replica.get(deployment)]]);
    const isCurrent = () => replica.pending.stampOf(deployment) === stamp && !pinnedTo(deployment);
    return {
      deployment,
      targets: records,
      fill: () => (isCurrent() ? replica.snapshot() : null),
      placed: () => [],
      head: replica.head,
      records,
      pinned: undefined,
      held: undefined,
      forgotten: [],
      stamp,
    };
  }

  #plan(deployment: string, pinned: RecordChanges | undefined, pinnedPaths: readonly string[] = []): Work {
    const { replica, placement } = this.parts;
    const { ignores, head, pending, history } = replica;
    const { held, records } = this.#wanted(deployment, pinned, pinnedPaths);
    const versions = new Set<string | undefined>();
    const targets = new Map<string, Item | null>();
    const forgotten: string[] = [];
    const anyPlaced = placement.has(deployment);
    for (const [path, record] of records) {
      const placed = anyPlaced ? placement.get(path) : undefined;
      const item = isLive(record) ? record : placed?.item;
      versions.add(record?.version?.split('~')[0]);
      if (item && ignores(path, item.directory)) forgotten.push(path);
      else if (!sameOnDisk(record, placed?.item)) targets.set(path, isLive(record) ? record : null);
    }
    const causes = Array.from(versions, (id) => (id ? history.outline(id)?.cause : undefined));
    const placed = () => [...records.keys()].filter((path) => !targets.has(path));
    return {
      deployment,
      targets,
      placed,
      head,
      records,
      pinned,
      held,
      ordered: pinned !== undefined || causes.some((cause) => ORDERED.includes(cause)),
      returning: pinned !== undefined || causes.includes('rollback'),
      forgotten,
      stamp: pending.stampOf(deployment),
    };
  }
}
