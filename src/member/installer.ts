import { masterPeer } from '../cluster/membership/peers.js';
import { isDiskFault, messageOf } from '../base/errors.js';
import type { Revision } from '../repository/index/revision.js';
import { LIMITS } from '../base/limits.js';
import { deploymentOf } from '../repository/path.js';
import type { Plan, Staged } from '../repository/workspace.js';
import type { AppServer } from './app-server.js';
import { Applier, type ApplierParts, type Round } from './applier.js';
import { Attempts, type AttemptsParts } from './attempts.js';
import type { PendingHookPaths } from './pending-hook-paths.js';

export interface InstallerParts extends ApplierParts, AttemptsParts {
  readonly hookPaths: PendingHookPaths;
  /** The deployments that the member is not done offering. */
  readonly waits: (deployment: string) => boolean;
  readonly stopped: () => boolean;
}

/** What one round is for. */
interface Occasion {
  readonly revision: Revision;
  /** It is this node's turn in the revision's rollout. */
  readonly trying: boolean;
  /** It is on trial, and what this node applies is the last healthy revision. */
  readonly held: boolean;
  readonly returning: boolean;
}

const deploymentsOf = (plans: readonly Plan[]) => plans.map(({ deployment }) => deployment);
const pathsOf = (plans: readonly Plan[]) => plans.flatMap(({ targets }) => [...targets.keys()]);

/** Takes a revision to the app server: the hook before, the switch in step with the others, the hook after, the check. */
export class Installer {
  readonly applier: Applier;
  readonly attempts: Attempts;
  /** The number of the last revision that has had its round. */
  installed = 0;
  /** Call when the peers change, and at a stop. */
  wake?: () => void;
  #dropped?: string;

  constructor(private readonly parts: InstallerParts) {
    this.applier = new Applier(parts);
    this.attempts = new Attempts(parts);
  }

  async run(): Promise<void> {
    const { replica, hookPaths, waits, peers } = this.parts;
    const { attempts } = this;
    const { head: revision, trial } = replica;
    if (!revision) return;
    const { admitted: trying, returning } = attempts;
    const occasion = { revision, trying, returning, held: trial.rollout !== null && !trying };
    // A running node that has missed its turn is checked all the same. One that is starting may have no server yet.
    const late =
      revision.gated &&
      !trial.rollout &&
      peers.announcement.ready &&
      attempts.outcomeOf(revision.id) === undefined;
    const completed = await this.applier.apply({
      head: revision,
      heldAt: occasion.held ? trial.healthy : new Map(),
      waits,
      clear: (staged) => this.#clear(occasion, staged),
      planned: (plans) => hookPaths.resume(plans),
      switched: (plans) => {
        hookPaths.switched(deploymentsOf(plans), pathsOf(plans));
        if (late && plans.length > 0) attempts.report(revision.id, 'staged');
      },
    });
    // An edit of this node's own that is on trial waits for its turn, like any other node.
    if (completed && hookPaths.any && !(hookPaths.unvetted && occasion.held)) await this.#tell(occasion);
    if (!completed || this.parts.stopped()) return;
    if (peers.announcement.ready) {
      if (trying) this.#judge(revision);
      else this.#checkLate();
    }
    attempts.forgetPast();
    this.installed = revision.number;
  }

  /** A stop or a full or failing disk says nothing against the revision. */
  #rethrowIfOurs(error: unknown): void {
    if (this.parts.stopped() || isDiskFault(error)) throw error;
  }

  #fail({ revision, held }: Occasion, reason: string): void {
    if (held) return;
    this.attempts.note(revision.id, reason);
    if (revision.gated) this.attempts.report(revision.id, 'failed', reason);
  }

  /** Null, or the reason for the veto. The way back from a failed revision cannot be vetoed. */
  async #vet(
    occasion: Occasion,
    paths: readonly string[],
    preview: Parameters<AppServer['beforeApply']>[1],
  ): Promise<string | null> {
    const { server, hookPaths, log } = this.parts;
    const { revision, returning } = occasion;
    try {
      await server?.beforeApply(
        { revision, returning, paths: [...new Set([...hookPaths.paths(), ...paths])] },
        preview,
      );
      return null;
    } catch (error) {
      this.#rethrowIfOurs(error);
      log.warn(
        { revision: revision.number, reason: messageOf(error) },
        returning ? 'going back all the same' : 'vetoed',
      );
      if (returning) return null;
      this.#fail(occasion, messageOf(error));
      return messageOf(error);
    }
  }

  async #clear(occasion: Occasion, staged: Staged): ReturnType<Round['clear']> {
    const { server, hookPaths } = this.parts;
    if (staged.plans.length === 0) return 'go';
    // What was dropped at a change of master is staged again, and has been vetted.
    const vetted = occasion.trying && this.#dropped === occasion.revision.id;
    const veto =
      server && !vetted
        ? await this.#vet(occasion, pathsOf(staged.plans), (inspect) => staged.preview(inspect))
        : null;
    if (veto !== null) {
      if (hookPaths.unvetted) hookPaths.clear();
      return { veto };
    }
    if (!occasion.trying) await this.#allStaged(occasion.revision.number);
    else if (!(await this.#batchReleased(occasion.revision))) {
      this.#dropped = occasion.revision.id;
      return 'drop';
    }
    hookPaths.expect(deploymentsOf(staged.plans));
    return 'go';
  }

  async #tell(occasion: Occasion): Promise<void> {
    const { server, hookPaths, problems } = this.parts;
    if (!server) return;
    const { revision } = occasion;
    const veto = hookPaths.unvetted
      ? await this.#vet(occasion, [], (inspect) => inspect(server.directory))
      : null;
    let failure = veto;
    try {
      if (veto === null) await server.afterApply({ ...occasion, paths: hookPaths.paths() });
    } catch (error) {
      this.#rethrowIfOurs(error);
      failure = messageOf(error);
      this.#fail(occasion, failure);
    }
    if (failure === null) problems.clear('hooks');
    else problems.report('hooks', 'hook-failed', `on revision ${revision.number}, ${failure}`);
    hookPaths.clear();
  }

  /** Starts the health check once all that is on trial has been applied, or says that it cannot be. */
  #judge(revision: Revision): void {
    const { replica, problems, waits } = this.parts;
    const { applier, attempts } = this;
    const { stage = 'staged' } = attempts.current ?? {};
    if (replica.trial.rollout?.revision !== revision.id || (stage !== 'staged' && stage !== 'checking'))
      return;
    const paths = [...replica.trial.healthy.keys()];
    const deployments = [...new Set(paths.map(deploymentOf))];
    const stuck =
      stage === 'staged' ? deployments.find((name) => waits(name) || applier.isStuck(name)) : undefined;
    if (stuck !== undefined) {
      const problem = problems.list().find(({ path }) => deploymentOf(path ?? '') === stuck);
      attempts.report(revision.id, 'left-out', `${stuck}: ${problem?.message ?? 'it has a local edit'}`);
    } else if (deployments.every((name) => applier.isLevel(name)))
      attempts.check(revision.id, () => ({ revision, paths, returning: false }));
  }

  #checkLate(): void {
    const { history, pending } = this.parts.replica;
    const revision = history.get(this.attempts.unproven);
    if (
      !revision ||
      !(revision.deployments ?? pending.deployments()).every((name) => this.applier.isLevel(name))
    )
      return;
    this.attempts.check(revision.id, () => ({
      revision,
      paths: history.changesOf(revision.id)?.map(({ path }) => path) ?? revision.deployments ?? [],
      returning: false,
    }));
  }

  async #waitWhile(waiting: () => boolean): Promise<void> {
    const { peers, stopped } = this.parts;
    const { master } = peers.announcement;
    while (!stopped() && master !== null && peers.announcement.master === master && waiting())
      await new Promise<void>((resolve) => (this.wake = resolve));
  }

  /** Says that the revision is staged, and waits until the master lets all nodes switch to it. */
  async #allStaged(number: number): Promise<void> {
    const { peers, clock } = this.parts;
    if (peers.announcement.staged === null) return;
    peers.announce({ staged: number });
    const deadlineMs = clock.monotonic() + 2 * LIMITS.stagingWaitMs;
    await this.#waitWhile(
      () => (masterPeer(peers) ?? peers).announcement.released < number && clock.monotonic() < deadlineMs,
    );
  }

  /** The same for this node's batch. False if the revision has failed meanwhile, or the master is gone. */
  async #batchReleased({ id }: Revision): Promise<boolean> {
    const { peers, replica } = this.parts;
    if (!this.attempts.current && replica.trial.rollout?.revision === id) this.attempts.report(id, 'staged');
    const standing = () => replica.headId === id && (masterPeer(peers) ?? peers).announcement.head?.id === id;
    const released = () =>
      this.attempts.current?.stage !== 'staged' ||
      replica.trial.rollout?.released.includes(peers.identity.name) === true;
    await this.#waitWhile(() => standing() && !released());
    return standing() && released();
  }
}
