import { LIMITS } from '../../base/limits.js';
import type { Placed } from '../index/placement.js';
import { isFile, isLive, type Item } from '../item.js';
import { isAtOrBelow } from '../path.js';
import { ancestorsOf } from '../shared-paths.js';
import { hasSeen } from '../version.js';
import type { Plan } from '../workspace.js';
import type { Scanner, ScannerParts } from './scanner.js';
import { splitFindings } from './shared-findings.js';
import { survey, type Finding } from './survey.js';

/** What becomes of the changes on this node that have not shipped, when a plan is applied over them. */
export interface Clearance {
  /** The files that the app is writing to. They stay where they are, as changes on top of the plan. */
  readonly own: ReadonlySet<string>;
  /** The directories that the app keeps filling. What is new or changed in them stays too. */
  readonly filling: readonly string[];
  /** Any other change that is in the way is taken out, and kept. Otherwise it fails the plan. */
  readonly evicts: boolean;
  /** The plan's, with those that take the evicted changes back, and without the app's own files. */
  readonly targets: ReadonlyMap<string, Item | null>;
  /** The placement of the app's own files that the plan would have changed. */
  readonly spared: ReadonlyMap<string, Item | null>;
}

/** Asking whether a file is the app's own reads all of /proc. */
const MOST_ASKED = 32;
/** By then a scan has set aside what is busy. */
const PATIENCE_MS = LIMITS.busyMs + 2_500;

const LOG_OR_DATABASE = /\.(?:log|out|pid|lock|db|sqlite3?)(?:-wal|-shm|-journal)?$|(?:^|\/)logs?\//;

const JOURNAL = /-(?:wal|shm|journal)$/;

/** A build's copy of a log or a database is a placeholder, and an earlier version of one is no part of a rollback. */
const replaces = (path: string, target: Item | null | undefined) =>
  isLive(target) && target.size !== 0 && !LOG_OR_DATABASE.test(path);

/** Says how an incoming change gets past the changes on this node. */
export class LocalChanges {
  constructor(
    private readonly scanner: Scanner,
    private readonly parts: Pick<
      ScannerParts,
      'hints' | 'dataHints' | 'database' | 'replica' | 'placement' | 'relinks'
    >,
  ) {}

  /** `unchanged`: files that the app may have open without having written to them, as SQLite has its main file. */
  async #survey(deployment: string, unchanged: readonly string[] = []) {
    const { busy } = this.scanner;
    const surveyor = this.scanner.surveyor();
    const found = await survey(this.parts.hints.get(deployment)?.paths ?? [], surveyor);
    const { code } = splitFindings(this.parts.relinks.unexplained(found.findings), this.parts);
    const own = new Set<string>();
    const isLikely = (path: string) =>
      code.length <= MOST_ASKED ||
      LOG_OR_DATABASE.test(path) ||
      busy.wasOpen(path) ||
      busy.kindOf(path) === 'app';
    const likely = code.map(({ path }) => path).filter(isLikely);
    try {
      for (const path of [...likely, ...unchanged]) {
        if (own.size < MOST_ASKED && (await busy.isAppsOwn(path, surveyor)))
          own.add(path).add(path.replace(JOURNAL, ''));
        if (surveyor.pace.due) await surveyor.pace.rest();
      }
    } finally {
      surveyor.tree.release();
    }
    const filling = busy.fillingIn(deployment);
    const above = new Set([...own, ...filling].flatMap(ancestorsOf));
    const isApps = ({ path, observed }: Finding) =>
      own.has(path) ||
      filling.some((each) => isAtOrBelow(path, each)) ||
      (observed?.type === 'directory' && above.has(path));
    return {
      own,
      filling,
      others: code.filter((finding) => !isApps(finding)),
      code,
      incomplete: found.incomplete,
    };
  }

  #isRecent(deployment: string): boolean {
    const sinceMs = this.parts.hints.get(deployment)?.changingSinceMs ?? -Infinity;
    return performance.now() - sinceMs <= PATIENCE_MS;
  }

  /** A change is under way that may yet ship, so that applying now could blend two versions. */
  async underWay(deployment: string): Promise<boolean> {
    if (!this.#isRecent(deployment)) return false;
    const { others } = await this.#survey(deployment);
    return others.some(({ path }) => !this.scanner.busy.isAside(path));
  }

  async clearanceFor({ deployment, targets, ordered = false, root }: Plan): Promise<Clearance> {
    const { hints, dataHints, placement, replica } = this.parts;
    const none = { own: new Set<string>(), filling: [], evicts: false, targets, spared: new Map() };
    if (root !== undefined || (!placement.has(deployment) && !hints.get(deployment))) return none;
    // One that the cluster has never had is damage, or an edit that it has rejected.
    const isTheClusters = (item?: Item) => isFile(item) && hasSeen(replica.seen, item.version);
    const logs = [...targets.keys()].filter(
      (path) => LOG_OR_DATABASE.test(path) && isTheClusters(placement.get(path)?.item),
    );
    const { own, filling, others, code, incomplete } = await this.#survey(deployment, logs);
    const hint = hints.get(deployment);
    // What no scan has looked at yet may well ship.
    const isNews = this.#isRecent(deployment) || !(hint?.differs === true || (hint?.lookedAtMs ?? -1) >= 0);
    const mayShip = isNews && others.some(({ path }) => !this.scanner.busy.isAside(path));
    // A log or an upload that stayed behind would bring the deployment back.
    const undeploys = targets.has(deployment) && !targets.get(deployment)?.directory && !own.has(deployment);
    const uploading = undeploys && dataHints.get(deployment)?.differs === true;
    for (const path of own) if (undeploys || (ordered && replaces(path, targets.get(path)))) own.delete(path);
    const isInTheWay = uploading || code.some(({ path }) => !own.has(path));
    const evicts = (ordered || (undeploys && others.length === 0)) && !mayShip && !incomplete && isInTheWay;
    const wasPlaced = (placed?: Placed) => (isLive(placed?.item) ? placed.item : null);
    const takenBack = evicts ? others.map(({ path, placed }) => [path, wasPlaced(placed)] as const) : [];
    return {
      own,
      filling: undeploys ? [] : filling,
      evicts,
      targets: new Map([...takenBack, ...targets].filter(([path]) => !own.has(path))),
      spared: new Map([...targets].filter(([path]) => own.has(path))),
    };
  }
}
