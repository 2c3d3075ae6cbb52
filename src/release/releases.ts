import { followersOf, type Peer } from '../cluster/membership/peers.js';
import type { Installer, Standing } from '../member/installer.js';
import type { Revision } from '../repository/index/revision.js';
import type { Version } from '../repository/version.js';
import type { RunningHook } from './app-server.js';
import type { RolloutSettings } from './batches.js';
import { byName, evidenceOf, type Evidence } from './evidence.js';
import { ContentInstaller, type InstallerParts } from './installer.js';
import { NODE_REPORT, reportOnNode, type NodeAnswer, type NodeQuestion } from './node-report.js';
import type { ReleaseGate } from './release-gate.js';
import type { ReleaseLog } from './release-log.js';
import { RolloutDriver, type RolloutDriverParts } from './rollout-driver.js';
import { StagingBarrier } from './staging-barrier.js';
import { TurnDriver, type TurnDriverParts } from './turn-driver.js';
import { isBusy } from './turn-machine.js';

export type ReleasesParts = RolloutDriverParts &
  TurnDriverParts &
  Omit<InstallerParts, 'turns' | 'barrier' | 'inMaintenance'>;

/** What became of a revision. `superseded`: a later change took its rollout over before any node could check it. */
export type Fate = 'healthy' | 'rolling-out' | 'rolled-back' | 'superseded';

/** One node's part in releases: it runs the two machines, and answers the rest of the agent. */
export class Releases implements Installer {
  readonly gate: ReleaseGate;
  readonly log: ReleaseLog;
  readonly settings: RolloutSettings;
  readonly rollouts: RolloutDriver;
  readonly turns: TurnDriver;
  readonly #installer: ContentInstaller;
  readonly #barrier: StagingBarrier;

  constructor(private readonly parts: ReleasesParts) {
    const { peers, replica } = parts;
    this.gate = parts.gate;
    this.log = parts.releaseLog;
    this.settings = parts.rollout;
    this.rollouts = new RolloutDriver(parts);
    this.turns = new TurnDriver(parts);
    this.#barrier = new StagingBarrier(parts);
    this.#installer = new ContentInstaller({
      ...parts,
      turns: this.turns,
      barrier: this.#barrier,
      inMaintenance: () => this.inMaintenance,
    });
    peers.serve(NODE_REPORT, ({ body }) => ({ body: this.reportOnNode(body) }));
    peers.onChange(() => this.#update());
    replica.onAdvance((revision) => {
      this.#installer.noteRevision(revision);
      this.#update();
    });
    this.stepped.add(() => this.#installer.wake());
  }

  /** The master's machine first, so that on the master a node's own sees its grants at once. */
  #update(): void {
    this.rollouts.update();
    this.turns.update();
    this.#barrier.update();
    this.#installer.wake();
  }

  start(): void {
    this.turns.start();
  }

  stop(): void {
    this.turns.stop();
    this.#installer.stop();
  }

  learnFrom(master: Peer): Promise<void> {
    return this.log.learnFrom(master);
  }

  async follow(master: Peer): Promise<void> {
    if (await this.rollouts.follow(master)) this.#update();
  }

  get runningHooks(): RunningHook[] {
    return [...(this.parts.server?.running ?? [])];
  }

  get inMaintenance(): boolean {
    return this.log.maintenanceOf(this.parts.peers.identity.name) !== null;
  }

  obstacleTo(deployment: string): string | null {
    return this.gate.obstacleTo('edit', [deployment]);
  }

  run(standing: Standing): Promise<void> {
    return this.#installer.run(standing);
  }

  report(standing: Pick<Standing, 'following' | 'ready'> | null): void {
    const present = !this.inMaintenance;
    const available = present && standing !== null && standing.following && standing.ready;
    this.#barrier.report(available ? this.#installer.roundNumber : null);
    const { standing: was } = this.turns;
    const settled = present && (standing?.ready ?? was.settled);
    this.turns.standing = { available, settled };
    if (available !== was.available || settled !== was.settled) this.turns.update();
  }

  isLevel(deployment: string): boolean {
    return this.#installer.applier.isLevel(deployment);
  }

  get busy(): boolean {
    return this.parts.replica.rollouts.any || isBusy(this.turns.state);
  }

  get stepped() {
    return this.turns.stepped;
  }

  reportOnNode(question: NodeQuestion): NodeAnswer {
    return reportOnNode({ ...this.parts, installer: this.#installer, turns: this.turns }, question);
  }

  fateOf(id: Version): Fate {
    const { rollouts, history } = this.parts.replica;
    if (rollouts.has(id)) return 'rolling-out';
    if (history.undoing(id)) return 'rolled-back';
    return this.log.verdicts.get(id)?.passed === false ? 'superseded' : 'healthy';
  }

  /** Whether nodes are still going back from a rollout that the head has undone. */
  get isGoingBack(): boolean {
    const { peers, replica } = this.parts;
    const id = replica.head?.undoes?.id;
    const isBehind = ({ announcement: { service, rollouts } }: Pick<Peer, 'announcement'>) =>
      service.available &&
      (rollouts.open.some((open) => open.id === id) ||
        service.turns.some(({ kind, revision }) => kind === 'rollback' && revision === id));
    return id !== undefined && !this.gate.pauseOf(id) && [peers, ...followersOf(peers)].some(isBehind);
  }

  progressOf(id: Version) {
    return this.parts.progressLog.of(id);
  }

  /** A revision that had no rollout, or whose evidence is forgotten, has been checked by nobody. */
  evidenceOf({ id, nodes = [] }: Revision): Evidence {
    if (this.fateOf(id) !== 'healthy' || this.log.verdicts.has(id)) return evidenceOf(this.progressOf(id));
    return { passed: [], failed: [], unchecked: nodes.toSorted(byName) };
  }
}
