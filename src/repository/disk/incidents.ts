import { realpathSync, statSync, type Stats } from 'node:fs';
import { Cell, type Database, type Table } from '../index/database.js';
import type { Log } from '../../base/log.js';
import { identityOf, type ContentDirectory } from './content-directory.js';
import { clockExplains, type ClockReading, type Incident } from './diagnose.js';
import { mountingOf, mountPointOf, sinceBootMs, type Mounting } from './mounts.js';
import { Witness, type Testimony } from './witness.js';

/** What was last known of the content directory's filesystem. Times are by its clock. */
interface Known {
  readonly directory: string;
  readonly witness: string;
  readonly mounting: Mounting;
  readonly mountPoint?: string;
  /** When the placement last changed. */
  readonly recordedMs: number;
  /** What the witness bore then. Zero where the index is on the same mount, and so goes back with the content. */
  readonly stampMs: number;
  readonly rootCtimeMs: number;
  readonly ownCtimes: boolean | null;
}

type Former = Pick<Known, 'directory' | 'recordedMs'>;

export interface IncidentsParts {
  readonly database: Database;
  readonly root: ContentDirectory;
  readonly log: Log;
  /** On disk or in the placement. */
  readonly deployments: () => string[];
  readonly disturbed: (deployment: string) => void;
  /** For a dry run: the witness is only read. */
  readonly lookOnly?: boolean;
}

export const ALIVE_INTERVAL_MS = 20_000;
const TOUCH_INTERVAL_MS = 20;
/** A time that is read and set again may lose a microsecond. */
const ROUNDING_MS = 0.5;
/** Making the witness again at once would get in the way of an `rm -r` of the content directory. */
const REMOVAL_GRACE_MS = 1_000;
const MOST_REMEMBERED = 8;

/** Notices what has befallen the content's filesystem as a whole: a power cut, or a return to an earlier state. */
export class Incidents {
  readonly #known: Cell<Known | null>;
  readonly #former: Cell<readonly Former[]>;
  readonly #open: Table<Incident[]>;
  /** Set once its testimony has been taken down, which a touch would overwrite. */
  #witness?: Witness;
  #touchedAtMs = -Infinity;
  #removedAtMs = -Infinity;

  constructor(private readonly parts: IncidentsParts) {
    this.#known = new Cell<Known | null>(parts.database, 'filesystem', null);
    this.#former = new Cell<readonly Former[]>(parts.database, 'former-directories', []);
    this.#open = parts.database.table('incidents');
  }

  /** Those since the deployment was last scanned. */
  of(deployment: string): Incident[] {
    return this.#open.get(deployment) ?? [];
  }

  get rootCtimeMs(): number {
    return this.#known.value?.rootCtimeMs ?? 0;
  }

  /** Undefined until the directory has been examined. */
  get witnessPath(): string | undefined {
    return this.#known.value?.witness;
  }

  /** The filesystem's time, which on a file server is not ours. */
  #now(): number {
    try {
      return this.#witness?.touch() ?? Date.now();
    } catch {
      return Date.now();
    }
  }

  /** Null where ctimes prove nothing. `seenMs` is an earlier reading of our clock. */
  clock(seenMs = Infinity): ClockReading | null {
    if (this.#known.value?.ownCtimes === false) return null;
    const nowMs = this.#now();
    return { nowMs, earliestMs: Math.min(nowMs, Date.now(), seenMs) };
  }

  /** Call before and after every look at the directory. It leaves one that has been replaced to `startAfresh`. */
  examine(): void {
    const { root, database, deployments, disturbed, log } = this.parts;
    const stats = statSync(root.path, { throwIfNoEntry: false });
    if (!stats || !root.is(stats)) return void (this.#witness = undefined);
    const witness = this.#witness ?? new Witness(root.witnessPlace());
    const here = { directory: identityOf(stats), witness: witness.path, mounting: mountingOf(stats.dev) };
    const last = this.#known.value;
    const known =
      last?.directory === here.directory && last.witness === here.witness
        ? last
        : { ...NOTHING_KNOWN, ...here };
    const testimony = witness.read();
    const stampMs = testimony?.stampMs ?? witness.goneByMs();
    const remounted = isAnother(known.mounting, here.mounting);
    const staleStamp = stampMs < known.stampMs - ROUNDING_MS;
    const staleRoot = stats.ctimeMs < known.rootCtimeMs;
    if (this.#witness && testimony && known === last && !remounted && !staleStamp && !staleRoot) return;

    if (this.#witness && !testimony) this.#removedAtMs = performance.now();
    // While the agent runs, the stamp of a scan that was then disturbed is ahead too.
    const stampAhead =
      !this.#witness && testimony && known.stampMs > 0 && stampMs > known.stampMs + ROUNDING_MS;
    this.#witness = undefined;
    const clock = staleRoot && this.clock();
    const wentBack = staleStamp || (clock && !clockExplains(stats.ctimeMs, known.rootCtimeMs, clock));
    const found: Incident[] = [];
    if (wentBack)
      found.push({ kind: 'rollback', toMs: staleStamp ? stampMs : stats.ctimeMs, fromMs: known.recordedMs });
    if (stampAhead) found.push({ kind: 'older-index', untilMs: stampMs });
    if (remounted) found.push(powerCut(known, here.mounting, testimony));
    const names = found.length > 0 ? deployments() : [];
    const next = {
      ...known,
      ...here,
      mountPoint: mountPointOf(realpathSync(root.path)),
      stampMs: staleStamp || stampAhead || !testimony ? 0 : known.stampMs,
      rootCtimeMs: staleRoot ? 0 : known.rootCtimeMs,
    };
    if (JSON.stringify(next) !== JSON.stringify(last))
      database.transaction(() => {
        this.#known.set(next);
        this.#raise(found, names);
      });
    if (wentBack)
      log.warn({}, "the content's filesystem is back at an earlier state, so this node catches up");
    names.forEach(disturbed);
    if (performance.now() - this.#removedAtMs > REMOVAL_GRACE_MS) this.#begin(witness);
  }

  #begin(witness: Witness): void {
    if (this.parts.lookOnly) return;
    try {
      if (witness.apart) this.parts.root.stagingPath();
      witness.begin();
      const known = this.#known.value;
      if (known?.ownCtimes === null) this.#known.set({ ...known, ownCtimes: witness.hasOwnCtime() });
      this.#witness = witness;
    } catch {
      // The disk is full or failing, which the next write lists. Until then the ctimes are the only evidence.
    }
  }

  #raise(found: readonly Incident[], deployments: readonly string[]): void {
    for (const name of deployments)
      this.#open.put(name, [...this.of(name), ...found].slice(-MOST_REMEMBERED));
  }

  /** Inside the transaction that takes on another directory. One that was ours before has missed all since. */
  startAfresh(): void {
    const { root, deployments } = this.parts;
    const known = this.#known.value;
    const left =
      known && known.recordedMs > 0 ? [{ directory: known.directory, recordedMs: known.recordedMs }] : [];
    const former = [...this.#former.value, ...left].slice(-MOST_REMEMBERED);
    const identity = identityOf(statSync(root.path));
    const earlier = former.findLast(({ directory }) => directory === identity);
    this.#former.set(former);
    this.#known.set(null);
    this.#open.clear();
    this.#witness = undefined;
    if (earlier) this.#raise([{ kind: 'rollback', toMs: 0, fromMs: earlier.recordedMs }], deployments());
    const [path, before = ''] = [realpathSync(root.path), known?.mountPoint];
    if (`${path}/`.startsWith(`${before}/`) && mountPointOf(path).length < before.length) {
      this.parts.log.warn({ mountPoint: before }, "the content directory's volume is not mounted");
      this.#raise([{ kind: 'uncovered', untilMs: Date.now() }], deployments());
    }
  }

  /** Notes on the disk that the agent is watching it at this moment. */
  alive(): void {
    if (performance.now() - this.#touchedAtMs < TOUCH_INTERVAL_MS) return;
    this.#touchedAtMs = performance.now();
    try {
      this.examine();
      this.#witness?.touch();
    } catch {
      // The member's next turn examines it too, and lists the cause.
    }
  }

  /** Call when changes are on the disk. Resolves to what joins the transaction that places them. */
  async stamp(): Promise<(root?: Pick<Stats, 'ctimeMs'>) => void> {
    const [witness, before] = [this.#witness, this.#known.value];
    const recordedMs = this.#now();
    const stampMs = before && witness?.apart ? await witness.stamp(before.stampMs) : undefined;
    return (root) => {
      const known = this.#known.value;
      if (!known || known.directory !== before?.directory) return;
      const rootCtimeMs = root?.ctimeMs ?? known.rootCtimeMs;
      this.#known.set({ ...known, recordedMs, rootCtimeMs, stampMs: stampMs ?? known.stampMs });
    };
  }

  /** Inside the transaction that places a scan of the whole deployment. */
  close(deployment: string): void {
    this.#open.delete(deployment);
  }

  stop(): void {
    try {
      this.examine();
      this.#witness?.end();
    } catch {
      // The stop then counts as unclean, which only makes the next start more careful.
    }
    this.#witness = undefined;
  }
}

const NOTHING_KNOWN = { recordedMs: 0, stampMs: 0, rootCtimeMs: 0, ownCtimes: null };

const isAnother = (before: Mounting, now: Mounting) =>
  before.boot !== now.boot ||
  (before.superblock !== now.superblock && before.superblock !== '' && now.superblock !== '');

function powerCut(known: Known, mounting: Mounting, testimony: Testimony | null): Incident {
  const lastMs = testimony?.aliveMs ?? known.recordedMs;
  const bootMs = Date.now() - sinceBootMs();
  // A machine that boots with its clock behind cannot say when that was.
  const bootedMs = known.mounting.boot !== mounting.boot && bootMs > lastMs ? bootMs : null;
  return {
    kind: 'power-cut',
    stopped: testimony?.stopped ?? false,
    aliveMs: lastMs,
    bootedMs,
    noticedMs: Date.now(),
  };
}
