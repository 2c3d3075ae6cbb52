import { causeOf } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Peers } from '../cluster/membership/peers.js';
import { Applier, type ApplierParts, type Work } from '../member/applier.js';
import type { Standing } from '../member/installer.js';
import type { PendingHookPaths } from '../member/pending-hook-paths.js';
import { isBookkeeping } from '../repository/bookkeeping.js';
import { deploymentsIn, type OpenRollout } from '../repository/index/open-rollouts.js';
import type { RecordChanges, Revision } from '../repository/index/revision.js';
import { byDeployment, deploymentOf } from '../repository/path.js';
import type { AppServer, Assurance } from './app-server.js';
import type { RolloutSettings } from './batches.js';
import { checksFor } from './checks.js';
import { resultOf } from './evidence.js';
import type { ProgressLog } from './progress-log.js';
import type { StagingBarrier } from './staging-barrier.js';
import { Switch } from './switch.js';
import type { DiskEffect, TurnDriver } from './turn-driver.js';
import { isOver, takes, type Turn } from './turn-machine.js';

export interface InstallerParts extends Omit<ApplierParts, 'pinnedTo'> {
  readonly peers: Peers;
  readonly turns: TurnDriver;
  readonly barrier: StagingBarrier;
  readonly progressLog: ProgressLog;
  readonly hookPaths: PendingHookPaths;
  readonly server: AppServer | null;
  readonly rollout: RolloutSettings;
  readonly health: { readonly intervalMs: number };
  readonly inMaintenance: () => boolean;
}

/** How a deployment's last change went on this node, outside a rollout. */
export interface Installed {
  /** Of the head at the time. */
  readonly number: number;
  readonly error: string | null;
  /** The checks that gave the verdict. */
  readonly checks: readonly string[];
  readonly assurance?: Assurance | undefined;
  readonly sick: boolean;
}

/** A node's work on its content directory, in the member's loop: what needs no turn, and the steps of turns. */
export class ContentInstaller {
  readonly applier: Applier;
  readonly installed = new Map<string, Installed>();
  /** The number of the last revision that has had its round. */
  roundNumber = 0;
  /** Their last change is one that all nodes take at once. */
  readonly #atOnce = new Set<string>();
  /** Those that are known to need a turn, with the stamp and the version that they were planned at. */
  #behind = new Map<string, Pick<Work, 'stamp' | 'pinned'>>();
  /** Staged, and waiting for its turn to go on. The loop must not scan meanwhile. */
  #held?: { readonly id: string; readonly change: Switch };
  /** What was staged again after a change of master has been vetted. */
  #vetted?: string;
  #putOff?: { readonly id: string; readonly sinceMs: number };
  #tickets = 0;
  #wake?: () => void;
  #stopped = false;

  constructor(private readonly parts: InstallerParts) {
    this.applier = new Applier({ ...parts, pinnedTo: (name) => this.#pinnedTo(name) });
  }

  /** Call when the peers or the turns have changed. */
  wake(): void {
    this.#wake?.();
  }

  stop(): void {
    this.#stopped = true;
    this.wake();
  }

  noteRevision({ gated, undoes, cause, deployments, minor }: Revision): void {
    if (minor) return;
    const atOnce = !gated && !undoes && cause !== 'merge';
    if (!deployments && !atOnce) this.#atOnce.clear();
    for (const name of deployments ?? this.parts.replica.pending.deployments())
      this.#atOnce[atOnce ? 'add' : 'delete'](name);
  }

  /** Which version of a deployment this node should hold: the one before its rollout, or with undefined the records. */
  #pinnedTo(deployment: string): RecordChanges | undefined {
    const rollout = this.parts.replica.rollouts.of(deployment);
    return !rollout || this.#takes(rollout, deployment) ? undefined : rollout.rollbackRecords;
  }

  #takes({ id, rollbackRecords }: OpenRollout, deployment: string): boolean {
    const { turns, progressLog, peers, replica } = this.parts;
    const { name } = peers.identity;
    const result = resultOf(progressLog.of(id), name);
    if (result?.outcome === 'failed') return false;
    if (takes(turns.state, id) ?? result) return true;
    const { cause, origin } = replica.history.outline(id) ?? {};
    if (cause !== 'edit' || origin !== name) return false;
    // Where a file was dropped it is on disk from the start, unless the directory has been lost since.
    const pending = new Set(replica.pending.in(deployment));
    for (const path of rollbackRecords.keys())
      if (deploymentOf(path) === deployment && !pending.has(path)) return true;
    return false;
  }

  async run(standing: Standing): Promise<void> {
    const { replica, turns } = this.parts;
    const { head } = replica;
    if (!head) return;
    // Records that are not the master's may have a rollout open that is over. A turn that has begun still ends.
    const current = standing.following || !replica.rollouts.any;
    if (current) await this.applier.data.run(standing.dataWaits);
    if (current && !this.parts.inMaintenance() && (await this.#applyWithoutTurn(standing)))
      this.roundNumber = head.number;
    const putOff: DiskEffect[] = [];
    while (!this.#stopped) {
      const effect = turns.diskEffects.shift();
      if (effect && (await this.#awaitsEdit(effect))) putOff.push(effect);
      else if (effect) await this.#perform(effect, standing);
      else if (this.#held) await new Promise<void>((resolve) => (this.#wake = resolve));
      else return void turns.diskEffects.push(...putOff);
    }
    await this.#held?.change.abandon();
  }

  /** A local change that is under way ships or is set aside within moments, so the turn waits for that and is not left out. */
  async #awaitsEdit({ type, turn }: DiskEffect): Promise<boolean> {
    const { replica, clock } = this.parts;
    if (type !== 'stage' || turn.kind !== 'rollout' || !this.#isAt(turn, 'staging')) return false;
    if (this.#putOff?.id !== turn.id) this.#putOff = { id: turn.id, sinceMs: clock.monotonic() };
    const inTime = clock.monotonic() - this.#putOff.sinceMs < 1.5 * LIMITS.busyMs;
    await this.applier.due();
    return inTime && replica.rollouts.deploymentsOf(turn.id).some((name) => this.applier.isBusy(name));
  }

  /** The deployments that have something to apply or to tell the server, and that no rollout's turn is about to see to. */
  async #due({ waits }: Standing): Promise<{ differing: string[]; untold: string[] }> {
    const { replica, hookPaths, turns } = this.parts;
    const isFree = (name: string) => {
      const id = replica.rollouts.of(name)?.id;
      return !waits(name) && !turns.state.turns.some((turn) => turn.id === id && !isOver(turn));
    };
    const differing = (await this.applier.due()).filter(isFree);
    // An edit of this node's own that is rolling out waits for its turn, like any other node.
    const awaitsTurn = (name: string) =>
      replica.rollouts.of(name) !== undefined && hookPaths.isUnvetted([name]);
    return { differing, untold: hookPaths.deployments.filter((name) => isFree(name) && !awaitsTurn(name)) };
  }

  #plan(deployments: readonly string[]): Work[] {
    const plans = this.#withRetired(deployments);
    this.parts.hookPaths.resume(plans);
    return this.applier.settle(plans);
  }

  /** An old version that the server has deleted stays away, and comes back in the very switch that removes its successor. */
  #withRetired(deployments: readonly string[]): Work[] {
    const { retired } = this.parts.workspace;
    const asked = this.applier.plan(deployments);
    if (!retired) return asked;
    const due = retired.dueBack(asked);
    const added = due.filter((name) => !this.applier.isStuck(name) && !this.applier.isLevel(name));
    const plans = added.length > 0 ? this.applier.plan([...new Set([...deployments, ...added])]) : asked;
    return plans.map((plan) =>
      retired.has(plan.deployment) && !due.includes(plan.deployment) ? { ...plan, targets: new Map() } : plan,
    );
  }

  #switchOf(plans: readonly Work[], untold: readonly string[], turn?: Turn): Switch {
    const parts = { ...this.parts, applier: this.applier, stopped: () => this.#stopped };
    const deployments = [...new Set([...plans.map(({ deployment }) => deployment), ...untold])];
    return new Switch(parts, deployments, plans, this.parts.turns.changeOf(turn));
  }

  /** Applies what all nodes take at once, and asks for a turn for the rest. False if the head moved meanwhile. */
  async #applyWithoutTurn(standing: Standing): Promise<boolean> {
    const { replica, peers, placement, turns, server, rollout, hookPaths } = this.parts;
    const { head, pending } = replica;
    const { differing, untold } = await this.#due(standing);
    if (!head || replica.head !== head) return false;
    // A node that starts with nothing serves nobody.
    const serves = standing.ready || placement.children('').length > 0;
    const takesTurns = serves && (peers.identity.gateMs !== null || rollout.batchSize !== Infinity);
    const needsTurn = (name: string) => takesTurns && !this.#atOnce.has(name);
    const isKnown = (name: string) => {
      const known = this.#behind.get(name);
      return (
        needsTurn(name) && known?.stamp === pending.stampOf(name) && known.pinned === this.#pinnedTo(name)
      );
    };
    const all = this.#plan(differing.filter((name) => !isKnown(name)));
    const isMinor = ({ targets, pinned }: Work) => !pinned && [...targets.keys()].every(isBookkeeping);
    const plans = all.filter((plan) => !isMinor(plan));
    const later = plans.filter(({ deployment }) => needsTurn(deployment));
    const still = new Set(differing.filter(isKnown));
    this.#behind = new Map([
      ...[...this.#behind].filter(([name]) => still.has(name)),
      ...later.map(({ deployment, stamp, pinned }) => [deployment, { stamp, pinned }] as const),
    ]);
    const waiting = [...this.#behind.keys(), ...untold.filter(needsTurn)];
    const asking = turns.state.turns.some(({ kind, step }) => kind !== 'rollout' && step === 'queued');
    if (waiting.length === 0 && asking) turns.dispatch({ type: 'level' });
    else if (waiting.length > 0 && !asking) {
      const paths = [...waiting.flatMap((name) => pending.in(name)), ...hookPaths.in(waiting)];
      turns.dispatch({
        type: 'behind',
        id: `${peers.identity.instance} ${++this.#tickets}`,
        revision: head.id,
        checks: checksFor(peers.identity.checks, paths, () => false),
        // A node that is starting is out of service, unless only a hook can take it out.
        free: turns.state.service === 'drained' || !(standing.ready || server?.drains),
      });
    }
    const [now, nowUntold] = [
      plans.filter((plan) => !needsTurn(plan.deployment)),
      untold.filter((name) => !needsTurn(name)),
    ];
    await this.#applyUnseen(all.filter(isMinor));
    if (now.length + nowUntold.length > 0)
      await this.#switchAtOnce(this.#switchOf(now, nowUntold), head.number);
    for (const name of replica.head === head ? this.#atOnce : [])
      if (!pending.has(name) && hookPaths.in([name]).length === 0 && !standing.waits(name))
        this.#atOnce.delete(name);
    return true;
  }

  /** For what the server has no need to hear of. */
  async #applyUnseen(minor: readonly Work[]): Promise<void> {
    const plans = minor.map((plan) => ({ ...plan, inPlace: true }));
    if (plans.length > 0)
      await this.applier.switchOver(plans, await this.parts.workspace.stage(plans), () => undefined);
  }

  async #switchAtOnce(change: Switch, number: number): Promise<void> {
    const { barrier, turns, health } = this.parts;
    await change.stage();
    let error = await change.vet();
    if (error === null) {
      const waits = change.isStaged ? barrier.arrive(number) : () => false;
      while (!this.#stopped && waits()) await new Promise<void>((resolve) => (this.#wake = resolve));
      await change.switchOver();
      error = await change.tell();
      if (health.intervalMs > 0) turns.health.doubt(turns.health.checks);
      turns.update();
    }
    this.#noteInstalled(change.deployments, { number, error, checks: [], sick: false });
  }

  #noteInstalled(deployments: readonly string[], how: Installed): void {
    const { passed, whyUnchecked } = how.assurance ?? {};
    const isNews = how.error !== null || passed === true || whyUnchecked !== undefined;
    for (const name of deployments) {
      this.installed.delete(name);
      if (isNews) this.installed.set(name, how);
    }
    for (const old of [...this.installed.keys()].slice(0, -LIMITS.namedDeployments))
      this.installed.delete(old);
  }

  async #perform({ type, turn }: DiskEffect, standing: Standing): Promise<void> {
    const { turns } = this.parts;
    // A turn that was withdrawn and granted again while it staged has been staged by that.
    if (type === 'stage' && !this.#isAt(turn, 'staging')) return;
    const held = this.#held?.id === turn.id ? this.#held.change : undefined;
    if (held) this.#held = undefined;
    try {
      if (type === 'switch' && held) return await this.#switch(turn, held);
      await held?.abandon();
      if (type === 'stage') await this.#stage(turn, standing);
    } catch (error) {
      if (!this.#stopped) turns.dispatch({ type: 'blocked', id: turn.id, reason: causeOf(error) });
      throw error;
    }
  }

  #isAt({ id }: Turn, ...steps: Turn['step'][]): boolean {
    return this.parts.turns.state.turns.some((turn) => turn.id === id && steps.includes(turn.step));
  }

  #describeObstacle(deployment: string): string {
    const problem = this.parts.problems.list().find(({ path }) => deploymentOf(path ?? '') === deployment);
    return `${deployment}: ${problem?.message ?? 'it has a local edit'}`;
  }

  /** A check may have seen a file that was dropped over one of the release's. What the app writes beside them is no matter. */
  async #doubtOf(paths: Iterable<string>, { waits }: Standing): Promise<string | null> {
    const { workspace, replica } = this.parts;
    for (const [name, own] of byDeployment(
      [...paths].filter((path) => !isBookkeeping(path) && !replica.shares(path, true)),
      (path) => path,
    )) {
      const edited = waits(name) || (await workspace.busy(name).catch(() => true));
      if (edited && !(await workspace.holdsAsPlaced(own).catch(() => false)))
        return this.#describeObstacle(name);
    }
    return null;
  }

  async #stage(turn: Turn, standing: Standing): Promise<void> {
    const { replica, turns } = this.parts;
    const { id } = turn;
    const { differing, untold } = await this.#due(standing);
    const rollout = turn.kind === 'rollout' ? replica.rollouts.get(id) : undefined;
    if (!this.#isAt(turn, 'staging') || (turn.kind === 'rollout' && !rollout)) return;
    const own = rollout ? [...deploymentsIn(rollout.rollbackRecords)] : [];
    const stuck = own.find((name) => standing.waits(name) || this.applier.isStuck(name));
    if (stuck !== undefined)
      return turns.dispatch({ type: 'blocked', id, reason: this.#describeObstacle(stuck) });
    const plans = this.#plan(rollout ? own.filter((name) => replica.pending.has(name)) : differing);
    const change = this.#switchOf(plans, rollout ? own : untold, turn);
    const number = replica.head?.number ?? 0;
    const note = (error: string | null, checks: readonly string[] = [], assurance?: Assurance) =>
      this.#noteInstalled(
        change.deployments,
        rollout
          ? { number, error: null, checks: [], sick: false }
          : { number, error, checks, assurance, sick: turn.sick },
      );
    const doubt = () => this.#doubtOf(rollout?.rollbackRecords.keys() ?? [], standing);
    turns.attempts.set(id, { change: change.change, doubt, ended: note });

    const failed = await change.stage();
    if (failed.length > 0 && (rollout || !change.matters)) {
      await change.giveUp();
      return turns.dispatch({ type: 'blocked', id, reason: this.#describeObstacle(failed[0] ?? '') });
    }
    const veto = this.#vetted === id ? null : await change.vet();
    if (veto !== null) {
      note(veto);
      return turns.dispatch({ type: 'vetoed', id, reason: veto });
    }
    if (rollout) this.#vetted = id;
    if (!this.#isAt(turn, 'staging')) return change.abandon();
    if (change.matters) this.#held = { id, change };
    turns.dispatch({ type: 'staged', id, work: change.matters });
  }

  async #switch(turn: Turn, change: Switch): Promise<void> {
    const { turns } = this.parts;
    const { id } = turn;
    turns.health.doubt(turns.health.checks);
    const [failed] = await change.switchOver();
    turns.health.doubt(turns.health.checks);
    const error = await change.tell();
    turns.attempts.get(id)?.ended(error);
    if (failed !== undefined && turn.kind === 'rollout' && error === null)
      turns.dispatch({ type: 'blocked', id, reason: this.#describeObstacle(failed), unswitched: true });
    else turns.dispatch({ type: 'switched', id, error });
    turns.update();
  }
}
