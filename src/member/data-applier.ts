import type { Problem } from '../base/problems.js';
import type { RecordChanges } from '../repository/index/revision.js';
import { isDirectory, sameOnDisk, type Item } from '../repository/item.js';
import { byDeployment, inTreeOrder, subtrees } from '../repository/path.js';
import { rootOf, type Failure, type Plan } from '../repository/workspace.js';
import type { ApplierParts } from './applier.js';

export interface DataApplierParts extends Omit<ApplierParts, 'log' | 'pinnedTo'> {
  /** The pending paths of a deployment that belong to no release, with what each must become. */
  readonly dataIn: (deployment: string) => RecordChanges;
}

const FIRST_RETRY_MS = 125;
const LAST_RETRY_MS = 5_000;

/** Has shared paths follow the records: file by file, at once, and with no turn or hook. */
export class DataApplier {
  #failed = new Map<string, { failure: Failure; retryAtMs: number; delayMs: number }>();
  /** `pending.changes` at the last round that left nothing but failures to do. */
  #levelAt = -1;

  constructor(private readonly parts: DataApplierParts) {}

  async run(waits: (deployment: string) => boolean): Promise<void> {
    const { replica, placement, workspace, database, clock, dataIn } = this.parts;
    const { pending } = replica;
    const rests = (root: string) => (this.#failed.get(root)?.retryAtMs ?? 0) > clock.monotonic();
    if (!replica.sharesAny && this.#failed.size === 0) return;
    if (this.#levelAt === pending.changes && [...this.#failed.keys()].every(rests)) return;
    const deployments = pending.deployments();
    this.#levelAt = deployments.some(waits) ? -1 : pending.changes;
    const plans: Plan[] = [];
    const placed: [string, Item | null][] = [];
    for (const deployment of deployments.filter((name) => !waits(name))) {
      const data = [...dataIn(deployment)];
      const differs = ([path, item]: [string, Item | null]) => !sameOnDisk(item, placement.get(path)?.item);
      for (const entry of data) if (!differs(entry)) placed.push(entry);
      const staysDirectory = ([path, item]: [string, Item | null]) =>
        isDirectory(item) && isDirectory(placement.get(path)?.item);
      const sorted = inTreeOrder(data.filter(differs), ([path]) => path);
      for (const run of subtrees(
        sorted,
        ([path]) => path,
        (entry) => !staysDirectory(entry),
      ))
        plans.push({ deployment, root: run[0][0], targets: new Map(run), inPlace: true });
    }
    if (placed.length > 0) database.transaction(() => this.#finish(placed));
    const due = plans.filter((plan) => !rests(rootOf(plan)));
    const staged = due.length > 0 ? await workspace.stage(due) : undefined;
    const failures = await staged?.switchOver((done) =>
      this.#finish(done.flatMap(({ targets }) => [...targets])),
    );
    this.#note(plans.map(rootOf), rests, failures);
  }

  /** This node may have committed, as the master, while it was applying. */
  #finish(placed: readonly (readonly [string, Item | null])[]): void {
    const { replica } = this.parts;
    for (const [deployment, own] of byDeployment(placed, ([path]) => path)) {
      const level = new Set(own.flatMap(([path, item]) => (sameOnDisk(item, replica.get(path)) ? path : [])));
      replica.pending.retain(deployment, (path) => !level.has(path));
    }
  }

  #note(
    roots: readonly string[],
    rests: (root: string) => boolean,
    failures?: ReadonlyMap<string, Failure>,
  ): void {
    const { clock, problems } = this.parts;
    this.#failed = new Map(
      roots.flatMap((root) => {
        const [last, failure] = [this.#failed.get(root), failures?.get(root)];
        if (!failure) return last && rests(root) ? [[root, last] as const] : [];
        const delayMs = Math.min(LAST_RETRY_MS, last ? 2 * last.delayMs : FIRST_RETRY_MS);
        return [[root, { failure, delayMs, retryAtMs: clock.monotonic() + delayMs }] as const];
      }),
    );
    const message = 'an incoming change waits for a local edit of the same file, which has not settled';
    problems.set(
      'apply data',
      [...this.#failed].flatMap(([path, { failure, delayMs }]): Problem[] => {
        if (failure !== 'edited') return [failure];
        return delayMs < LAST_RETRY_MS ? [] : [{ code: 'unsettled', path, message }];
      }),
    );
  }
}
