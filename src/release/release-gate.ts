import { DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { ForeignNodes } from '../cluster/membership/foreign-nodes.js';
import { followersOf, masterPeer, type Peers } from '../cluster/membership/peers.js';
import type { Pause } from '../cluster/release-schemas.js';
import { Held, type CommitGate, type Draft } from '../master/commit-gate.js';
import { isBookkeeping } from '../repository/bookkeeping.js';
import { deploymentsIn, type OpenRollout } from '../repository/index/open-rollouts.js';
import type { Replica } from '../repository/index/replica.js';
import type { Cause, RecordChanges } from '../repository/index/revision.js';
import { isLive } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import { codeAmong } from '../repository/shared-paths.js';
import { sequenceOf, type Version } from '../repository/version.js';
import type { RolloutSettings } from './batches.js';
import { checksFor, hasChecks } from './checks.js';
import type { ProgressLog } from './progress-log.js';
import type { Notice, ReleaseLog } from './release-log.js';

export interface GateParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly foreign: ForeignNodes;
  readonly releaseLog: ReleaseLog;
  readonly progressLog: ProgressLog;
  readonly rollout: RolloutSettings;
}

/** Somebody is waiting for the answer to these, so they are refused where the others wait. */
const ORDERS: readonly Cause[] = ['deploy', 'undeploy', 'import', 'rollback', 'resolve'];
const THAWED: readonly Cause[] = ['rollback', 'merge', 'rules'];

export const isOrder = (cause: Cause | undefined): boolean => ORDERS.some((each) => each === cause);

function describeFreeze({ by, message, until }: Notice): string {
  const end = until === null ? '' : ` until ${new Date(until).toISOString()}`;
  return `${by} has frozen the cluster${end}${message === null ? '' : `: ${message}`}`;
}

/** The changes but for those to data, which neither wait for a rollout nor go back with one. */
function releaseIn(changes: RecordChanges, replica: Replica): RecordChanges {
  if (!replica.sharesAny) return changes;
  return new Map(codeAmong(changes, replica).map((path) => [path, changes.get(path) ?? null]));
}

/** Says which changes must wait or are refused, and which need a rollout. Every node can ask it; the master's answer counts. */
export class ReleaseGate implements CommitGate {
  constructor(private readonly parts: GateParts) {}

  pauseOf(id: Version): Pause['awaits'] | null {
    const { peers } = this.parts;
    const { pauses } = (masterPeer(peers) ?? peers).announcement.rollouts;
    return pauses.find((pause) => pause.id === id)?.awaits ?? null;
  }

  /** One that no node can check holds nothing back: the next change to its deployments takes it over. */
  #holding(paths: Iterable<string>): OpenRollout | undefined {
    return this.parts.replica.rollouts.touchedBy(paths).find(({ id }) => this.pauseOf(id) !== 'checker');
  }

  obstacleTo(cause: Cause, deployments: readonly string[]): string | null {
    const { releaseLog, replica } = this.parts;
    const { freeze } = releaseLog;
    if (freeze && replica.head && !isOrder(cause) && !THAWED.includes(cause)) return describeFreeze(freeze);
    const rollout = this.#holding(deployments);
    if (!rollout) return null;
    const standing = this.pauseOf(rollout.id)
      ? 'waits for "deploysync rollout promote"'
      : 'is still rolling out';
    return `revision ${sequenceOf(rollout.id)} ${standing}`;
  }

  refuseIfFrozen(cause: Cause): void {
    const { freeze } = this.parts.releaseLog;
    if (!freeze || !isOrder(cause) || THAWED.includes(cause)) return;
    const cure = 'run "deploysync unfreeze", or add --ignore-freeze';
    throw new DeploysyncError('frozen', `${describeFreeze(freeze)}; ${cure}`);
  }

  get members(): string[] {
    const { peers, foreign } = this.parts;
    return [peers.identity.name, ...foreign.members.map(({ name }) => name)];
  }

  get anyChecks(): boolean {
    return this.members.some((name) => hasChecks(this.parts.releaseLog.checksOf(name)));
  }

  /** The members that have a check for a change to these paths, which `changes` has yet to make. */
  checkersOf(paths: readonly string[], changes: RecordChanges = new Map()): string[] {
    const { releaseLog, replica } = this.parts;
    const removed = (name: string) => !isLive(changes.has(name) ? changes.get(name) : replica.get(name));
    const answers = new Map<string, boolean>();
    return this.members.filter((name) => {
      const plan = releaseLog.checksOf(name);
      const key = JSON.stringify(plan);
      if (!answers.has(key)) answers.set(key, checksFor(plan, paths, removed).length > 0);
      return answers.get(key);
    });
  }

  /** The nodes that would take part in a rollout now. */
  get participants() {
    const { peers, releaseLog } = this.parts;
    return [peers, ...followersOf(peers)].filter(({ identity }) => !releaseLog.maintenanceOf(identity.name));
  }

  /** Whether these changes get a rollout. It throws if they need a check that no node can make. */
  needsRollout(
    { cause, checked, canary }: Pick<Draft, 'cause' | 'checked' | 'canary'>,
    changes: RecordChanges,
  ) {
    if (!checked || changes.size === 0) return false;
    const checkers = this.checkersOf([...changes.keys()], changes);
    const present = this.participants.map(({ identity }) => identity);
    if (isOrder(cause) && checkers.length > 0 && !present.some(({ name }) => checkers.includes(name))) {
      throw new DeploysyncError(
        'no-checker',
        `only ${checkers.slice(0, 5).join(', ')} can check this change, and none of those is within reach and out of maintenance; bring one back, or add --no-check`,
      );
    }
    const inBatches = this.parts.rollout.batchSize !== Infinity || canary !== undefined;
    return inBatches || checkers.length > 0 || present.some(({ gateMs }) => gateMs !== null);
  }

  admit(id: Version, draft: Draft, all: RecordChanges): OpenRollout | undefined {
    const { replica } = this.parts;
    const { cause, undoes, canary = null } = draft;
    if (undoes) return undefined;
    if (!draft.ignoreFreeze) this.refuseIfFrozen(cause);
    const changes = releaseIn(all, replica);
    const paths = [...changes.keys()];
    const takenOver = replica.rollouts.touchedBy(paths);
    const isMinor = all.size > 0 && !isOrder(cause) && !draft.rollbackRecords && paths.every(isBookkeeping);
    if (replica.head && isMinor && takenOver.length === 0) return undefined;
    const obstacle = this.obstacleTo(cause, paths);
    if (obstacle !== null) {
      const deployments = [...deploymentsIn(changes)];
      throw new Held(obstacle, () => this.obstacleTo(cause, deployments) === null);
    }
    const own = draft.rollbackRecords ?? new Map(paths.map((path) => [path, replica.get(path)]));
    const inherited = takenOver.flatMap(({ rollbackRecords }) => [...rollbackRecords]);
    // Nobody has checked those. Only a change that replaces them may stand unchecked.
    const named = deploymentsIn(changes);
    const others = inherited.some(([path]) => !named.has(deploymentOf(path)) || draft.checked);
    if (!others && !this.needsRollout(draft, draft.rollbackRecords ?? changes)) return undefined;
    const full = () => replica.rollouts.terms.length >= LIMITS.openRollouts;
    if (full() && takenOver.length === 0)
      throw new Held(`${LIMITS.openRollouts} rollouts are under way`, () => !full());
    return { id, basis: id, canary, rollbackRecords: new Map([...own, ...inherited]) };
  }

  supersede(ids: readonly Version[]): void {
    const { releaseLog, progressLog } = this.parts;
    for (const id of ids)
      if (!releaseLog.verdicts.has(id)) releaseLog.recordVerdict(progressLog.of(id), false);
  }

  makeWayForMerge(paths: readonly string[], undone: ReadonlyMap<Version, string>): void {
    const { replica, progressLog } = this.parts;
    // The way back from what another site sent holds only for as long as nothing is merged.
    const fromSites = replica.rollouts.all().filter(({ id }) => replica.history.get(id)?.gapsIfUndone);
    const inTheWay = [...replica.rollouts.touchedBy(paths), ...fromSites];
    const abortIdle = () => {
      for (const { id } of inTheWay) {
        const idle =
          this.pauseOf(id) && 'the other side of a partition has changed its deployments meanwhile';
        const reason = undone.get(id) ?? idle;
        if (reason) progressLog.note(id, { aborted: reason });
      }
      return !inTheWay.some(({ id }) => replica.rollouts.has(id));
    };
    if (!abortIdle()) throw new Held('a rollout of the same deployments is under way', abortIdle);
  }
}
