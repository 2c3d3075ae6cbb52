import { LIMITS } from '../../base/limits.js';
import type { Placed } from '../index/placement.js';
import { isLive, type Item } from '../item.js';
import type { Plan } from '../workspace.js';
import type { Scanner, ScannerParts } from './scanner.js';
import { splitFindings } from './shared-findings.js';
import { survey, type Finding, type Surveyor } from './survey.js';

/** What becomes of the changes on this node that have not shipped, when a plan is applied over them. */
export interface Clearance {
  /** The files that the app is writing to. They stay where they are, as changes on top of the plan. */
  readonly own: ReadonlySet<string>;
  /** Any other change that is in the way is taken out, and kept. Otherwise it fails the plan. */
  readonly evicts: boolean;
  /** The plan's, with those that take the evicted changes back, and without the app's own files. */
  readonly targets: ReadonlyMap<string, Item | null>;
  /** The placement of the app's own files that the plan would have changed. */
  readonly spared: ReadonlyMap<string, Item | null>;
}

/** Asking whether a file is the app's own reads all of /proc. */
const MOST_ASKED = 32;

const LOG_OR_DATABASE = /\.(?:log|out|pid|lock|db|sqlite3?)(?:-wal|-shm|-journal)?$|(?:^|\/)logs?\//;

/** A build's copy of a log or a database is a placeholder, and an earlier version of one is no part of a rollback. */
const replaces = (path: string, target: Item | null | undefined) =>
  isLive(target) && target.size !== 0 && !LOG_OR_DATABASE.test(path);

/** Says how an incoming change gets past the changes on this node. */
export class LocalChanges {
  constructor(
    private readonly scanner: Scanner,
    private readonly parts: Pick<ScannerParts, 'hints' | 'database' | 'replica' | 'placement' | 'relinks'>,
  ) {}

  async #survey(deployment: string, surveyor: Surveyor) {
    const { busy } = this.scanner;
    const found = await survey(this.parts.hints.get(deployment)?.paths ?? [], surveyor);
    const { code } = splitFindings(this.parts.relinks.unexplained(found.findings), this.parts);
    const own = new Set<string>();
    const likely = code.filter(({ path }) => busy.wasOpen(path) || busy.kindOf(path) === 'app');
    try {
      for (const { path } of likely.slice(0, MOST_ASKED))
        if (await busy.isAppsOwn(path, surveyor)) own.add(path);
    } finally {
      surveyor.tree.release();
    }
    const leadsToOwn = ({ path, observed }: Finding) =>
      observed?.type === 'directory' && [...own].some((each) => each.startsWith(`${path}/`));
    const others = code.filter((finding) => !own.has(finding.path) && !leadsToOwn(finding));
    return { own, others, code, incomplete: found.incomplete };
  }

  #isRecent(deployment: string): boolean {
    const sinceMs = this.parts.hints.get(deployment)?.changingSinceMs ?? -Infinity;
    return performance.now() - sinceMs <= LIMITS.busyMs;
  }

  /** A change is under way that may yet ship, so that applying now could blend two versions. */
  async underWay(deployment: string): Promise<boolean> {
    if (!this.#isRecent(deployment)) return false;
    const { others } = await this.#survey(deployment, this.scanner.surveyor());
    return others.some(({ path }) => !this.scanner.busy.isAside(path));
  }

  async clearanceFor({ deployment, targets, ordered = false, root }: Plan): Promise<Clearance> {
    const none = { own: new Set<string>(), evicts: false, targets, spared: new Map() };
    const hint = this.parts.hints.get(deployment);
    // What no scan has looked at yet may well ship.
    if (root !== undefined || !hint || (!hint.differs && hint.lookedAtMs === -Infinity)) return none;
    const { own, others, code, incomplete } = await this.#survey(deployment, this.scanner.surveyor());
    const mayShip = this.#isRecent(deployment) && others.some(({ path }) => !this.scanner.busy.isAside(path));
    // A log that stayed behind would bring the deployment back.
    const undeploys = targets.has(deployment) && !targets.get(deployment)?.directory && !own.has(deployment);
    for (const path of own) if (undeploys || (ordered && replaces(path, targets.get(path)))) own.delete(path);
    const wasPlaced = (placed?: Placed) => (isLive(placed?.item) ? placed.item : null);
    const inTheWay = code.filter(({ path }) => !own.has(path));
    const evicts =
      (ordered || (undeploys && others.length === 0)) && !mayShip && !incomplete && inTheWay.length > 0;
    const takenBack = evicts ? others.map(({ path, placed }) => [path, wasPlaced(placed)] as const) : [];
    return {
      own,
      evicts,
      targets: new Map([...takenBack, ...targets].filter(([path]) => !own.has(path))),
      spared: new Map([...targets].filter(([path]) => own.has(path))),
    };
  }
}
