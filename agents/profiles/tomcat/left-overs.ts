import { randomBytes } from 'node:crypto';
import { mkdirSync, renameSync, rmdirSync, type Stats } from 'node:fs';
import { causeOf, codeOf } from '../../../src/base/errors.js';
import type { Problem } from '../../../src/base/problems.js';
import { bornAtMs } from '../../../src/repository/disk/content-directory.js';
import type { CastOff } from '../../../src/repository/disk/layout.js';
import { Tree } from '../../../src/repository/disk/tree.js';
import { look } from '../profile.js';
import { fixedContexts } from './app-settings.js';
import { isRunning, type TomcatFinder } from './installation.js';
import { SKIPPED } from './names.js';
import type { UnpackedDirectories } from './unpacked.js';
import { isBesideWar, trackerOf } from './webapps.js';

/** One rename takes a directory out of Tomcat's sight. It is emptied afterwards. */
const BIN = `${SKIPPED}/.deploysync-left-over`;
/** After its scan, for Tomcat to stop the app and delete the directory. */
const GRACE_MS = 10_000;
/** Far less than Tomcat takes to start. */
const WATCH_MS = 100;
/** A zip rounds the time of an entry up to an even second. */
const ZIP_TIME_MS = 2_000;

/** What was written after the tracker is the app's own. With no tracker nothing is known to be from the WAR. */
function isFromWar(tracker: Stats | undefined): CastOff['isReproducible'] {
  if (!tracker) return () => false;
  const unpackedAtMs = bornAtMs(tracker) || tracker.ctimeMs;
  return ({ ino, ctimeMs, mtimeMs }) =>
    ino === tracker.ino || (ctimeMs <= unpackedAtMs && mtimeMs <= tracker.mtimeMs + ZIP_TIME_MS);
}

/** At its start, Tomcat deploys the directory of a WAR that went while it was stopped. This takes such directories away. */
export class LeftOvers {
  /** For each, the Tomcat that may yet remove it. */
  readonly #waiting = new Map<string, { readonly pid: number | undefined; readonly untilMs: number }>();
  readonly #failures = new Map<string, unknown>();
  readonly #reservedUntilMs = new Map<string, number>();
  #strangers: readonly string[] = [];
  #timer?: NodeJS.Timeout;

  constructor(
    private readonly directory: string,
    private readonly unpacked: UnpackedDirectories,
    private readonly finder: TomcatFinder,
  ) {}

  /** A Tomcat that the agent cannot see may be running, and would delete what took that name before its next scan. */
  reserves(name: string): boolean {
    const untilMs = this.#reservedUntilMs.get(name) ?? -Infinity;
    return performance.now() < untilMs && !look(this.directory, name);
  }

  /** Looks for new ones, and returns all that are ready to be emptied. */
  readonly castOffs = (): CastOff[] => {
    const alone = this.unpacked.alone();
    // Tomcat unpacks the WAR of a Context in server.xml under that Context's name.
    const isInUse = (name: string) =>
      fixedContexts(this.finder.find(), this.directory).some(
        ({ stem, source }) => stem === name && (source === undefined || isBesideWar(this.directory, source)),
      );
    this.#strangers = alone.flatMap(({ name, hadWar }) => (hadWar || isInUse(name) ? [] : name));
    const own = new Set(alone.flatMap(({ name, hadWar }) => (hadWar ? name : [])));
    for (const known of [this.#waiting, this.#failures])
      for (const name of known.keys()) if (!own.has(name)) known.delete(name);
    for (const [name, untilMs] of this.#reservedUntilMs)
      if (untilMs < performance.now()) this.#reservedUntilMs.delete(name);
    for (const name of own) {
      if (this.#waiting.has(name)) continue;
      const { pid } = this.finder.find(WATCH_MS);
      this.#waiting.set(name, { pid, untilMs: performance.now() + this.finder.scanMs + GRACE_MS });
    }
    this.#setAside();
    // A directory in the lower layer of an overlay cannot be renamed.
    const unmovable = [...this.#failures].flatMap(([name, error]) => (codeOf(error) === 'EXDEV' ? name : []));
    return [...this.#binned(), ...unmovable].map((path) => ({
      path,
      isReproducible: isFromWar(trackerOf(this.directory, path)),
    }));
  };

  /** A running Tomcat gets to stop the app with its classes in place. A hook may restart it at any moment, hence the timer. */
  #setAside(): void {
    let anyWaits = false;
    for (const [name, { pid, untilMs }] of this.#waiting) {
      if (!look(this.directory, name) || isBesideWar(this.directory, name)) this.#waiting.delete(name);
      else if (performance.now() < untilMs && isRunning(pid)) anyWaits = true;
      else this.#move(name, pid === undefined ? !this.finder.find().hasStopped : isRunning(pid));
    }
    clearTimeout(this.#timer);
    if (anyWaits) this.#timer = setTimeout(() => this.#setAside(), WATCH_MS).unref();
  }

  #move(name: string, mayBeRunning: boolean): void {
    const [from, to] = [new Tree(this.directory), new Tree(this.directory)];
    const slot = `${BIN}/${randomBytes(6).toString('hex')}`;
    try {
      for (const path of [SKIPPED, BIN, slot]) if (!to.stat(path)) mkdirSync(to.entry(path));
      renameSync(from.entry(name), to.entry(`${slot}/${name}`));
      this.#waiting.delete(name);
      this.#failures.delete(name);
      if (mayBeRunning) this.#reservedUntilMs.set(name, performance.now() + this.finder.scanMs);
    } catch (error) {
      this.#failures.set(name, error);
    } finally {
      from.release();
      to.release();
    }
  }

  /** It also removes the parts of the bin that are empty. */
  #binned(): string[] {
    if (!look(this.directory, BIN)) return [];
    const tree = new Tree(this.directory);
    try {
      const slots = tree.list(BIN).map((name) => `${BIN}/${name}`);
      const paths = slots.flatMap((slot) => tree.list(slot).map((name) => `${slot}/${name}`));
      for (const path of [...slots, BIN, SKIPPED])
        if (tree.list(path).length === 0) rmdirSync(tree.entry(path));
      return paths;
    } catch {
      // It is someone else's, or has just gone.
      return [];
    } finally {
      tree.release();
    }
  }

  readonly problems = (): Problem[] => [
    ...this.#strangers.map((path) => ({
      code: 'left-over' as const,
      path,
      message:
        'Tomcat unpacked it from a WAR that is not here, so it is served on this node alone; remove it, or deploy a copy without META-INF/war-tracker in its place',
    })),
    ...Array.from(this.#failures, ([path, error]) => ({
      code: 'left-over' as const,
      path,
      message: `its WAR is gone, and the agent cannot remove it: ${causeOf(error)}; remove it, or Tomcat serves it again at its start`,
    })),
  ];
}
