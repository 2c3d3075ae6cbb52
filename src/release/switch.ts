import { forEachPaced, type Clock } from '../base/clock.js';
import { isDiskFault, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';
import type { Applier, Work } from '../member/applier.js';
import type { PendingHookPaths } from '../member/pending-hook-paths.js';
import { withSnapshot } from '../repository/index/database.js';
import { walkPlaced, type Placement } from '../repository/index/placement.js';
import type { Plan, Staged, Workspace } from '../repository/workspace.js';
import type { AppServer, ServerChange } from './app-server.js';

export interface SwitchParts {
  readonly applier: Applier;
  readonly workspace: Workspace;
  readonly placement: Placement;
  readonly clock: Clock;
  readonly hookPaths: PendingHookPaths;
  /** Null if the node has no hooks and no health check. */
  readonly server: AppServer | null;
  readonly problems: Problems;
  readonly log: Log;
  readonly stopped: () => boolean;
}

const deploymentsOf = (plans: readonly Plan[]) => plans.map(({ deployment }) => deployment);

/** One change of some deployments in the content directory, with the hooks before and after it. */
export class Switch {
  #staged?: Staged;
  readonly #paths: string[];
  /** What lies below the top directory of each fill, where there is a server to hear of it. */
  readonly #filled = new Map<string, string[]>();
  /** What the server is told of: the plans' paths, and those that changed earlier without its hearing of them. */
  readonly change: ServerChange;

  constructor(
    private readonly parts: SwitchParts,
    readonly deployments: readonly string[],
    private readonly plans: readonly Work[],
    occasion: Omit<ServerChange, 'paths'>,
  ) {
    this.#paths = [...new Set([...parts.hookPaths.in(deployments), ...this.#pathsOf(plans)])];
    this.change = { ...occasion, paths: this.#paths };
  }

  #pathsOf(plans: readonly Plan[]): string[] {
    return plans.flatMap(({ deployment, targets }) => [
      ...targets.keys(),
      ...(this.#filled.get(deployment) ?? []),
    ]);
  }

  async #listFilled({ deployment }: Plan): Promise<void> {
    const { placement, clock } = this.parts;
    const paths: string[] = [];
    await withSnapshot(placement, (placed) =>
      forEachPaced(clock, walkPlaced(placed, deployment), ({ item }) => {
        paths.push(item.relativePath);
        this.#paths.push(item.relativePath);
      }),
    );
    this.#filled.set(deployment, paths);
  }

  /** A stop or a full or failing disk says nothing against the revision. */
  #reasonOf(error: unknown): string {
    if (this.parts.stopped() || isDiskFault(error)) throw error;
    return messageOf(error);
  }

  /** Returns the deployments that could not be staged. */
  async stage(): Promise<string[]> {
    if (this.plans.length > 0) this.#staged = await this.parts.workspace.stage(this.plans);
    for (const plan of this.#staged?.plans ?? [])
      if (plan.fill && this.parts.server) await this.#listFilled(plan);
    const staged = new Set(deploymentsOf(this.#staged?.plans ?? []));
    return deploymentsOf(this.plans).filter((name) => !staged.has(name));
  }

  get isStaged(): boolean {
    return (this.#staged?.plans.length ?? 0) > 0;
  }

  /** Whether the server has anything to notice. */
  get matters(): boolean {
    return this.isStaged || this.parts.hookPaths.in(this.deployments).length > 0;
  }

  /** Runs `beforeApply`. Null, or the reason for the veto. The way back from a failed revision cannot be vetoed. */
  async vet(): Promise<string | null> {
    const { server, hookPaths, applier, problems, log } = this.parts;
    const { revision, returning } = this.change;
    const staged = this.#staged?.plans.length ? this.#staged : undefined;
    if (!server || !(staged ?? hookPaths.isUnvetted(this.deployments))) return null;
    try {
      // A file that was dropped here is in the content directory already.
      await server.beforeApply(
        this.change,
        (inspect) => staged?.preview(inspect) ?? inspect(server.directory),
      );
      return null;
    } catch (error) {
      const reason = this.#reasonOf(error);
      log.warn({ revision: revision.number, reason }, returning ? 'going back all the same' : 'vetoed');
      if (returning) return null;
      await this.abandon();
      applier.veto(this.plans, reason);
      if (hookPaths.isUnvetted(this.deployments)) hookPaths.clear(this.deployments);
      if (!staged) problems.report('hooks', 'hook-failed', `on revision ${revision.number}, ${reason}`);
      return reason;
    }
  }

  async abandon(): Promise<void> {
    const staged = this.#staged;
    this.#staged = undefined;
    await staged?.abandon();
  }

  /** In place of `switchOver`, where a part could not be staged. It lists why. */
  async giveUp(): Promise<void> {
    this.parts.applier.fail(this.#staged?.failures ?? new Map());
    await this.abandon();
  }

  /** Makes it visible, and returns the deployments that could not be changed. */
  async switchOver(): Promise<string[]> {
    const { applier, hookPaths, server } = this.parts;
    const staged = this.#staged;
    if (!staged) return [];
    this.#staged = undefined;
    hookPaths.expect(deploymentsOf(staged.plans));
    server?.beforeSwitch(this.#pathsOf(staged.plans));
    return applier.switchOver(this.plans, staged, (done) =>
      hookPaths.switched(deploymentsOf(done), this.#pathsOf(done)),
    );
  }

  /** Runs `afterApply`. Null, or how it failed. */
  async tell(): Promise<string | null> {
    const { server, hookPaths, problems } = this.parts;
    const paths = hookPaths.in(this.deployments);
    if (!server || paths.length === 0) return null;
    const failure = await server.afterApply({ ...this.change, paths }).then(
      () => null,
      (error: unknown) => this.#reasonOf(error),
    );
    const message = `on revision ${this.change.revision.number}, ${failure ?? ''}`;
    problems.set('hooks', failure === null ? [] : [{ code: 'hook-failed', path: null, message }]);
    hookPaths.clear(this.deployments);
    return failure;
  }
}
